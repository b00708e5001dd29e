"""Road graphs in the TNTP form of Transportation Networks for Research."""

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
from storage.formats.containers.by_content import open_stream
from storage.formats.containers.text import text_blocks
from storage.formats.exports.output import whole_file
from storage.formats.files import InputFile
from storage.formats.limits import LARGEST_NUMBER, MATRIX_ZONES
from storage.formats.planning.source import GraphSource, Warn, quiet
from storage.formats.report import and_others, listed, shown
from storage.formats.tables.columns import column_name

# MERGED: What all TNTP files share: tags in angle brackets, comments after a tilde, and lines of numbers.


_TAG = re.compile(r"<([^<>]*)>([^<~]*)")


@dataclass(frozen=True)
class TntpText:
    name: str
    tags: dict[str, str]
    heading: str
    """The last comment above the data, which usually names the columns."""
    lines: list[tuple[int, str]]

    def amount(self, tag: str, default: float = 0.0) -> float:
        if not self.tags.get(tag):
            return default
        if not 0 <= (value := number(self.tags[tag])) < LARGEST_NUMBER:
            raise InputError(
                f'{self.name}, <{tag}>: "{shown(self.tags[tag])}" is not a number of zero or more. Correct it.'
            )
        return value

    def error(self, line: int, problem: str) -> InputError:
        return InputError(f"{self.name}, line {line}: {problem}")


def read_text(file: InputFile, encoding: str | None = None) -> TntpText:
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
    return TntpText(file.name, tags, heading, lines)


def number(spelled: str) -> float:
    """NaN if it is none, or is not finite."""
    try:
        value = float(spelled)
    except ValueError:
        return nan
    return value if isfinite(value) else nan


def fields_of(line: str) -> list[str]:
    """Where blanks part the fields, a comma within one is a decimal mark."""
    fields = line.replace(";", " ").replace('"', " ").split()
    if len(fields) == 1 or fields[:1] != [each.strip(",") for each in fields[:1]]:
        return " ".join(fields).replace(",", " ").split()
    return [each if re.fullmatch(r"[1-9]\d{0,2},\d{3}", each) else each.replace(",", ".") for each in fields]


_USUAL = ("init_node", "term_node", "capacity", "length", "free_flow_time", "b", "power", "speed", "toll")
_DEFAULTS = {"b": 0.15, "power": 4.0, "toll": 0.0}
_NEEDED = _USUAL[:5]
_USED = (*_NEEDED, *_DEFAULTS)


def read_tntp_network(file: InputFile) -> RoadGraph:
    """A link's id is its place in the file, from 1."""
    return read_tntp(file).graph


def read_tntp(file: InputFile, warn: Warn = quiet, encoding: str | None = None) -> GraphSource:
    text = read_text(file, encoding)
    links = _links(text, warn)
    ends = np.array([links["init_node"], links["term_node"]], np.int64)
    zones = _zones(text, np.unique(ends).tolist(), warn)
    numbers = np.union1d(ends, zones)
    graph = RoadGraph(
        nodes=tuple(map(str, numbers.tolist())),
        passable=numbers >= text.amount("FIRST THRU NODE"),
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
        coordinates=_coordinates(file, numbers.tolist(), warn),
    )
    return GraphSource(file.name, graph, text.amount("TOLL FACTOR"), text.amount("DISTANCE FACTOR"))


