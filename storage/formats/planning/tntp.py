"""Road graphs and trip matrices in the TNTP format of Transportation Networks for Research.

Every TNTP file has tags in angle brackets, comments after a tilde, and lines of numbers. A network has a line
for each link. A matrix has "Origin 1", then entries such as "2 : 100.0;".
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import isfinite, nan
from pathlib import Path

import numpy as np
import polars as pl

from demand.road_graph import RoadGraph
from sections.arrays import Floats
from sections.errors import InputError
from sections.wording import and_others, join_names, printable
from storage.formats.containers.by_content import open_stream
from storage.formats.containers.text import text_blocks
from storage.formats.exports.output import open_atomic
from storage.formats.files import InputFile
from storage.formats.limits import LARGEST_NUMBER, MATRIX_ZONES
from storage.formats.planning.marks import is_infinite_mark
from storage.formats.planning.source import LoadedGraph, Warn, ignore_warning, split_off_closed
from storage.formats.tables.columns import column_name

_TAG = re.compile(r"<([^<>]*)>([^<~]*)")
_STANDARD_COLUMNS = (
    "init_node",
    "term_node",
    "capacity",
    "length",
    "free_flow_time",
    "b",
    "power",
    "speed",
    "toll",
)
_DEFAULTS = {"b": 0.15, "power": 4.0, "toll": 0.0}
_REQUIRED_COLUMNS = _STANDARD_COLUMNS[:5]
_USED_COLUMNS = (*_REQUIRED_COLUMNS, *_DEFAULTS)
_ORIGIN = re.compile(r"origin[\s:]*([^\s:;,]+)[\s;,]*", re.IGNORECASE)
_ENTRY = re.compile(r"([^\s:;,]+)\s*:\s*([^\s:;]+)[\s;,]*")
_INFINITY = re.compile(r"\+?(inf|infinity|∞|1\.#inf0*)", re.IGNORECASE)
_ENTRIES_PER_LINE = 5
_TOTAL_TOLERANCE = 1e-3


@dataclass(frozen=True)
class _TntpText:
    """A TNTP file split into its tags and its numbered data lines."""

    name: str
    tags: dict[str, str]
    heading: str
    """The last comment above the data, which usually names the columns."""
    lines: list[tuple[int, str]]

    def numeric_tag(self, tag: str, default: float = 0.0) -> float:
        """Return a tag's value as a number of zero or more, or `default` if the tag is absent."""
        if not self.tags.get(tag):
            return default
        if not 0 <= (value := _parse_number(self.tags[tag])) < LARGEST_NUMBER:
            raise InputError(
                f'{self.name}, <{tag}>: "{printable(self.tags[tag])}" is not a number of zero or more. Correct it.'
            )
        return value

    def error(self, line: int, problem: str) -> InputError:
        return InputError(f"{self.name}, line {line}: {problem}")


def read_tntp_network(file: InputFile) -> RoadGraph:
    """Read only the road graph of a TNTP network, ignoring warnings."""
    return read_tntp(file).graph


def read_tntp(file: InputFile, warn: Warn = ignore_warning, encoding: str | None = None) -> LoadedGraph:
    """Read a TNTP network and its cost weights. A link's id is its position in the file, from 1.

    A link whose free-flow time is infinite, or a mark such as 999999, is closed.
    """
    text = _read_text(file, encoding)
    links = _parse_links(text, warn)
    ends = np.array([links["init_node"], links["term_node"]], np.int64)
    zones = _zones(text, np.unique(ends).tolist(), warn)
    numbers = np.union1d(ends, zones)
    graph = RoadGraph(
        nodes=tuple(map(str, numbers.tolist())),
        passable=numbers >= text.numeric_tag("FIRST THRU NODE"),
        zones=tuple(map(str, zones)),
        zone_nodes=np.searchsorted(numbers, zones),
        link_ids=tuple(map(str, range(1, ends.shape[1] + 1))),
        tail=np.searchsorted(numbers, ends[0]),
        head=np.searchsorted(numbers, ends[1]),
        capacity=links["capacity"],
        free_flow_min=links["free_flow_time"],
        b=links["b"],
        power=links["power"],
        length=links["length"],
        toll=links["toll"],
        coordinates=_coordinates(file, numbers.tolist(), warn, encoding),
    )
    graph, closed = split_off_closed(graph, np.isinf(graph.free_flow_min))
    return LoadedGraph(
        file.name, graph, text.numeric_tag("TOLL FACTOR"), text.numeric_tag("DISTANCE FACTOR"), closed
    )


