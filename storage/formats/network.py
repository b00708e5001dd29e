"""The plain tables of detectors, junctions and routes. A network is taken whole or not at all."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn, TypeVar

from sections.errors import InputError
from sections.network import KM_PER_MILE, Detector, Junction, Kind, Network, Route, plain_direction
from storage.formats.columns import TableName
from storage.formats.containers import open_cells
from storage.formats.files import InputFile, find_files
from storage.formats.report import Report
from storage.formats.values import is_missing, numbers, text

_Choice = TypeVar("_Choice")

_KINDS: dict[str, Kind] = {"loop": "loop", "probe": "probe", "gate": "gate"}
_TRUTHS = dict.fromkeys(("true", "yes", "1", "1.0", "t", "y"), True) | dict.fromkeys(
    ("false", "no", "0", "0.0", "f", "n"), False
)
_FARTHEST_KM = 40_000


def read_network(folder: str) -> Network:
    """From `detectors.*` in the folder, and `junctions.*` and `routes.*` if they are there."""
    files = find_files([folder])
    detectors_file = _file_of("detectors", folder, files)
    if detectors_file is None:
        raise InputError(
            f"{folder}: no detectors table. Add detectors.csv, "
            "with the columns detector_id, road, direction and position_km."
        )
    detectors = _detectors(detectors_file)
    junctions_file, routes_file = _file_of("junctions", folder, files), _file_of("routes", folder, files)
    return Network(
        detectors,
        tuple(_junctions(junctions_file, detectors)) if junctions_file else None,
        tuple(_routes(routes_file, detectors)) if routes_file else None,
    )


def _file_of(table: TableName, folder: str, files: list[InputFile]) -> InputFile | None:
    top = Path(folder).expanduser()
    found = [
        file for file in files if file.stem == table and top in (Path(file.name).parent, Path(file.name))
    ]
    if len(found) > 1:
        raise InputError(f"{found[0].name} and {found[1].name}: two tables of {table}. Remove one.")
    return found[0] if found else None


@dataclass(frozen=True)
class _Row:
    place: str
    texts: dict[str, str | None]
    numbers: dict[str, float | None]
    missing: dict[str, bool]

    def refuse(self, problem: str) -> NoReturn:
        raise InputError(f"{self.place}: {problem}")

    def needed(self, column: str) -> str:
        return self.texts[column] or self.refuse(f"{column} is empty. Fill it in.")

    def number(self, column: str, lowest: float, highest: float) -> float | None:
        value = self.numbers[column]
        if value is not None and not lowest <= value <= highest:
            cause = "is not a plain number" if math.isnan(value) else f"is not within {lowest} to {highest}"
            self.refuse(f'{column} "{self.texts[column]}" {cause}. Correct it.')
        return value

    def kilometres(self, quantity: str, lowest: float) -> float | None:
        miles = self.number(f"{quantity}_mi", lowest, _FARTHEST_KM)
        given_km = self.number(f"{quantity}_km", lowest, _FARTHEST_KM)
        return miles * KM_PER_MILE if given_km is None and miles is not None else given_km

    def position_km(self) -> float:
        position_km = self.kilometres("position", -_FARTHEST_KM)
        return self.refuse("the position is empty. Fill it in.") if position_km is None else position_km

    def choice(self, column: str, choices: dict[str, _Choice], cure: str) -> _Choice | None:
        if self.missing[column]:
            return None
        word = self.needed(column)
        if word.lower() not in choices:
            self.refuse(f'unknown {column} "{word}". Write {cure}.')
        return choices[word.lower()]


def _rows(file: InputFile, table: TableName) -> list[_Row]:
    report = Report()
    with open_cells(file) as cells:
        frame = cells.whole(table, report)
    for cause, rejection in report.rejected.items():
        raise InputError(f"{file.name}, {rejection}: {cause}. {rejection.cure}")
    texts = frame.select(map(text, frame)).to_dicts()
    values = frame.select(numbers(column, cells.delimiter) for column in frame).to_dicts()
    missing = frame.select(map(is_missing, frame)).to_dicts()
    return [
        _Row(f"{file.name}, row {row}", *views)
        for row, *views in zip(frame["row"], texts, values, missing, strict=True)
    ]


def _require_distinct(rows: list[_Row], column: str) -> None:
    first: dict[str, _Row] = {}
    for row in rows:
        identifier = row.needed(column)
        if (earlier := first.setdefault(identifier, row)) is not row:
            row.refuse(f'duplicate {column} "{identifier}", also in row {earlier.texts["row"]}. Rename one.')


def _detectors(file: InputFile) -> tuple[Detector, ...]:
    rows = _rows(file, "detectors")
    if not rows:
        raise InputError(f"{file.name}: no rows below the header. List at least one detector.")
    _require_distinct(rows, "detector_id")
    carriageways: dict[tuple[str, str], list[_Row]] = {}
    for row in rows:
        carriageways.setdefault(_carriageway(row), []).append(row)
    senses = {key: (its[0].needed("direction"), _ascending(its)) for key, its in carriageways.items()}
    return tuple(_detector(row, *senses[_carriageway(row)]) for row in rows)


def _carriageway(row: _Row) -> tuple[str, str]:
    """N, n and Northbound on one road are one carriageway, which takes the first spelling."""
    return row.needed("road"), plain_direction(row.needed("direction"))


def _ascending(carriageway: list[_Row]) -> bool:
    stated = [(row, row.choice("ascending", _TRUTHS, "true or false")) for row in carriageway]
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


def _detector(row: _Row, direction: str, ascending: bool) -> Detector:
    kind = row.choice("kind", _KINDS, "loop, probe or gate") or "loop"
    length_km = row.kilometres("length", 0) or None
    if kind == "probe" and length_km is None:
        row.refuse("a probe without a length. Give it length_km or length_mi.")
    latitude, longitude = _coordinates(row)
    return Detector(
        detector_id=row.needed("detector_id"),
        kind=kind,
        road=row.needed("road"),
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


def _lanes(row: _Row) -> int | None:
    lanes = row.number("lanes", 0, 100)
    if lanes and not lanes.is_integer():
        row.refuse(f'lanes "{row.texts["lanes"]}" is not a whole number. Correct it.')
    return int(lanes) if lanes else None


def _coordinates(row: _Row) -> tuple[float | None, float | None]:
    latitude, longitude = row.number("latitude", -90, 90), row.number("longitude", -180, 180)
    if (latitude is None) != (longitude is None):
        row.refuse("only one of latitude and longitude. Give both or neither.")
    # Agencies write 0, 0 for a place that they do not know.
    return (None, None) if latitude == longitude == 0 else (latitude, longitude)


def _junctions(file: InputFile, detectors: tuple[Detector, ...]) -> Iterator[Junction]:
    roads = {detector.road for detector in detectors}
    for row in _rows(file, "junctions"):
        if (road := row.needed("road")) not in roads:
            row.refuse(f'unknown road "{road}". Spell it as in the detectors table, or remove the row.')
        yield Junction(row.needed("junction"), road, row.position_km())


def _routes(file: InputFile, detectors: tuple[Detector, ...]) -> Iterator[Route]:
    known = {detector.detector_id for detector in detectors}
    rows = _rows(file, "routes")
    _require_distinct(rows, "route_id")
    for row in rows:
        start, end = row.needed("from_detector"), row.needed("to_detector")
        for detector_id in (start, end):
            if detector_id not in known:
                row.refuse(f'unknown detector "{detector_id}". Spell it as in the detectors table.')
        yield Route(row.needed("route_id"), start, end, row.texts["name"])
