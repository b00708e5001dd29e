"""The columns of the plain tables, finding a file's header, and mapping its headings to plain names."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Literal

from sections.errors import InputError
from storage.formats.parsing.dates import looks_like_a_time

TableName = Literal[
    "detectors",
    "readings",
    "junctions",
    "routes",
    "weather",
    "holidays",
    "incidents",
    "closures",
    "closures and incidents",
    "node_pairs",
    "demand",
    "trips",
]
"""What a file holds. All are plain tables but "closures and incidents", which some agencies list together."""

CLOSURE_TIMES = ("starts_at", "ends_at", "announced_at")
POSITION = ("position_km", "position_mi")
SPEEDS = ("speed_kmh", "speed_mph", "speed", "travel_time_s")
COUNTS = ("flow", "inflow", "outflow")
CHANNELS = ("lane", "vehicle_class")
"""The columns that tell apart one detector's readings of one time."""
MEASURED = (*SPEEDS, "flow", "occupancy", "occupancy_pct", "inflow", "outflow")

NEEDED: dict[TableName, tuple[tuple[str, ...], ...]] = {
    "readings": (("time",), ("detector_id",), MEASURED),
    "detectors": (("detector_id",), ("road",), ("direction",), POSITION),
    "junctions": (("junction",), ("road",), POSITION),
    "routes": (("route_id",), ("from_detector",), ("to_detector",)),
    "incidents": (("time",), ("road",), ("direction",), POSITION),
    "demand": (("time", "date"), ("origin",), ("destination",), ("trips",)),
    "trips": (("started_at",), ("origin",), ("destination",)),
    "weather": (("date", "time"), ("weather", "precipitation_mm")),
    "holidays": (("date",),),
    "node_pairs": (("detector_id",), ("from_node",), ("to_node",)),
    "closures": (("starts_at",), ("road",), ("direction",), POSITION),
}
"""A table needs one column of each group."""

OPTIONAL: dict[TableName, tuple[str, ...]] = {
    "readings": ("observed_pct", "step_min", "lane", "vehicle_class", "timezone"),
    "detectors": (
        *("kind", "ascending", "length_km", "length_mi", "lanes", "latitude", "longitude", "name"),
        *("local_section", "global_section", "region", "timezone"),
    ),
    "junctions": (),
    "routes": ("name",),
    "incidents": ("incident_id", "duration_min", "description"),
    "closures": (
        *("closure_id", "ends_at", "lanes_closed", "announced_at", "description"),
        *("end_position_km", "end_position_mi"),
    ),
    "weather": ("snow_mm", "road"),
    "holidays": ("name", "working_day"),
    "node_pairs": (),
    "demand": ("step_min",),
    "trips": (),
}

HEADER_WITHIN_ROWS = 30
_NUMBER = re.compile(r"[-+]?[0-9]+(?:\.[0-9]+)?")
ESTIMATED_LENGTH = "(length estimated)"
"""Ends the name of a detector whose length is too rough to turn its travel times into speeds."""


def table_columns(table: TableName) -> set[str]:
    """Return all the columns that a plain table may have."""
    return {column for group in NEEDED[table] for column in group} | set(OPTIONAL[table])


KNOWN = frozenset(column for table in NEEDED for column in table_columns(table))
_PLANNING_COLUMNS = frozenset(
    ("zone", "zone_id", "productions", "attractions", "link_id", "node_id", "from_node_id", "to_node_id")
) | {"x_coord", "y_coord", "o_zone_id", "d_zone_id", "long_length", "short_length"}
"""These columns mark a header too, but their tables are never stored."""


def complete_tables(columns: Collection[str]) -> list[TableName]:
    """List the plain tables whose required columns are all among `columns`."""
    present = set(columns)
    return [table for table, groups in NEEDED.items() if not any(map(present.isdisjoint, groups))]


def column_name(heading: str | None) -> str:
    """Normalise a heading by dropping case, padding and punctuation: " Speed (km/h)" becomes speed_kmh."""
    spelled = (heading or "").lower().replace("km/h", "kmh").replace("%", " pct")
    return re.sub(r"[\W_]+", "_", spelled).strip("_")


