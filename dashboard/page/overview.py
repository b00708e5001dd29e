"""What the page loads first: the status, the network, and a cycle's speeds."""

import base64
import gzip
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from fastapi import APIRouter, Request, Response
from pydantic_core import to_json

from dashboard.compressed import compressed_reply
from dashboard.data_source import DatabaseView
from dashboard.guards import SAME_NETWORK
from dashboard.page.colour_scales import SCALES
from dashboard.page.network_drawing import network_drawing
from dashboard.page.queues_view import window_of
from dashboard.request_parameters import CurrentView, RequestedIssue
from dashboard.status import status_reply
from sections.arrays import Floats
from sections.demo_network import is_demo
from sections.measures import CONGESTED_KMH
from storage.database.tables.live.feeds import load_credits
from storage.database.tables.live.page_cycles import load_speed_details
from storage.database.tables.live.page_events import events_version
from storage.database.tables.network import load_routes
from storage.database.tables.od_forecasts import find_published_od_cycle
from storage.database.tables.outlook.reading import outlook_version
from storage.database.tables.published import (
    PublishedCycle,
    find_published_cycle,
    load_congestion_probabilities,
    load_speeds,
    load_usual_speeds,
)

router = APIRouter()
_DRIVING_ON_THE_LEFT = "AU BD CY GB HK ID IE IN JP KE LK MO MT MY NZ PK SG TH TZ UG ZA"


@router.get("/state")
def state(moment: CurrentView, request: Request) -> dict[str, Any]:
    """Return the status and the versions of the data. The page polls this, and fetches the rest when it changes."""
    issue, outlook = find_published_cycle(moment.connection), outlook_version(moment.connection)
    return {
        "status": status_reply(moment.status()),
        "page": request.app.state.page_version,
        "tiles": request.app.state.tiles,
        "network": moment.network.version,
        "issue": issue,
        "events": issue and events_version(moment.connection, *window_of(moment, issue)),
        "outlook": None if outlook is None else str(outlook),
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
        return gzip_json(
            **network_drawing(moment.network),
            version=moment.network.version,
            routes=load_routes(moment.connection),
            keeps_left=country in _DRIVING_ON_THE_LEFT.split(),
            is_demo=is_demo(moment.store.timezone, moment.network.detectors),
            scales={name: list(scale.items()) for name, scale in SCALES.items()},
            congested_kmh=CONGESTED_KMH,
        )

    return moment.source.cached("drawing", (moment.network.version, moment.store), make)


@router.get("/speeds", dependencies=[SAME_NETWORK])
def speeds(moment: CurrentView, issue: RequestedIssue, request: Request) -> Response:
    """Return a cycle's speeds as bytes of (3, detector, step): the forecast, p10 and p90."""
    stored, indices = moment.network, range(len(moment.network.detectors))

    def make() -> bytes:
        details = load_speed_details(moment.connection, stored, issue.issued_at, indices)
        return gzip_json(
            issued_at=issue.issued_at,
            speeds=base64_bytes(load_speeds(moment.connection, stored, issue, indices)),
            free_flow=base64_bytes(details.free_flow_kmh),
            modelled=details.modelled,
            has_usual=details.has_usual,
            has_congestion=details.has_congestion,
        )

    return compressed_reply(request, cached_for_cycle(moment, issue, "speeds", make))


@router.get("/comparisons", dependencies=[SAME_NETWORK])
def comparisons(moment: CurrentView, issue: RequestedIssue, request: Request) -> Response:
    """Return a cycle's usual speeds, and one more than its percent chance of congestion, as bytes of (detector, step).

    The first view is drawn without them.
    """
    stored, indices = moment.network, range(len(moment.network.detectors))

    def make() -> bytes:
        congestion = load_congestion_probabilities(moment.connection, stored, issue, indices)
        return gzip_json(
            usual=base64_bytes(load_usual_speeds(moment.connection, stored, issue, indices)),
            congestion=base64_bytes(1 + 100 * congestion),
        )

    return compressed_reply(request, cached_for_cycle(moment, issue, "comparisons", make))


def cached_for_cycle(
    moment: DatabaseView,
    issue: PublishedCycle,
    name: str,
    make: Callable[[], bytes],
    version: Hashable = None,
) -> bytes:
    """Cache a reply about a cycle. Replays have an entry of their own, so that they never evict the newest cycle."""
    entry = name if issue == find_published_cycle(moment.connection) else f"replayed {name}"
    return moment.source.cached(entry, (issue, moment.network.version, version), make)


def base64_bytes(values: Floats) -> str:
    """Encode values as whole numbers from 1 to 255, with 0 for NaN. A standstill so stays apart from no value."""
    return base64.b64encode(np.nan_to_num(np.rint(values).clip(1, 255)).astype(np.uint8).tobytes()).decode()


def gzip_json(**fields: Any) -> bytes:
    return gzip.compress(to_json(fields), 1, mtime=0)
