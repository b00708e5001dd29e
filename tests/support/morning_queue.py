"""A week on one road, simple enough that every measure can be worked by hand.

Five loops, 2 km apart, each cover 2 km and count 100 vehicles in five minutes at 120 km/h: a minute for each.
On weekdays from 07:00 to 08:00, b and c run at 30 km/h, which costs 3 minutes each. Once, from Wednesday 23:30
to 00:30, e runs at 20 km/h, which costs 5 minutes. On Sunday, a is silent from 02:00 to 05:00.
"""

from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

from tests.support.commands import Roadcast
from tests.support.tables import detector, readings, times
from tests.support.traffic import load

ZONE = "Asia/Taipei"
MARKUP = "<b>Mill</b> & Lane"
LOOPS = [
    detector(
        name, 2 * place, length_km=2, latitude=24 + place / 50, longitude=121, name=MARKUP * (name == "c")
    )
    | {"local_section": "road", "global_section": "all"}
    for place, name in enumerate("abcde")
]
ROUTES = [{"route_id": "through", "from_detector": "a", "to_detector": "e"}]


def at(day: int, time: str) -> datetime:
    """Return a local time in May 2024, whose 6th is a Monday."""
    return datetime.fromisoformat(f"2024-05-{day:02} {time}").replace(tzinfo=ZoneInfo(ZONE))


def speed_kmh(name: str, time: datetime) -> int:
    if name in "bc" and time.hour == 7 and time.weekday() < 5:
        return 30
    return 20 if name == "e" and at(8, "23:30") <= time < at(9, "00:30") else 120


def load_week(roadcast: Roadcast, folder: Path) -> None:
    """Store Saturday the 4th to Friday the 10th, without running `daily`."""
    rows = readings("abcde", times("2024-05-04", "2024-05-11", zone=ZONE), speed_kmh=speed_kmh, flow=100)
    sent = [
        row for row in rows if row["detector_id"] != "a" or not at(5, "02:00") <= row["time"] < at(5, "05:00")
    ]
    load(roadcast, folder, ZONE, detectors=LOOPS, routes=ROUTES, readings=sent)
