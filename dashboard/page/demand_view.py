"""The view of demand: the busiest zones' matrix, and the totals that were measured before the forecast."""

from typing import Any

import numpy as np
from fastapi import APIRouter

from dashboard.api.od_forecasts import OdAsked, Targets, matrices_of
from dashboard.charts import numbers
from dashboard.request_parameters import Now
from demand.periods import Periods
from sections.clock import slot_of
from storage.database.tables.demand_days import ESTIMATED, INGESTED, load_demand_days, load_interval

router = APIRouter()
_ZONES_DRAWN, _FEWEST_PAST = 80, 7


@router.get("/demand")
def demand(moment: Now, issue: OdAsked, times: Targets) -> dict[str, Any]:
    zones, over_all = matrices_of(moment, issue, list(issue.target_times))
    drawn = np.sort(
        np.argsort(-(over_all.sum(axis=(0, 1)) + over_all.sum(axis=(0, 2))), kind="stable")[:_ZONES_DRAWN]
    )
    periods = Periods(moment.clock, issue.interval_min)
    now = periods.under_way(slot_of(issue.issued_at))
    past = np.arange(now - max(len(issue.target_times), _FEWEST_PAST), now)
    places = [divmod(period, periods.per_day) for period in past[periods.exists(past)].tolist()]
    source = INGESTED if load_interval(moment.connection) == issue.interval_min else ESTIMATED
    days = load_demand_days(moment.connection, range(places[0][0], places[-1][0] + 1), source)
    return {
        "zones": [zones[index] for index in drawn],
        "all_zones": zones,
        "matrices": numbers(matrices_of(moment, issue, times)[1][:, drawn[:, None], drawn], 2),
        "past_times": [periods.time(day * periods.per_day + index) for day, index in places],
        "measured": numbers([days[day].totals[index] if day in days else np.nan for day, index in places], 1),
    }
