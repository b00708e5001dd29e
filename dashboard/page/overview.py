"""What the page loads first: the status, the network, and all its speeds."""

import base64
import gzip
from typing import Any

import numpy as np
from fastapi import APIRouter, Request, Response
from pydantic_core import to_json

from dashboard.charts import SPEED_SCALE
from dashboard.compressed import compressed_reply
from dashboard.data_source import DatabaseView
from dashboard.guards import SAME_NETWORK
from dashboard.page.network_drawing import network_drawing
from dashboard.request_parameters import CurrentView
from dashboard.status import status_reply
from sections.measures import CONGESTED_KMH
from sections.simulation.demo import is_demo
from storage.database.tables.live.feeds import load_credits
from storage.database.tables.network import load_routes
from storage.database.tables.od_forecasts import find_published_od_cycle
from storage.database.tables.published import find_published_cycle, load_bottlenecks, load_speeds

router = APIRouter()
_DRIVING_ON_THE_LEFT = "AU BD CY GB HK ID IE IN JP KE LK MO MT MY NZ PK SG TH TZ UG ZA"


@router.get("/state")
def state(moment: CurrentView) -> dict[str, Any]:
    """Return the status and the versions of the data. The page polls this, and fetches the rest when it changes."""
    return {
        "status": status_reply(moment.status()),
        "network": moment.network.version,
        "issue": find_published_cycle(moment.connection),
        "demand": find_published_od_cycle(moment.connection),
        "credits": load_credits(moment.connection),
    }


@router.get("/network")
def network(moment: CurrentView, request: Request) -> Response:
    return compressed_reply(request, gzipped_network(moment))


def gzipped_network(moment: DatabaseView) -> bytes:
    """Return the network's drawing and routes as gzipped JSON, cached until the network changes."""

    def make() -> bytes:
        country = (moment.store.country or "").split("-")[0]
        return _gzip_json(
            **network_drawing(moment.network),
            version=moment.network.version,
            routes=load_routes(moment.connection),
            keeps_left=country in _DRIVING_ON_THE_LEFT.split(),
            is_demo=is_demo(moment.store.timezone, moment.network.detectors),
            scale=list(SPEED_SCALE.items()),
            congested_kmh=CONGESTED_KMH,
        )

    return moment.source.cached("drawing", (moment.network.version, moment.store), make)


@router.get("/speeds", dependencies=[SAME_NETWORK])
def speeds(moment: CurrentView, request: Request) -> Response:
    """Return the newest cycle's speeds and bottlenecks.

    The speeds are base64 bytes of (3, detector, step): the forecast, p10 and p90 in whole km/h, with 0 for
    none.
    """
    issue, stored = moment.issue(), moment.network

    def make() -> bytes:
        found = load_speeds(moment.connection, stored, issue, range(len(stored.detectors)))
        return _gzip_json(
            issued_at=issue.issued_at,
            speeds=base64.b64encode(np.nan_to_num(np.rint(found)).astype(np.uint8).tobytes()).decode(),
            bottlenecks=load_bottlenecks(moment.connection, issue),
        )

    return compressed_reply(request, moment.source.cached("speeds", (issue, stored.version), make))


def _gzip_json(**fields: Any) -> bytes:
    return gzip.compress(to_json(fields), 1)
