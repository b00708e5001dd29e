"""The data of the page's demand view."""

from typing import Any

import numpy as np
from fastapi import APIRouter

from dashboard.api.od_forecasts import RequestedOdIssue, TargetTimes, load_matrices
from dashboard.charts import json_numbers
from dashboard.request_parameters import CurrentView
from demand.periods import Periods
from sections.clock import slot_of
from storage.database.tables.demand_days import ESTIMATED, INGESTED, load_demand_days, load_interval

router = APIRouter()
_MAX_ZONES_DRAWN, _MIN_PAST_INTERVALS = 80, 7


@router.get("/demand")
def demand(moment: CurrentView, issue: RequestedOdIssue, times: TargetTimes) -> dict[str, Any]:
    """Return the matrix of the busiest zones, and the totals that were measured before the forecast."""
    zones, over_all = load_matrices(moment, issue, list(issue.target_times))
    drawn = np.sort(
        np.argsort(-(over_all.sum(axis=(0, 1)) + over_all.sum(axis=(0, 2))), kind="stable")[:_MAX_ZONES_DRAWN]
    )
    periods = Periods(moment.clock, issue.interval_min)
    now = periods.under_way(slot_of(issue.issued_at))
    past = np.arange(now - max(len(issue.target_times), _MIN_PAST_INTERVALS), now)
    day_and_index = [divmod(period, periods.per_day) for period in past[periods.exists(past)].tolist()]
    source = INGESTED if load_interval(moment.connection) == issue.interval_min else ESTIMATED
    days = load_demand_days(moment.connection, range(day_and_index[0][0], day_and_index[-1][0] + 1), source)
    return {
        "zones": [zones[index] for index in drawn],
        "all_zones": zones,
        "matrices": json_numbers(load_matrices(moment, issue, times)[1][:, drawn[:, None], drawn], 2),
        "past_times": [periods.time(day * periods.per_day + index) for day, index in day_and_index],
        "measured": json_numbers(
            [days[day].totals[index] if day in days else np.nan for day, index in day_and_index], 1
        ),
    }
