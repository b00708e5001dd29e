"""The plain tables of detectors, junctions and routes. A network is taken whole or not at all."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NoReturn, TypeVar

import polars as pl

from sections.errors import InputError
from sections.network.elements import KM_PER_MILE, Detector, Junction, Kind, Route, normalise_direction
from storage.formats.opening import RecognisedFile
from storage.formats.parsing.values import TRUTHS, as_text, is_missing, parse_numbers
from storage.formats.report import ReadReport
from storage.formats.tables.columns import table_columns

_Choice = TypeVar("_Choice")

_KINDS: dict[str, Kind] = {"loop": "loop", "probe": "probe", "gate": "gate"}
_FARTHEST_KM = 40_000


@dataclass(frozen=True)
class NetworkRow:
    """One row of a network table, with each cell as text and as a number. A bad cell raises `InputError`."""

    place: str
    """The file and row, for messages."""
    texts: dict[str, str | None]
    numbers: dict[str, float | None]
    missing: dict[str, bool]

    def refuse(self, problem: str) -> NoReturn:
        """Raise `InputError`, naming this row."""
        raise InputError(f"{self.place}: {problem}")

    def required_text(self, column: str) -> str:
        """Return a cell's text, which must not be empty."""
        return self.texts[column] or self.refuse(f"{column} is empty. Fill it in.")

    def number(self, column: str, lowest: float, highest: float) -> float | None:
        """Return a cell's number, which must lie within the bounds, or None if the cell is empty."""
        value = self.numbers[column]
        if value is not None and not lowest <= value <= highest:
            cause = "is not a plain number" if math.isnan(value) else f"is not within {lowest} to {highest}"
            self.refuse(f'{column} "{self.texts[column]}" {cause}. Correct it.')
        return value

    def kilometres(self, quantity: str, lowest: float) -> float | None:
        """Read the cell `quantity`_km, or else `quantity`_mi in kilometres."""
        miles = self.number(f"{quantity}_mi", lowest, _FARTHEST_KM)
        given_km = self.number(f"{quantity}_km", lowest, _FARTHEST_KM)
        return miles * KM_PER_MILE if given_km is None and miles is not None else given_km

    def position_km(self) -> float:
        position_km = self.kilometres("position", -_FARTHEST_KM)
        return self.refuse("the position is empty. Fill it in.") if position_km is None else position_km

    def choice(self, column: str, choices: dict[str, _Choice], cure: str) -> _Choice | None:
        """Look a cell's word up in `choices`, or return None if it is missing.

        `cure` lists the words for the error.
        """
        if self.missing[column]:
            return None
        word = self.required_text(column)
        if word.lower() not in choices:
            self.refuse(f'unknown {column} "{word}". Write {cure}.')
        return choices[word.lower()]


def read_rows(source: RecognisedFile) -> list[NetworkRow]:
    """Read a whole network table, refusing it if any row is malformed."""
    report = ReadReport()
    with source.cells(report) as cells:
        frame = cells.read_all(source.table, report)
    report.require_all_rows(source.file.name)
    return to_network_rows(frame, source.file.name, cells.delimiter)


def to_network_rows(frame: pl.DataFrame, name: str, delimiter: str | None) -> list[NetworkRow]:
    """Turn a frame into rows. `name` is the file's, for messages."""
    if "detector_id" in frame.columns:
        frame = frame.with_columns(
            pl.lit(None, pl.String).alias(c) for c in table_columns("detectors") - set(frame.columns)
        )
    texts = frame.select(map(as_text, frame)).to_dicts()
    values = frame.select(parse_numbers(column, delimiter) for column in frame).to_dicts()
    missing = frame.select(map(is_missing, frame)).to_dicts()
    return [
        NetworkRow(f"{name}, row {row}", *views)
        for row, *views in zip(frame["row"], texts, values, missing, strict=True)
    ]


def _require_distinct(rows: list[NetworkRow], column: str) -> None:
    first: dict[str, NetworkRow] = {}
    for row in rows:
        identifier = row.required_text(column)
        if (earlier := first.setdefault(identifier, row)) is not row:
            row.refuse(f'duplicate {column} "{identifier}", also in row {earlier.texts["row"]}. Rename one.')