def read_tntp_trips(file: InputFile, warn: Warn, encoding: str | None = None) -> pl.DataFrame:
    """Read a TNTP matrix as the columns `row`, `origin`, `destination` and `trips`."""
    text = _read_text(file, encoding)
    schema = pl.Schema({"row": pl.UInt32(), "origin": pl.String(), "destination": pl.String()})
    columns = list(zip(*_parse_entries(text), strict=True))
    if not columns:
        raise InputError(f"{file.name}: holds no trips. Give a TNTP matrix, such as Anaheim_trips.tntp.")
    rows = pl.DataFrame(columns, {**schema, "trips": pl.Float64()}, orient="col")
    total = float(rows["trips"].sum())
    stated = text.numeric_tag("TOTAL OD FLOW", total)
    if abs(total - stated) > max(_TOTAL_TOLERANCE * stated, 1):
        mismatch = f"{file.name}, <TOTAL OD FLOW>: says {stated:,.1f}, but the trips add up to {total:,.1f}"
        last = rows["origin"][-1]
        if (
            total < stated
            and _parse_number(last) < text.numeric_tag("NUMBER OF ZONES")
            and not _ends_with_empty_origin(text)
        ):
            raise InputError(
                f"{mismatch} and end at origin {last}. If it is cut short, copy it again; else correct the tag."
            )
        warn(f"{mismatch}. The tag was not used.")
    return rows


def write_tntp_trips(path: str, zones: Sequence[str], trips: Floats) -> None:
    """Write an (origin, destination) matrix in TNTP form, which needs zones numbered from 1 up."""
    if odd := [zone for zone in zones if not re.fullmatch("[1-9][0-9]*", zone)]:
        raise InputError(
            f'{path}: TNTP numbers its zones, so cannot hold "{join_names(odd[:1])}". Write CSV or OMX.'
        )
    with open_atomic(path) as stream:
        tags = f"<NUMBER OF ZONES> {len(zones)}\n<TOTAL OD FLOW> {float(trips.sum())!r}\n<END OF METADATA>\n"
        stream.write(tags.encode())
        for origin, row in zip(zones, trips.tolist(), strict=True):
            entries = [
                f"{to:>5} : {each!r};" for to, each in zip(zones, row, strict=True) if each or to == origin
            ]
            starts = range(0, len(entries), _ENTRIES_PER_LINE)
            lines = (" ".join(entries[start : start + _ENTRIES_PER_LINE]) + "\n" for start in starts)
            stream.write(f"\nOrigin {origin}\n{''.join(lines)}".encode())


def _read_text(file: InputFile, encoding: str | None = None) -> _TntpText:
    tags, heading, lines = dict[str, str](), "", list[tuple[int, str]]()
    with open_stream(file) as stream:
        if stream is None:
            raise InputError(f"{file.name}: is a workbook or a Parquet file, not TNTP. Give the text file.")
        for first, block in text_blocks(file.name, stream, encoding):
            for line, spelled in enumerate(block.decode().split("\n"), first):
                data, _, comment = spelled.strip().strip('"\ufeff\x1a').partition("~")
                if data.startswith("#"):
                    continue
                if data.startswith("<"):
                    for tag, value in _TAG.findall(data):
                        tags[" ".join(tag.upper().split())] = value.strip(' \t;:,"')
                elif data.strip(" \t;,"):
                    lines.append((line, data.strip()))
                elif comment and not lines:
                    heading = comment
    return _TntpText(file.name, tags, heading, lines)


