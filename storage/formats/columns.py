"""The columns of the plain tables, and how a header is told from other rows."""

import re
from collections.abc import Iterable, Sequence
from typing import Literal

TableName = Literal[
    "detectors", "readings", "junctions", "routes", "weather", "holidays", "incidents", "node_pairs"
]

POSITION = ("position_km", "position_mi")
SPEEDS = ("speed_kmh", "speed_mph", "speed", "travel_time_s")
MEASURED = (*SPEEDS, "flow", "occupancy", "occupancy_pct", "inflow", "outflow")

NEEDED: dict[TableName, tuple[tuple[str, ...], ...]] = {
    "readings": (("time",), ("detector_id",), MEASURED),
    "detectors": (("detector_id",), ("road",), ("direction",), POSITION),
    "junctions": (("junction",), ("road",), POSITION),
    "routes": (("route_id",), ("from_detector",), ("to_detector",)),
    "incidents": (("time",), ("road",), ("direction",), POSITION),
    "weather": (("date", "time"), ("weather", "precipitation_mm")),
    "holidays": (("date",),),
    "node_pairs": (("detector_id",), ("from_node",), ("to_node",)),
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
    "weather": ("snow_mm", "road"),
    "holidays": ("name",),
    "node_pairs": (),
}

HEADER_WITHIN_ROWS = 30


def columns_of(table: TableName) -> set[str]:
    return {column for group in NEEDED[table] for column in group} | set(OPTIONAL[table])


KNOWN = frozenset(column for table in NEEDED for column in columns_of(table))


def column_name(heading: str | None) -> str:
    """Drops case, padding and punctuation: " Speed (km/h)" is speed_kmh."""
    spelled = (heading or "").lower().replace("km/h", "kmh").replace("%", " pct")
    return re.sub(r"[\W_]+", "_", spelled).strip("_")


def known_count(row: Iterable[str | None]) -> int:
    return len(KNOWN.intersection(map(column_name, row)))


def header_index(rows: Sequence[Sequence[str | None]]) -> int | None:
    """The first row that names the most columns, so that titles and blank rows above it are passed over."""
    filled = [index for index, row in enumerate(rows) if any(map(column_name, row))]
    return max(filled, key=lambda index: known_count(rows[index]), default=None)