def parse_detectors(rows: list[NetworkRow]) -> tuple[Detector, ...]:
    """Check the rows of a detectors table, and return the detectors."""
    _require_distinct(rows, "detector_id")
    carriageways: dict[tuple[str, str], list[NetworkRow]] = {}
    for row in rows:
        carriageways.setdefault(_carriageway(row), []).append(row)
    senses = {key: (its[0].required_text("direction"), _ascending(its)) for key, its in carriageways.items()}
    return tuple(_detector(row, *senses[_carriageway(row)]) for row in rows)


def _carriageway(row: NetworkRow) -> tuple[str, str]:
    """Return a row's road and normalised direction, so that N, n and Northbound are one carriageway.

    The carriageway takes the spelling of its first row.
    """
    return row.required_text("road"), normalise_direction(row.required_text("direction"))


def _ascending(carriageway: list[NetworkRow]) -> bool:
    """Tell whether a carriageway's traffic runs toward higher positions."""
    stated = [(row, row.choice("ascending", TRUTHS, "true or false")) for row in carriageway]
    senses = [(row, sense) for row, sense in stated if sense is not None]
    for row, sense in senses:
        if sense != senses[0][1]:
            row.refuse(
                f"ascending differs from row {senses[0][0].texts['row']}, on the same road and direction. "
                "Make them agree."
            )
    if senses:
        return senses[0][1]
    first = carriageway[0]
    direction = _carriageway(first)[1]
    if direction not in ("n", "e", "s", "w"):
        first.refuse(
            f'the direction "{first.texts["direction"]}" does not tell which way traffic runs. Write N, S, E '
            "or W, or add a column ascending: true where traffic runs toward higher positions."
        )
    return direction in ("n", "e")


def _detector(row: NetworkRow, direction: str, ascending: bool) -> Detector:
    kind = row.choice("kind", _KINDS, "loop, probe or gate") or "loop"
    length_km = row.kilometres("length", 0) or None
    if kind == "probe" and length_km is None:
        row.refuse("a probe without a length. Give it length_km or length_mi.")
    latitude, longitude = coordinates(row)
    return Detector(
        detector_id=row.required_text("detector_id"),
        kind=kind,
        road=row.required_text("road"),
        direction=direction,
        position_km=row.position_km(),
        ascending=ascending,
        length_km=length_km,
        lanes=_lanes(row),
        latitude=latitude,
        longitude=longitude,
        name=row.texts["name"],
        local_section=None if kind == "gate" else row.texts["local_section"],
        global_section=row.texts["global_section"],
        region=row.texts["region"],
    )


def _lanes(row: NetworkRow) -> int | None:
    lanes = row.number("lanes", 0, 100)
    if lanes and not lanes.is_integer():
        row.refuse(f'lanes "{row.texts["lanes"]}" is not a whole number. Correct it.')
    return int(lanes) if lanes else None


def coordinates(row: NetworkRow) -> tuple[float | None, float | None]:
    """Return a row's latitude and longitude, or two Nones."""
    latitude, longitude = row.number("latitude", -90, 90), row.number("longitude", -180, 180)
    if (latitude is None) != (longitude is None):
        row.refuse("only one of latitude and longitude. Give both or neither.")
    # Agencies write 0, 0 for a place that they do not know.
    return (None, None) if latitude == longitude == 0 else (latitude, longitude)


def parse_junctions(rows: list[NetworkRow], detectors: tuple[Detector, ...]) -> Iterator[Junction]:
    """Yield the junctions, each of which must lie on a road that has detectors."""
    roads = {detector.road for detector in detectors}
    for row in rows:
        if (road := row.required_text("road")) not in roads:
            row.refuse(f'unknown road "{road}". Spell it as in the detectors table, or remove the row.')
        yield Junction(row.required_text("junction"), road, row.position_km())


def parse_routes(rows: list[NetworkRow], detectors: tuple[Detector, ...]) -> Iterator[Route]:
    """Yield the routes, each of which must run between known detectors."""
    known = {detector.detector_id for detector in detectors}
    _require_distinct(rows, "route_id")
    for row in rows:
        start, end = row.required_text("from_detector"), row.required_text("to_detector")
        for detector_id in (start, end):
            if detector_id not in known:
                row.refuse(f'unknown detector "{detector_id}". Spell it as in the detectors table.')
        yield Route(row.required_text("route_id"), start, end, row.texts["name"])
