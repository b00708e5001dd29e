"""The data that the page's operations view needs beyond the API's scores and status."""

from collections import Counter
from datetime import date, timedelta
from typing import Any

from fastapi import APIRouter

from dashboard.request_parameters import CurrentView
from sections.clock import date_of, slot_of
from storage.database.tables.summaries import load_health, load_recent_cycles

router = APIRouter()
_CYCLES_SHOWN, _DETECTORS_SHOWN = 288, 50
_MIN_GOOD_HEALTH = 0.9


@router.get("/operations")
def operations(moment: CurrentView) -> dict[str, Any]:
    """Return the detectors' health and the recent cycles.

    Health is that of the last whole date, since the rest of today would count as missing.
    """
    until = moment.status().data_until
    today = date.max if until is None else date_of(int(moment.clock.day(slot_of(until))))
    day, detectors = load_health(moment.connection, today)
    if day is None and until is not None:
        day, detectors = load_health(moment.connection, today + timedelta(days=1))
    unhealthy = [each for each in detectors if each["health"] < _MIN_GOOD_HEALTH]
    faults = Counter(each["fault"] or "gaps" for each in unhealthy)
    return {
        "health": {
            "date": day,
            "detectors": len(detectors),
            "sound_from": _MIN_GOOD_HEALTH,
            "faults": faults,
            "worst": unhealthy[:_DETECTORS_SHOWN],
        },
        "cycles": load_recent_cycles(moment.connection, _CYCLES_SHOWN),
    }
