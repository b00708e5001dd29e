"""The page's data that needs the Zarr store: what was measured around a cycle, beside its forecast."""

from collections.abc import Callable
from typing import Any

import numpy as np
from fastapi import APIRouter, Request
from fastapi.responses import Response
from pydantic_core import to_json

from dashboard.api.forecasts import matches
from dashboard.charts import json_numbers
from dashboard.compressed import compressed_reply
from dashboard.data_source import DatabaseView, NotFoundError
from dashboard.guards import SAME_NETWORK
from dashboard.page.overview import base64_bytes, cached_for_cycle, gzip_json
from dashboard.page.stored_readings import PAST_SLOTS, WindowReader
from dashboard.request_parameters import CurrentView, RequestedIssue, Text
from sections.arrays import Floats
from sections.clock import HORIZON_SLOTS, date_of
from sections.measures import FLOW
from storage.database.tables.live.page_cycles import load_speed_details, readings_version
from storage.database.tables.published import (
    PublishedCycle,
    load_congestion_probabilities,
    load_forecast_arrays,
    load_speeds,
)

router = APIRouter()
_MATCHES_DRAWN = 5


class _UnreadError(Exception):
    """The store could not be read, so there is nothing to cache."""


@router.get("/measured", dependencies=[SAME_NETWORK])
def measured(moment: CurrentView, issue: RequestedIssue, request: Request) -> Response:
    """Return the whole network's measured speeds in a cycle's window."""
    return compressed_reply(request, _whole_network(moment, issue, "measured", WindowReader.measured))


@router.get("/usual", dependencies=[SAME_NETWORK])
def usual(moment: CurrentView, issue: RequestedIssue, request: Request) -> Response:
    """Return the whole network's usual speeds in a cycle's window. This reads several dates, so it is slow."""
    return compressed_reply(request, _whole_network(moment, issue, "usual", WindowReader.usual))


def _whole_network(
    moment: DatabaseView, issue: PublishedCycle, name: str, read: Callable[[WindowReader], Floats]
) -> bytes:
    """Return gzipped JSON whose `speeds` are bytes of (detector, slot), cached until the readings change."""

    def make() -> bytes:
        reader = WindowReader(moment, issue, range(len(moment.network.detectors)))
        speeds = read(reader)
        if reader.problem:
            raise _UnreadError(reader.problem)
        return gzip_json(speeds=base64_bytes(speeds))

    days = moment.clock.day([issue.slot - PAST_SLOTS, issue.slot + HORIZON_SLOTS]).tolist()
    version = readings_version(moment.connection, *map(date_of, days))
    try:
        return cached_for_cycle(moment, issue, name, make, version)
    except _UnreadError as error:
        return gzip_json(problem=str(error))


@router.get("/corridor", dependencies=[SAME_NETWORK])
def corridor(
    moment: CurrentView, issue: RequestedIssue, road: Text, direction: Text, with_usual: bool = False
) -> Response:
    """Return one carriageway's measured and forecast speeds, and what to compare them with."""
    network, connection = moment.network, moment.connection
    if (road, direction) not in network.detector_order.carriageways:
        raise NotFoundError(f'There is no carriageway "{road} {direction}".')
    indices = network.detector_order.detectors[network.detector_order.members_of((road, direction))].tolist()
    reader = WindowReader(moment, issue, indices)
    details = load_speed_details(connection, network, issue.issued_at, indices)
    congestion = load_congestion_probabilities(connection, network, issue, indices)
    return _reply(
        issued_at=issue.issued_at,
        measured=json_numbers(reader.measured(), 1),
        forecast=json_numbers(load_speeds(connection, network, issue, indices)[0], 1),
        usual=json_numbers(reader.usual(), 1) if with_usual else None,
        congestion=json_numbers(congestion, 2) if details.has_congestion else None,
        free_flow=json_numbers(details.free_flow_kmh, 1),
        modelled=details.modelled,
        problem=reader.problem,
    )


@router.get("/detector")
def detector(moment: CurrentView, issue: RequestedIssue, detector_id: Text) -> Response:
    """Return one detector's measured, forecast and usual speeds, those of its matched dates, and its flows."""
    matched = matches(moment, issue, detector_id)
    network, connection, indices = moment.network, moment.connection, [moment.network.indices[detector_id]]
    reader = WindowReader(moment, issue, indices)
    for match in sorted(matched["matches"], key=lambda match: -match["weight"])[:_MATCHES_DRAWN]:
        match["speeds"] = json_numbers(reader.on_date(match["matched_date"])[0], 1)
    return _reply(
        **matched,
        measured=json_numbers(reader.measured()[0], 1),
        forecast=json_numbers(load_speeds(connection, network, issue, indices)[:, 0], 1),
        usual=json_numbers(reader.usual()[0], 1),
        congestion=json_numbers(load_congestion_probabilities(connection, network, issue, indices)[0], 2),
        modelled=load_speed_details(connection, network, issue.issued_at, indices).modelled.get(0),
        measured_flow=json_numbers(reader.measured(FLOW)[0], 1),
        forecast_flow=json_numbers(_forecast_flow(moment, issue, detector_id), 1),
        day_type=reader.day_type,
        problem=reader.problem,
    )


def _forecast_flow(moment: DatabaseView, issue: PublishedCycle, detector_id: str) -> Floats:
    """Return a detector's forecast, p10 and p90 flows as (3, step), with NaN where there are none."""
    flows = load_forecast_arrays(moment.connection, "flows", issue, moment.store.timezone, [detector_id])
    return np.hstack(list(flows.values())).T


def _reply(**fields: Any) -> Response:
    return Response(to_json(fields, inf_nan_mode="null"), media_type="application/json")
