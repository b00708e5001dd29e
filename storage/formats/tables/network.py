"""Finding a folder's network, and picking a part of it."""

import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import polars as pl

from sections.errors import InputError
from sections.network.elements import Junction, Network, Route
from storage.formats.agencies.format import AgencyFormat
from storage.formats.files import InputFile, find_files
from storage.formats.opening import RecognisedFile, identify
from storage.formats.options import ReadOptions
from storage.formats.report import ReadReport
from storage.formats.tables.columns import TableName
from storage.formats.tables.network_rows import (
    NetworkRow,
    coordinates,
    parse_detectors,
    parse_junctions,
    parse_routes,
    read_rows,
    to_network_rows,
)

_BESIDE_DETECTORS: tuple[TableName, ...] = ("junctions", "routes")


@dataclass(frozen=True)
class FoundNetwork:
    """A network as read from a folder, with its time zone and country if the files show them."""

    network: Network
    timezone: str | None = None
    country: str | None = None
    notes: Sequence[str] = ()


def read_network(folder: str, options: ReadOptions) -> FoundNetwork:
    """Read a network from the folder's `detectors.*`, or else from an agency's files, plus `junctions.*` and
    `routes.*`.
    """
    files, report = find_files([folder]), ReadReport()
    plain = replace(options, format="plain", columns={}, measure=None)
    if (detectors_file := _find_table_file("detectors", folder, files)) is not None:
        agency = None
        rows = read_rows(RecognisedFile(detectors_file, replace(plain, columns=options.columns), "detectors"))
    else:
        agency, frame = _read_agency_network(folder, files, options, report)
        rows = to_network_rows(frame, f"{folder}, {agency.title}", None)
    if not rows:
        raise InputError(
            f"{(detectors_file or InputFile(folder)).name}: no rows below the header. List at least one detector."
        )
    rows = _select_detectors(rows, options)
    detectors = parse_detectors(rows)
    junctions, routes = (
        read_rows(RecognisedFile(file, plain, table))
        if (file := _find_table_file(table, folder, files))
        else None
        for table in _BESIDE_DETECTORS
    )
    if options.selects_subnetwork:
        roads, ids = {d.road for d in detectors}, {d.detector_id for d in detectors}
        junctions = junctions and [row for row in junctions if row.texts["road"] in roads]
        ends = ("from_detector", "to_detector")
        routes = [row for row in routes or () if {row.texts[end] for end in ends} <= ids] or None
    network = Network(
        detectors,
        None if junctions is None else tuple(parse_junctions(junctions, detectors)),
        None if routes is None else tuple(parse_routes(routes, detectors)),
    )
    zones = {row.texts["timezone"] for row in rows} - {None} or {agency.timezone if agency else None}
    return FoundNetwork(
        network, zones.pop() if len(zones) == 1 else None, agency.country if agency else None, report.notes
    )


def detectors_table(source: RecognisedFile, report: ReadReport) -> pl.DataFrame:
    """Return a file's detectors as the plain table that `convert` prints."""
    with source.cells(report) as cells:
        frame = cells.read_all("detectors", report)
    detectors = parse_detectors(
        _select_detectors(to_network_rows(frame, source.file.name, cells.delimiter), source.options)
    )
    table = pl.DataFrame([asdict(detector) for detector in detectors], infer_schema_length=None)
    return table.with_columns(pl.col(pl.Float64).round(6))


def network_table(source: RecognisedFile, report: ReadReport) -> pl.DataFrame:
    """Return a file's junctions or routes as a plain table. Without the detectors, references go unchecked."""
    rows = read_rows(source)
    report.rows += len(rows)
    if source.table == "junctions":
        junctions = [
            Junction(r.required_text("junction"), r.required_text("road"), r.position_km()) for r in rows
        ]
        return pl.DataFrame(junctions)
    return pl.DataFrame([{name: row.texts[name] for name in Route.__slots__} for row in rows])


def _read_agency_network(
    folder: str, files: list[InputFile], options: ReadOptions, report: ReadReport
) -> tuple[AgencyFormat, pl.DataFrame]:
    by_format: defaultdict[AgencyFormat, list[InputFile]] = defaultdict(list)
    for file in [*files, *find_files([options.sites] if options.sites else [])]:
        with suppress(InputError):  # `ingest` will name what is wrong with it
            if (found := identify(file, options).format) is not None:
                by_format[found].append(file)
    tables = {each: each.network(own, options, report) for each, own in by_format.items() if each.network}
    networks = [(each, table) for each, table in tables.items() if table is not None]
    if len(networks) > 1:
        names = " and ".join(each.name for each, _ in networks)
        raise InputError(f"{folder}: holds networks of {names}. Choose one with --format.")
    if not networks:
        raise InputError(
            f"{folder}: no detectors table. Add the agency's list of stations, or detectors.csv "
            "with the columns detector_id, road, direction and position_km."
        )
    return networks[0]


def _find_table_file(table: TableName, folder: str, files: list[InputFile]) -> InputFile | None:
    top = Path(folder).expanduser()
    found = [
        file for file in files if file.stem == table and top in (Path(file.name).parent, Path(file.name))
    ]
    found = found or [file for file in files if file.stem == table and file.member is not None]
    if len(found) > 1:
        raise InputError(f"{found[0].name} and {found[1].name}: two tables of {table}. Remove one.")
    return found[0] if found else None


def _select_detectors(rows: list[NetworkRow], options: ReadOptions) -> list[NetworkRow]:
    """Keep the detectors that `--road` and `--bbox` ask for."""
    roads = sorted({row.required_text("road") for row in rows})
    for asked in options.roads:
        named = [road for road in roads if _is_road(road, asked)]
        if not named:
            raise InputError(f'--road: there is no "{asked}". The network has: {", ".join(roads[:40])}.')
    if options.roads:
        wanted = {road for road in roads if any(_is_road(road, asked) for asked in options.roads)}
        rows = [row for row in rows if row.texts["road"] in wanted]
    if options.bbox is not None:
        west, south, east, north = options.bbox
        places = [coordinates(row) for row in rows]
        rows = [
            row
            for row, (latitude, longitude) in zip(rows, places, strict=True)
            if latitude is not None and longitude is not None
            if south <= latitude <= north and west <= longitude <= east
        ]
        if not rows:
            raise InputError(
                "--bbox: no detector has coordinates within it. Give west,south,east,north in degrees."
            )
    return rows


def _is_road(road: str, asked: str) -> bool:
    """Tell whether `asked` names this road.

    Case and punctuation do not count, and a bare number on either side stands for I-5, US-5 and so on.
    """
    if "(" not in asked:  # namesakes are numbered, as in "MAIN ST (2)"
        road = re.sub(r" \(\d+\)$", "", road)
    one, other = (re.sub(r"[\W_]", "", name).casefold() for name in (road, asked))
    numbers = [re.sub(r"^\D+", "", name).lstrip("0") for name in (one, other)]
    return one == other or ((one.isdecimal() or other.isdecimal()) and numbers[0] == numbers[1])