def _parse_number(spelled: str) -> float:
    """Parse a finite number, or return NaN."""
    try:
        value = float(spelled)
    except ValueError:
        return nan
    return value if isfinite(value) else nan


def _split_fields(line: str) -> list[str]:
    """Split a line into fields. Where blanks separate the fields, a comma in a field is a decimal mark."""
    fields = line.replace(";", " ").replace('"', " ").split()
    if len(fields) == 1 or fields[:1] != [each.strip(",") for each in fields[:1]]:
        return " ".join(fields).replace(",", " ").split()
    return [each if re.fullmatch(r"[1-9]\d{0,2},\d{3}", each) else each.replace(",", ".") for each in fields]


def _parse_links(text: _TntpText, warn: Warn) -> dict[str, Floats]:
    rows, heading = [(line, _split_fields(data)) for line, data in text.lines], text.heading
    if rows and text.lines[0][1].lower().startswith("origin"):
        raise text.error(rows[0][0], "these are trips, not links. Give the network first, then the trips.")
    if (
        rows
        and len(rows[0][1]) >= len(_REQUIRED_COLUMNS)
        and np.isnan([*map(_parse_number, rows[0][1])]).all()
    ):
        rows, heading = rows[1:], text.lines[0][1]
    if not rows:
        raise InputError(f"{text.name}: holds no links. Give a TNTP network, such as Anaheim_net.tntp.")
    places = _column_positions(heading)
    values = np.array([_parse_link(text, line, fields, places) for line, fields in rows])
    stated = int(text.numeric_tag("NUMBER OF LINKS", len(rows)))
    mismatch = f"{text.name}, <NUMBER OF LINKS>: says {stated:,}, but the file holds {len(rows):,}."
    if stated > len(rows):
        raise InputError(f"{mismatch} If it is cut short, copy it again; else correct the tag.")
    if stated < len(rows):
        warn(f"{mismatch} All were read.")
    links = dict(zip(_USED_COLUMNS, np.ascontiguousarray(values.T), strict=True))
    links["capacity"][np.isinf(links["capacity"])] = LARGEST_NUMBER
    if len(closed := np.flatnonzero(is_infinite_mark(links["free_flow_time"]))):
        line, fields = rows[closed[0]]
        found = (
            f'{text.name}, line {line}: free_flow_time is "{printable(fields[places["free_flow_time"]])}", a mark '
            f"that {len(closed):,} of {len(rows):,} links have."
        )
        if len(closed) == len(rows):
            raise InputError(f"{found} So all are closed. Write their times in minutes.")
        warn(f"{found} They were taken as closed. To open one, write its time in minutes.")
        links["free_flow_time"][closed] = np.inf
    if len(void := np.flatnonzero((links["capacity"] == 0) & (links["free_flow_time"] == 0))):
        warn(
            f"{text.name}, line {rows[void[0]][0]}: a link with neither capacity nor time was taken to be open "
            f"and free. If it is closed, remove it.{and_others(len(void))}"
        )
    return links


def _column_positions(heading: str) -> dict[str, int]:
    """Return each column's position: by name if the heading has the standard names, else by order.

    Names come first because a few networks have other columns.
    """
    names = [column_name(name) for name in _split_fields(heading)]
    order = names if set(names) >= {*_REQUIRED_COLUMNS, "b", "power"} else _STANDARD_COLUMNS
    return {name: order.index(name) for name in _USED_COLUMNS if name in order}


