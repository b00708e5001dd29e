"""A tiny simulated network, whose tables fill every part of a store.

The frozen stores were made from it, and are held against it. So its values must never change.
"""

import zlib
from datetime import datetime
from pathlib import Path

from tests.support.tables import Row, detector, readings, times, write_folder, write_table

TIMEZONE = "Europe/Berlin"
FIRST, STOP = "2024-03-19", "2024-04-04 16:00"
"""Across Easter, a change of the clocks and the end of a month."""

_PLACES = {"a1": 0, "a2": 2, "007": 4, "Süd 4": 6}
LOOPS = [detector(name, km, lanes=2, latitude=50 + km / 111, longitude=8.0) for name, km in _PLACES.items()]
RETIRED = detector("old", 3)
PROBE = detector("p1", 0, "B2", "E", kind="probe", length_km=5)
GATES = [detector("in", 0, "B2", "E", kind="gate"), detector("out", 5, "B2", "E", kind="gate")]
DETECTORS = [*LOOPS, PROBE, *GATES]


def _noise(*about: object) -> int:
    return zlib.crc32(repr(about).encode()) % 5


def _is_peak(time: datetime) -> bool:
    return time.weekday() < 5 and 16 * 60 + 10 * _noise(time.day) <= time.hour * 60 + time.minute < 18 * 60


def speed_kmh(name: str, time: datetime) -> float:
    return (35.25 if name in ("a1", "a2") and _is_peak(time) else 104) + _noise(name, time.day, time.minute)


def vehicles(name: str, time: datetime) -> int:
    return 20 + 10 * min(time.hour, 24 - time.hour) + _noise(name, time.hour, time.minute)


def _occupancy_pct(name: str, time: datetime) -> float:
    return round(5 * vehicles(name, time) / speed_kmh(name, time), 1)


def all_readings(first: str = FIRST, stop: str = STOP) -> list[Row]:
    """Loops every five minutes, the probe every fifteen, and the gates by the hour."""
    fine, coarse, hourly = (times(first, stop, step_min, TIMEZONE) for step_min in (5, 15, 60))
    return [
        *readings(_PLACES, fine, speed_kmh=speed_kmh, flow=vehicles, occupancy_pct=_occupancy_pct),
        *readings(["p1"], coarse, speed_kmh=speed_kmh),
        *readings(["in"], hourly, inflow=vehicles),
        *readings(["out"], hourly, outflow=vehicles),
    ]


RETIRED_READINGS = readings(["old"], times(FIRST, "2024-03-20", 5, TIMEZONE), speed_kmh=speed_kmh)


def od_table() -> list[Row]:
    """Up to the day of the trip records."""
    return [
        {"time": time, "origin": origin, "destination": destination, "trips": vehicles(origin, time)}
        for time in times(FIRST, "2024-04-04", 60, TIMEZONE)
        for origin, destination in (("in", "out"), ("007", "in"))
    ]


TRIP_RECORDS = [
    {"started_at": time, "origin": "in", "destination": "out"}
    for time in times("2024-04-04", STOP, 7, TIMEZONE)
]


def write_network(folder: Path, detectors: list[Row] = DETECTORS) -> Path:
    return write_folder(
        folder,
        detectors=detectors,
        junctions=[{"junction": "X", "road": road, "position_km": km} for road, km in (("A1", 6), ("B2", 0))],
        routes=[{"route_id": "town", "from_detector": "a1", "to_detector": "Süd 4", "name": "To town"}],
    )


def write_history(folder: Path) -> Path:
    write_table(folder / "readings" / "all.csv", all_readings())
    incident = {"time": "2024-03-27 09:00", "road": "A1", "direction": "N", "position_km": 3}
    return write_folder(
        folder,
        weather=[{"date": "2024-03-25", "precipitation_mm": 7.5}],
        holidays=[{"date": "2024-04-02", "name": "Town fair"}],
        incidents=[incident | {"incident_id": "1", "duration_min": 40, "description": "Lost load"}],
    )
