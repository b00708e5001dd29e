"""The data of the page's corridor and detector views: the last hours as measured, then the forecast."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from fastapi import APIRouter
from fastapi.responses import Response
from pydantic_core import to_json

from dashboard.api.forecasts import matches
from dashboard.charts import json_numbers
from dashboard.data_source import DatabaseView, NotFoundError
from dashboard.guards import SAME_NETWORK
from dashboard.request_parameters import CurrentView, Text
from sections.arrays import Floats
from sections.clock import HORIZON_SLOTS, SLOTS_PER_DAY, SLOTS_PER_HOUR, date_of, day_of
from sections.errors import RoadcastError
from sections.history.date_list import DAY_TYPES
from sections.history.readings import ReadingRequest
from sections.measures import SPEED
from sections.network.elements import Detector
from storage.arrays.stored_history import StoredHistory
from storage.database.tables.calendar import load_calendar
from storage.database.tables.published import load_bottlenecks, load_speeds
from storage.database.tables.stored_days import NO_VERSIONS, load_groups, load_versions
from storage.database.tables.summaries import load_recent_dates_of_type

log = logging.getLogger(__name__)
router = APIRouter()
_PAST_SLOTS = 3 * SLOTS_PER_HOUR
_USUAL_DATES, _MATCHES_DRAWN = 8, 5


@router.get("/corridor", dependencies=[SAME_NETWORK])
def corridor(moment: CurrentView, road: Text, direction: Text) -> Response:
    """Return one carriageway's measured and forecast speeds, and its bottlenecks."""
    issue, network = moment.issue(), moment.network
    if (road, direction) not in network.detector_order.carriageways:
        raise NotFoundError(f'There is no carriageway "{road} {direction}".')
    indices = network.detector_order.detectors[network.detector_order.members_of((road, direction))].tolist()
    detectors = [network.detectors[index] for index in indices]
    measured, problem = _try_read_speeds(moment, detectors, [issue.slot - _PAST_SLOTS], _PAST_SLOTS)
    found = load_bottlenecks(moment.connection, issue)
    return _reply(
        issued_at=issue.issued_at,
        past_steps=_PAST_SLOTS,
        detectors=indices,
        speeds=json_numbers(
            np.hstack([measured[0], load_speeds(moment.connection, network, issue, indices)[0]]), 1
        ),
        bottlenecks=[each for each in found if (each["road"], each["direction"]) == (road, direction)],
        problem=problem,
    )


@router.get("/detector")
def detector(moment: CurrentView, detector_id: Text) -> Response:
    """Return one detector's measured, forecast and usual speeds, and those of its matched dates."""
    issue, selected, clock = moment.issue(), moment.detector(detector_id), moment.clock
    today, slot_of_day = divmod(int(clock.wall_slots(issue.slot)), SLOTS_PER_DAY)
    day_type = DAY_TYPES[int(load_calendar(moment.connection).day_types(today))]
    similar_dates = load_recent_dates_of_type(
        moment.connection, str(selected.global_section), day_type, date_of(today), _USUAL_DATES
    )
    matched = matches(moment, issue, detector_id)
    drawn = sorted(matched["matches"], key=lambda match: -match["weight"])[:_MATCHES_DRAWN]
    days = [day_of(each) for each in (*similar_dates, *(match["matched_date"] for match in drawn))]
    starts = np.append(issue.slot, clock.slot(days, slot_of_day)) - _PAST_SLOTS
    measured, problem = _try_read_speeds(moment, [selected], starts.tolist(), _PAST_SLOTS + HORIZON_SLOTS)
    so_far, usual, past = np.split(measured[:, 0], [1, 1 + len(similar_dates)])
    for match, speeds in zip(drawn, past, strict=True):
        match["speeds"] = json_numbers(speeds, 1)
    forecast = load_speeds(moment.connection, moment.network, issue, [moment.network.indices[detector_id]])
    return _reply(
        **matched,
        past_steps=_PAST_SLOTS,
        measured=json_numbers(so_far[0], 1),
        forecast=json_numbers(forecast[:, 0], 1),
        usual=json_numbers(_nanmedian(usual), 1) if similar_dates else [],
        usual_dates=len(similar_dates),
        day_type=day_type,
        problem=problem,
    )


def _try_read_speeds(
    moment: DatabaseView, detectors: Sequence[Detector], starts: Sequence[int], length: int
) -> tuple[Floats, str | None]:
    """Return the measured speeds and None or, if the store cannot be read, NaN and a message for the page.

    The forecast is worth showing even without the measured speeds.
    """
    try:
        return _read_speeds(moment, detectors, starts, length), None
    except (RoadcastError, OSError) as error:
        log.warning("The dashboard cannot read the store: %s", error, extra={"event": "store_unread"})
        nothing = np.full((len(starts), len(detectors), length), np.nan, np.float32)
        return (
            nothing,
            "The measured speeds cannot be read from the store just now. The server's log has the cause.",
        )


def _nanmedian(dates: Floats) -> Floats:
    """Return the median over the first axis, ignoring NaN, without NumPy's warning where all values are NaN."""
    ordered, known = np.sort(dates, axis=0), (~np.isnan(dates)).sum(axis=0)
    return np.asarray(
        np.take_along_axis(ordered, np.array([(known - 1) // 2, known // 2]), axis=0).mean(axis=0)
    )


def _reply(**fields: Any) -> Response:
    return Response(to_json(fields, inf_nan_mode="null"), media_type="application/json")


def _read_speeds(
    moment: DatabaseView, detectors: Sequence[Detector], starts: Sequence[int], length: int
) -> Floats:
    """Read `length` slots of speeds from each start, as (start, detector, slot), with NaN where there is no
    reading.
    """
    groups, versions = load_groups(moment.connection), load_versions(moment.connection)
    positions_by_section = defaultdict(list)
    for position, detector in enumerate(detectors):
        positions_by_section[str(detector.global_section)].append(position)
    speeds = np.full((len(starts), len(detectors), length), np.nan, np.float32)
    for section_id, positions in positions_by_section.items():
        ids = tuple(detectors[position].detector_id for position in positions)
        group, days = groups.get(section_id), versions.get(section_id, NO_VERSIONS)
        stored = StoredHistory(moment.source.store_url, moment.clock, ids, group, days)
        for index, start in enumerate(starts):
            readings = stored.read(
                ReadingRequest(SPEED, np.arange(len(ids))), start - SLOTS_PER_HOUR, start + length
            )
            speeds[index, positions] = readings.read([start], length)[0].T
    return speeds
