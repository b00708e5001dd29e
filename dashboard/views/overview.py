"""The views of the whole network, and of its quality and operations."""

import base64
import gzip
from collections import Counter
from datetime import date, timedelta
from typing import Any

import numpy as np
from fastapi import APIRouter, Request, Response
from pydantic_core import to_json

from dashboard.api.operations import status
from dashboard.charts import SPEED_SCALE
from dashboard.compressed import compressed_reply
from dashboard.requests import SAME_NETWORK, Now
from dashboard.views.drawing import drawing
from sections.clock import date_of, slot_of
from sections.measures import CONGESTED_KMH
from storage.tables.network import load_routes
from storage.tables.od_published import find_od_issue
from storage.tables.published import find_issue, load_bottlenecks, load_speeds
from storage.tables.quality import load_health, load_recent_cycles

router = APIRouter()
_DRIVING_ON_THE_LEFT = "AU BD CY GB HK ID IE IN JP KE LK MO MT MY NZ PK SG TH TZ UG ZA"
_CYCLES_SHOWN, _DETECTORS_SHOWN = 288, 50
_SOUND_HEALTH = 0.9


@router.get("/state")
def state(moment: Now) -> dict[str, Any]:
    """Polled; the rest is fetched again when this changes."""
    return {
        "status": status(moment),
        "network": moment.network.version,
        "issue": find_issue(moment.connection),
        "demand": find_od_issue(moment.connection),
    }


@router.get("/network")
def network(moment: Now, request: Request) -> Response:
    def make() -> bytes:
        country = (moment.store.country or "").split("-")[0]
        return _packed(
            **drawing(moment.network),
            version=moment.network.version,
            routes=load_routes(moment.connection),
            keeps_left=country in _DRIVING_ON_THE_LEFT.split(),
            scale=list(SPEED_SCALE.items()),
            congested_kmh=CONGESTED_KMH,
        )

    return compressed_reply(
        request, moment.source.kept("drawing", (moment.network.version, moment.store), make)
    )


@router.get("/speeds", dependencies=[SAME_NETWORK])
def speeds(moment: Now, request: Request) -> Response:
    """Bytes of (3, detector, step): the forecast, p10 and p90 in whole km/h, and 0 for none."""
    issue, stored = moment.issue(), moment.network

    def make() -> bytes:
        found = load_speeds(moment.connection, stored, issue, range(len(stored.detectors)))
        return _packed(
            issued_at=issue.issued_at,
            speeds=base64.b64encode(np.nan_to_num(np.rint(found)).astype(np.uint8).tobytes()).decode(),
            bottlenecks=load_bottlenecks(moment.connection, issue),
        )

    return compressed_reply(request, moment.source.kept("speeds", (issue, stored.version), make))


@router.get("/operations")
def operations(moment: Now) -> dict[str, Any]:
    """Health is of the last whole date, since the rest of today would count as missing."""
    until = moment.status().data_until
    today = date.max if until is None else date_of(int(moment.clock.day(slot_of(until))))
    day, detectors = load_health(moment.connection, today)
    if day is None and until is not None:
        day, detectors = load_health(moment.connection, today + timedelta(days=1))
    unsound = [each for each in detectors if each["fault"] or each["health"] < _SOUND_HEALTH]
    faults = Counter(each["fault"] or "gaps" for each in unsound)
    return {
        "health": {
            "date": day,
            "detectors": len(detectors),
            "faults": faults,
            "worst": unsound[:_DETECTORS_SHOWN],
        },
        "cycles": load_recent_cycles(moment.connection, _CYCLES_SHOWN),
    }


def _packed(**fields: Any) -> bytes:
    return gzip.compress(to_json(fields), 1)
