"""Tiny folders of plain tables. A table is a list of rows, and a row is a dictionary."""

import csv
from collections.abc import Callable, Iterable
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

Row = dict[str, Any]


def detector(
    detector_id: str, position_km: float, road: str = "A1", direction: str = "N", **more: Any
) -> Row:
    return {
        "detector_id": detector_id,
        "road": road,
        "direction": direction,
        "position_km": position_km,
    } | more


def times(first: str, stop: str, step_min: int = 5, zone: str = "UTC") -> list[datetime]:
    """Return the starts of the intervals from `first` up to `stop`.

    Both are local times in `zone`, unless they have an offset.
    """
    start, end = (
        time.replace(tzinfo=time.tzinfo or ZoneInfo(zone)).astimezone(UTC)
        for time in map(datetime.fromisoformat, (first, stop))
    )
    step = timedelta(minutes=step_min)
    return [(start + i * step).astimezone(ZoneInfo(zone)) for i in range((end - start) // step)]


def readings(
    detector_ids: Iterable[str], when: Iterable[datetime], **measures: float | Callable[[str, datetime], Any]
) -> list[Row]:
    """Return a row for each time and detector.

    Each measure is a number, or a function of the detector and the time; None leaves the cell empty.
    """
    ids = list(detector_ids)
    return [
        {"time": time, "detector_id": detector_id}
        | {name: value(detector_id, time) if callable(value) else value for name, value in measures.items()}
        for time in when
        for detector_id in ids
    ]


def write_table(path: Path, rows: list[Row]) -> Path:
    """Write the rows as CSV. Rows may differ in their columns."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(name for row in rows for name in row)))
        writer.writeheader()
        writer.writerows(rows)
    return path


def write_folder(folder: Path, **tables: list[Row]) -> Path:
    """Write a CSV file for each table: `write_folder(path, detectors=[...], readings=[...])`."""
    for name, rows in tables.items():
        write_table(folder / f"{name}.csv", rows)
    return folder