def _parse_link(text: _TntpText, line: int, fields: list[str], places: dict[str, int]) -> list[float]:
    if len(fields) <= max(places[name] for name in _REQUIRED_COLUMNS):
        raise text.error(
            line, f'"{printable(" ".join(fields))}" is no link. A link needs {", ".join(_REQUIRED_COLUMNS)}.'
        )
    link = dict(_DEFAULTS)
    for name, place in places.items():
        if place >= len(fields):
            continue
        if name in ("capacity", "free_flow_time") and _INFINITY.fullmatch(fields[place]):
            link[name] = np.inf
        else:
            value = link[name] = _parse_number(fields[place])
            is_node = name.endswith("node")
            if not 0 <= value < (LARGEST_NUMBER if is_node else np.inf) or (is_node and value % 1):
                kind = "a whole number" if is_node else "a plain number of zero or more"
                raise text.error(line, f'{name} is "{printable(fields[place])}". Write {kind}.')
    if link["capacity"] == 0 and link["b"] and link["power"] and 0 < link["free_flow_time"] < np.inf:
        raise text.error(
            line,
            f"link {link['init_node']:.0f}-{link['term_node']:.0f} has zero capacity. "
            "Give it one, or remove the link.",
        )
    return [link[name] for name in _USED_COLUMNS]


def _zones(text: _TntpText, nodes: list[int], warn: Warn) -> list[int]:
    count = int(text.numeric_tag("NUMBER OF ZONES"))
    if (count or len(nodes)) > MATRIX_ZONES:
        raise InputError(
            f"{text.name}, <NUMBER OF ZONES>: more than {MATRIX_ZONES:,} zones. Correct the tag, or merge zones."
        )
    if not count:
        warn(f"{text.name}: has no <NUMBER OF ZONES>, so every node is a zone.")
    # Zones are numbered from 1, except in a network that says all its nodes are zones, whatever their numbers.
    all_nodes = not count or count == len(nodes) < nodes[0]
    return nodes if all_nodes else list(range(1, count + 1))


def _coordinates(file: InputFile, nodes: Sequence[int], warn: Warn, encoding: str | None) -> Floats | None:
    """Read node coordinates from the node file beside the network, if there is one.

    Only maps need coordinates, so a fault in that file is only a warning.
    """
    path = Path(file.name)
    wanted = re.sub(r"_net(?:work)?(?=\.|$).*", "", path.name.lower())
    pattern = re.compile(rf"{re.escape(wanted)}_nodes?\.tntp(\.gz)?", re.IGNORECASE)
    beside = sorted(each for each in path.parent.glob("*") if pattern.fullmatch(each.name))
    if not beside:
        return None
    try:
        rows = [
            [*map(_parse_number, _split_fields(data)[:3])]
            for _, data in _read_text(InputFile(str(beside[0])), encoding).lines
        ]
    except InputError as error:
        warn(f"{error} There will be no map.")
        return None
    places = {row[0]: row[1:] for row in rows if len(row) == 3}
    coordinates = np.array([places.get(node, [np.nan, np.nan]) for node in nodes])
    return coordinates if np.isfinite(coordinates).any() else None


def _ends_with_empty_origin(text: _TntpText) -> bool:
    """Return whether the file ends with the last zone as an origin that has no trips."""
    last = _ORIGIN.fullmatch(text.lines[-1][1])
    return last is not None and _parse_number(last[1]) == text.numeric_tag("NUMBER OF ZONES")


def _parse_entries(text: _TntpText) -> Iterator[tuple[int, str, str, float]]:
    origin = None
    for line, data in text.lines:
        if opening := _ORIGIN.match(data):
            origin, data = opening[1], data[opening.end() :]
        if origin is None or _ENTRY.sub("", data).strip(" \t;,"):
            raise text.error(
                line,
                f'"{printable(data)}" is not part of a matrix. Write "Origin 1", then entries like "2 : 100;".',
            )
        for destination, spelled in _ENTRY.findall(data):
            trips = _parse_number(
                _split_fields(f"0 {spelled.rstrip(',')}")[-1] if "," in spelled[1:] else spelled
            )
            if not 0 <= trips < LARGEST_NUMBER:
                raise text.error(line, f'"{printable(spelled)}" trips. Write a plain number of zero or more.')
            yield line, origin, destination, trips