def _links(text: TntpText, warn: Warn) -> dict[str, Floats]:
    rows, heading = [(line, fields_of(data)) for line, data in text.lines], text.heading
    if rows and text.lines[0][1].lower().startswith("origin"):
        raise text.error(rows[0][0], "these are trips, not links. Give the network first, then the trips.")
    if rows and len(rows[0][1]) >= len(_NEEDED) and np.isnan([*map(number, rows[0][1])]).all():
        rows, heading = rows[1:], text.lines[0][1]
    if not rows:
        raise InputError(f"{text.name}: holds no links. Give a TNTP network, such as Anaheim_net.tntp.")
    places = _places(heading)
    values = np.array([_link(text, line, fields, places) for line, fields in rows])
    stated = int(text.amount("NUMBER OF LINKS", len(rows)))
    mismatch = f"{text.name}, <NUMBER OF LINKS>: says {stated:,}, but the file holds {len(rows):,}."
    if stated > len(rows):
        raise InputError(f"{mismatch} If it is cut short, copy it again; else correct the tag.")
    if stated < len(rows):
        warn(f"{mismatch} All were read.")
    links = dict(zip(_USED, np.ascontiguousarray(values.T), strict=True))
    if len(void := np.flatnonzero((links["capacity"] == 0) & (links["free_flow_time"] == 0))):
        warn(
            f"{text.name}, line {rows[void[0]][0]}: a link with neither capacity nor time was taken to be open "
            f"and free. If it is closed, remove it.{and_others(len(void))}"
        )
    return links


def _places(heading: str) -> dict[str, int]:
    """By name if the heading uses the collection's names, since a few networks have other columns."""
    names = [column_name(name) for name in fields_of(heading)]
    order = names if set(names) >= {*_NEEDED, "b", "power"} else _USUAL
    return {name: order.index(name) for name in _USED if name in order}


def _link(text: TntpText, line: int, fields: list[str], places: dict[str, int]) -> list[float]:
    if len(fields) <= max(places[name] for name in _NEEDED):
        raise text.error(line, f'"{shown(" ".join(fields))}" is no link. A link needs {", ".join(_NEEDED)}.')
    link = dict(_DEFAULTS)
    for name, place in places.items():
        if place < len(fields):
            value = link[name] = number(fields[place])
            is_node = name.endswith("node")
            if not 0 <= value < (LARGEST_NUMBER if is_node else np.inf) or (is_node and value % 1):
                kind = "a whole number" if is_node else "a plain number of zero or more"
                raise text.error(line, f'{name} is "{shown(fields[place])}". Write {kind}.')
    if link["capacity"] == 0 and link["b"] and link["power"] and link["free_flow_time"]:
        raise text.error(
            line,
            f"link {link['init_node']:.0f}-{link['term_node']:.0f} has zero capacity. "
            "Give it one, or remove the link.",
        )
    return [link[name] for name in _USED]


def _zones(text: TntpText, nodes: list[int], warn: Warn) -> list[int]:
    count = int(text.amount("NUMBER OF ZONES"))
    if (count or len(nodes)) > MATRIX_ZONES:
        raise InputError(
            f"{text.name}, <NUMBER OF ZONES>: more than {MATRIX_ZONES:,} zones. Correct the tag, or merge zones."
        )
    if not count:
        warn(f"{text.name}: has no <NUMBER OF ZONES>, so every node is a zone.")
    # Zones are numbered from 1, except in a network that says all its nodes are zones, whatever their numbers.
    all_nodes = not count or count == len(nodes) < nodes[0]
    return nodes if all_nodes else list(range(1, count + 1))


def _coordinates(file: InputFile, nodes: Sequence[int], warn: Warn) -> Floats | None:
    """Only maps need them, so a fault in their file stops nothing."""
    path = Path(file.name)
    wanted = re.sub(r"_net(?:work)?(?=\.|$).*", "", path.name.lower())
    pattern = re.compile(rf"{re.escape(wanted)}_nodes?\.tntp(\.gz)?", re.IGNORECASE)
    beside = sorted(each for each in path.parent.glob("*") if pattern.fullmatch(each.name))
    if not beside:
        return None
    try:
        rows = [[*map(number, fields_of(data)[:3])] for _, data in read_text(InputFile(str(beside[0]))).lines]
    except InputError as error:
        warn(f"{error} There will be no map.")
        return None
    places = {row[0]: row[1:] for row in rows if len(row) == 3}
    coordinates = np.array([places.get(node, [np.nan, np.nan]) for node in nodes])
    return coordinates if np.isfinite(coordinates).any() else None


