"""A small crossing of two roads, traffic to put on it, and reading its forecasts back."""

from datetime import datetime
from functools import lru_cache
from pathlib import Path
from random import Random
from typing import Any

from tests.support.commands import Result, Roadcast
from tests.support.tables import Row, detector, write_folder

CROSSING: dict[str, list[Row]] = {
    "detectors": [
        *(detector(name, km) for name, km in {"a1": 0, "a2": 4, "a3": 6, "a4": 10}.items()),
        *(detector(name, km, "B2", "E") for name, km in {"b1": 0, "b2": 2, "b3": 4, "b4": 8}.items()),
    ],
    "junctions": [
        {"junction": "X", "road": "A1", "position_km": 5},
        {"junction": "X", "road": "B2", "position_km": 3},
    ],
}
"""Four sections of two loops each."""
CROSSING_IDS = [row["detector_id"] for row in CROSSING["detectors"]]
PAIR = [detector("a", 0), detector("b", 2)]


def noisy_value(source: str, time: datetime) -> int:
    """Return a value from 40 to 120: a level for each day, plus noise.

    The same arguments give the same value.
    """
    return _draw(f"{source} {time.date()}", 40, 100) + _draw(f"{source} {time}", 0, 20)


@lru_cache(maxsize=200_000)
def _draw(seed: str, lowest: int, highest: int) -> int:
    return Random(seed).randint(lowest, highest)


def load(roadcast: Roadcast, folder: Path, zone: str = "UTC", *flags: str, **tables: list[Row]) -> None:
    """Write the tables to a folder, then initialise the store from it and ingest it."""
    write_folder(folder, **tables)
    roadcast.ok("init", folder, "--timezone", zone, *flags)
    roadcast.ok("ingest", folder)


def cycle(roadcast: Roadcast, at: str) -> Result:
    return roadcast.ok("cycle", "--at", at, "--method", "mknn")


def speeds(roadcast: Roadcast) -> dict[str, list[float]]:
    """Return each detector's newest forecast."""
    query = (
        "SELECT detector_id, array_agg(speed_kmh ORDER BY horizon_min) FROM latest_speed_forecasts GROUP BY 1"
    )
    return dict(roadcast.sql(query))


def notes(roadcast: Roadcast) -> str:
    """Return the notes of all the cycles' sections, one a line."""
    return "\n".join(roadcast.column("SELECT unnest(notes) FROM cycle_sections"))


def published_forecasts(roadcast: Roadcast, at: str) -> dict[str, list[Any]]:
    """Return all that a cycle published about the traffic, by view. `at` has an offset."""
    columns = {
        "speed_forecasts": "*",
        "travel_time_forecasts": "*",
        "matches": "*",
        "cycle_sections": "section_id, status, notes",
    }
    found = {
        view: roadcast.sql(f"SELECT {names} FROM {view} WHERE issued_at = %s ORDER BY 1, 2, 3", at)
        for view, names in columns.items()
    }
    assert all(found.values())
    return found
