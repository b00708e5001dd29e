"""A four-loop network, and ways to put readings into its store and to see what it holds."""

import csv
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from tests.support.commands import Roadcast
from tests.support.tables import Row, detector, write_folder, write_table

LOOPS = [
    detector("a", 1, global_section="west"),
    detector("b", 2, global_section="west"),
    detector("c", 3, global_section="east"),
    detector("007", 4, global_section="east"),
]
IDS = [loop["detector_id"] for loop in LOOPS]
Cells = dict[tuple[datetime, str, str], float]


def init(roadcast: Roadcast, zone: str = "UTC", detectors: list[Row] = LOOPS) -> Roadcast:
    roadcast.ok("init", write_folder(roadcast.home / "network", detectors=detectors), "--timezone", zone)
    return roadcast


def write_input_file(roadcast: Roadcast, rows: list[Row]) -> Path:
    """Write the rows to a new CSV file, and return its path."""
    folder = roadcast.home / "input"
    return write_table(folder / f"{len(list(folder.glob('*')))}.csv", rows)


def ingest(roadcast: Roadcast, rows: list[Row], *flags: object) -> str:
    return roadcast.ok("ingest", write_input_file(roadcast, rows), *flags).out


def exported_rows(roadcast: Roadcast, *flags: object) -> list[dict[str, str]]:
    """Run `roadcast export`, and return its rows."""
    path = roadcast.home / "export.csv"
    roadcast.ok("export", "--out", path, *flags)
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


def reading_cells(rows: list[Row]) -> Cells:
    """Return each measured value by its time, detector and column. Of two for one cell, the later stands."""
    return {
        (datetime.fromisoformat(str(row["time"])).astimezone(UTC), row["detector_id"], name): float(value)
        for row in rows
        for name, value in row.items()
        if name not in ("time", "detector_id", "step_min") and value not in (None, "")
    }


def stored_cells(roadcast: Roadcast, *flags: object) -> Cells:
    """Return the store's readings in the form of `reading_cells`."""
    return reading_cells(exported_rows(roadcast, *flags))


def cells_in_sql(roadcast: Roadcast) -> Cells:
    """Return the view `readings` in the form of `stored_cells`. Of two steps that start together, the longer stands."""
    names = ("time", "detector_id", "speed_kmh", "flow", "inflow", "outflow", "occupancy")
    occupancy = "round(occupancy_pct::numeric / 100, 4)"
    found = roadcast.sql(f"SELECT {', '.join(names[:-1])}, {occupancy} FROM readings ORDER BY step_min")
    return reading_cells([dict(zip(names, row, strict=True)) for row in found])


def distinct_speed(detector_id: str, time: datetime) -> float:
    """Return a speed that shows when a value has slipped to another detector or time."""
    return (2000 + (int(time.timestamp()) // 300 * 7 + sum(detector_id.encode()) * 131) % 9973) / 100


def zarr_files(roadcast: Roadcast) -> dict[str, tuple[int, bytes]]:
    """Return each Zarr file's time and bytes. A file that is written again, even unchanged, compares unequal."""
    top = roadcast.home / "zarr"
    return {
        path.relative_to(top).as_posix(): (path.stat().st_mtime_ns, path.read_bytes())
        for path in top.rglob("*")
        if path.is_file()
    }


def day_versions(roadcast: Roadcast) -> dict[tuple[str, str], Any]:
    """Return the version of each section and local date, which caches and derived tables are keyed by."""
    found = roadcast.sql("SELECT section_id, date::text, version FROM internal.stored_days")
    return {(section_id, date): version for section_id, date, version in found}


def changed_keys(before: dict[Any, Any], after: dict[Any, Any]) -> set[Any]:
    """Return the keys whose values differ, or that only one side has."""
    return {key for key in before.keys() | after.keys() if before.get(key) != after.get(key)}
