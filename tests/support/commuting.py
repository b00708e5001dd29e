"""Weeks of commuting on the crossing, with rain and incidents: the least that a model can be trained on."""

from datetime import datetime, timedelta
from functools import lru_cache
from random import Random

from tests.support.tables import Row, readings, times
from tests.support.traffic import CROSSING, CROSSING_IDS

FIRST_DATE = "2024-05-01"
QUICK_TRAINING = "[matching]\nthreshold_days = 2\n[training]\nexamples = 3000\n"


def commuting_kmh(name: str, time: datetime) -> float:
    """Return a speed with a level for each day, noise, and on working days an evening queue of varying depth."""
    level, depth = _level_and_depth(f"{name[0]} {time.date()}")
    depth *= time.weekday() < 5
    queue = max(1 - abs(time.hour + time.minute / 60 - 17) / 2, 0)
    return round(level - depth * queue + _noise(f"{name} {time}"), 1)


@lru_cache(maxsize=1000)
def _level_and_depth(seed: str) -> tuple[float, float]:
    day = Random(seed)
    return day.uniform(95, 110), day.uniform(30, 70)


@lru_cache(maxsize=50_000)
def _noise(seed: str) -> float:
    return Random(seed).uniform(-3, 3)


def commuting(until: str) -> dict[str, list[Row]]:
    """Return the crossing's tables up to a time.

    A1's loops report every five minutes, and B2's every fifteen.
    """
    hours = times(FIRST_DATE, until, 60)
    measures = {
        "speed_kmh": commuting_kmh,
        "occupancy_pct": lambda name, time: round(1000 / commuting_kmh(name, time), 1),
        "flow": lambda _, time: 50 + 5 * time.hour,
    }
    return CROSSING | {
        "readings": readings(CROSSING_IDS[:4], times(FIRST_DATE, until), **measures)
        + readings(CROSSING_IDS[4:], times(FIRST_DATE, until, 15), **measures),
        "weather": [
            {"time": time, "precipitation_mm": time.hour % 3 * (time.day % 4 == 0)} for time in hours
        ],
        "incidents": [incident(time + timedelta(minutes=12), 50) for time in hours[::3]],
    }


def incident(time: datetime, duration_min: float | None) -> Row:
    return {"time": time, "duration_min": duration_min, "road": "A1", "direction": "N", "position_km": 4}