def find_header(
    rows: Sequence[Sequence[str | None]], own: Iterable[str] = ()
) -> tuple[tuple[int, ...], int] | None:
    """Find the header among a file's first rows, below any titles. Return a confidence and the row's index.

    The header is the first row that names the most columns, plain or the user's `own`. A wide table names at
    most its time column, so its header is the row above the first time. A row of data is passed over, unless
    there is nothing else: `require_header` refuses such a file. Returns None if all rows are blank.
    """
    known = KNOWN.union(_PLANNING_COLUMNS, map(column_name, own))
    names = [set(map(column_name, row)) - {""} for row in rows]
    filled = [index for index, row in enumerate(names) if row]
    if not filled:
        return None
    possible = [i for i in filled if len(names[i] & known) >= 2 or not _is_data(rows[i])] or filled[:1]
    best = max(possible, key=lambda index: len(names[index] & known))
    count = len(names[best] & known)
    if count >= 2:
        return (2, count), best
    timed = [i for i in filled if len(rows[i]) > 1 and looks_like_a_time(next(filter(None, rows[i])))]
    wordy = [i for i in possible if i not in timed and any(map(column_name, rows[i][1:]))]
    first_time = next((index for index in timed if wordy and index > wordy[0]), 0)
    above = [
        index for index in wordy if index < first_time and not _share_a_word(rows[index], rows[first_time])
    ]
    if not above:
        return (0, count), best
    if count and best in above and len(names[best]) >= len(names[above[-1]]):
        return (1, count), best
    while len(above) > 1 and above[-2] == above[-1] - 1 and _is_below(rows[above[-1]], rows[above[-2]]):
        above.pop()
    return (1, len(names[above[-1]] & known)), above[-1]


def _is_data(row: Sequence[str | None]) -> bool:
    """Tell whether a row begins with a number or holds a date with a time of day, as no header does."""
    cells = [(cell or "").strip() for cell in row]
    return bool(_NUMBER.fullmatch(cells[0])) or any(":" in cell and looks_like_a_time(cell) for cell in cells)


def _share_a_word(row: Sequence[str | None], data: Sequence[str | None]) -> bool:
    """Tell whether `row` has the same text as a row of `data` in some column, and so is data too."""
    return any(
        cell and cell == other and any(map(str.isalpha, cell)) for cell, other in zip(row, data, strict=False)
    )


def _is_below(row: Sequence[str | None], header: Sequence[str | None]) -> bool:
    """Tell whether `row` is a row of units, or a row with a bad time, under a `header` that is as wide."""
    cells, headings = ([cell for cell in each[1:] if cell] for each in (row, header))
    as_wide = len(set(headings)) >= len(cells) > 1
    return as_wide and (len(set(cells)) < len(cells) or bool(row[0] and not header[0]))


def parse_column_mapping(given: Mapping[str, str]) -> dict[str, str]:
    """Check `--columns`, and map each plain column to the user's heading. A pair may be given either way round."""
    pairs: dict[str, str] = {}
    for plain, own in given.items():
        left, right = column_name(plain), column_name(own)
        if right in KNOWN and (left not in KNOWN or (left == "speed" and right.startswith("speed_"))):
            left, own = right, plain
        if left not in KNOWN:
            raise InputError(
                f'--columns: "{plain}" is not a plain column. Write plain=Own, as in time=Timestamp. '
                f"Readings have: {', '.join(sorted(table_columns('readings')))}."
            )
        if left in pairs or column_name(own) in map(column_name, pairs.values()):
            raise InputError(f'--columns: "{left}" or "{own}" is given twice. Give each once.')
        pairs[left] = own
    return pairs


def plain_names(headings: Sequence[str], given: Mapping[str, str]) -> list[str]:
    """Return the plain name of each heading, applying `--columns`.

    One mapping serves a whole folder, so it takes no column away from another table that is complete without
    it.
    """
    names = [column_name(heading) for heading in headings]
    plain_of = {
        column_name(own): plain
        for plain, own in parse_column_mapping(given).items()
        if column_name(own) in names
    }
    mapped = [plain_of.get(name, f"own_{name}" if name in plain_of.values() else name) for name in names]
    tables = complete_tables(names)
    if not tables or set(complete_tables(mapped)) - {*tables, "weather"} or "readings" in tables:
        return mapped
    if tables == ["holidays"] and "weather" in complete_tables(mapped):
        return mapped
    used = table_columns(tables[0])
    free = used - set(names)
    return [
        new if new in free and name not in used else name for name, new in zip(names, mapped, strict=True)
    ]