# MERGED: Matrices in TNTP form: "Origin 1", then entries such as "2 : 100.0;".


_ORIGIN = re.compile(r"origin[\s:]*([^\s:;,]+)[\s;,]*", re.IGNORECASE)
_ENTRY = re.compile(r"([^\s:;,]+)\s*:\s*([^\s:;]+)[\s;,]*")
_ENTRIES_IN_A_LINE = 5
_TOTAL_WITHIN = 1e-3


def read_tntp_trips(file: InputFile, warn: Warn, encoding: str | None = None) -> pl.DataFrame:
    """`row`, `origin`, `destination` and `trips`."""
    text = read_text(file, encoding)
    schema = pl.Schema({"row": pl.UInt32(), "origin": pl.String(), "destination": pl.String()})
    columns = list(zip(*_entries(text), strict=True))
    if not columns:
        raise InputError(f"{file.name}: holds no trips. Give a TNTP matrix, such as Anaheim_trips.tntp.")
    rows = pl.DataFrame(columns, {**schema, "trips": pl.Float64()}, orient="col")
    total = float(rows["trips"].sum())
    stated = text.amount("TOTAL OD FLOW", total)
    if abs(total - stated) > max(_TOTAL_WITHIN * stated, 1):
        mismatch = f"{file.name}, <TOTAL OD FLOW>: says {stated:,.1f}, but the trips add up to {total:,.1f}"
        last = rows["origin"][-1]
        if total < stated and number(last) < text.amount("NUMBER OF ZONES") and not _ends_bare(text):
            raise InputError(
                f"{mismatch} and end at origin {last}. If it is cut short, copy it again; else correct the tag."
            )
        warn(f"{mismatch}. The tag was not used.")
    return rows


def write_tntp_trips(path: str, zones: Sequence[str], trips: Floats) -> None:
    if odd := [zone for zone in zones if not re.fullmatch("[1-9][0-9]*", zone)]:
        raise InputError(
            f'{path}: TNTP numbers its zones, so cannot hold "{listed(odd[:1])}". Write CSV or OMX.'
        )
    with whole_file(path) as stream:
        tags = f"<NUMBER OF ZONES> {len(zones)}\n<TOTAL OD FLOW> {float(trips.sum())!r}\n<END OF METADATA>\n"
        stream.write(tags.encode())
        for origin, row in zip(zones, trips.tolist(), strict=True):
            entries = [
                f"{to:>5} : {each!r};" for to, each in zip(zones, row, strict=True) if each or to == origin
            ]
            starts = range(0, len(entries), _ENTRIES_IN_A_LINE)
            lines = (" ".join(entries[start : start + _ENTRIES_IN_A_LINE]) + "\n" for start in starts)
            stream.write(f"\nOrigin {origin}\n{''.join(lines)}".encode())


def _ends_bare(text: TntpText) -> bool:
    """With the last zone as an origin that has no trips."""
    last = _ORIGIN.fullmatch(text.lines[-1][1])
    return last is not None and number(last[1]) == text.amount("NUMBER OF ZONES")


def _entries(text: TntpText) -> Iterator[tuple[int, str, str, float]]:
    origin = None
    for line, data in text.lines:
        if opening := _ORIGIN.match(data):
            origin, data = opening[1], data[opening.end() :]
        if origin is None or _ENTRY.sub("", data).strip(" \t;,"):
            raise text.error(
                line,
                f'"{shown(data)}" is not part of a matrix. Write "Origin 1", then entries like "2 : 100;".',
            )
        for destination, spelled in _ENTRY.findall(data):
            trips = number(fields_of(f"0 {spelled.rstrip(',')}")[-1] if "," in spelled[1:] else spelled)
            if not 0 <= trips < LARGEST_NUMBER:
                raise text.error(line, f'"{shown(spelled)}" trips. Write a plain number of zero or more.')
            yield line, origin, destination, trips
