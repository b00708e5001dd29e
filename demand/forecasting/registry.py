"""The O-D methods by name, and `forecast_demand`, which runs a method and fills the steps that it leaves open.

`contract.py` states what a method must do.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from demand.estimation.live_counts import CountMethod, LiveCounts, forecast_from_counts
from demand.estimation.od_kalman import kalman_change
from demand.estimation.od_neural import neural_change
from demand.forecasting.contract import STALE_NOTE, DemandForecast
from demand.forecasting.history import DemandHistory
from demand.forecasting.od_analog import forecast_analog
from demand.forecasting.od_dyna import forecast_dyna
from demand.forecasting.od_knn import forecast_multilevel, forecast_point, forecast_single
from demand.forecasting.od_patterns import forecast_patterns
from demand.forecasting.od_weekly import forecast_weekly
from sections.arrays import Floats
from sections.errors import InputError
from sections.history.date_list import PROFILE_DATES

DemandMethod = Callable[[DemandHistory], DemandForecast]
DEMAND_METHODS: dict[str, DemandMethod] = {
    "od-analog": forecast_analog,
    "od-single": forecast_single,
    "od-multilevel": forecast_multilevel,
    "od-point": forecast_point,
    "od-patterns": forecast_patterns,
    "od-dyna": forecast_dyna,
    "od-weekly": forecast_weekly,
}
COUNT_METHODS: dict[str, CountMethod] = {
    "od-kalman": lambda today: kalman_change(today.window, today.parameters),
    "od-neural": lambda today: neural_change(today.usual_day, today.window, today.parameters),
}
"""The methods that need the detectors' live counts, and none of today's demand."""


def forecast_demand(history: DemandHistory, method: str, live: LiveCounts | None = None) -> DemandForecast:
    """Run a method, and fill the steps that it leaves open from the historical profile, with a note.

    `live` must be given for the methods that use counts, and only for those.
    """
    if live is None:
        forecast = DEMAND_METHODS[method](history)
    else:
        forecast = forecast_from_counts(history, live, COUNT_METHODS[method])
    trips, notes = forecast.trips, list(forecast.notes)
    if live is None and not len(history.known_window):
        notes.append(STALE_NOTE)
    if count := int(np.isnan(trips[:, 0, 0]).sum()):
        notes.append(f"the historical profile fills {count} steps that no matched date has")
    ranges = None if count else forecast.ranges
    return replace(forecast, trips=_fill_missing_steps(history, trips), ranges=ranges, notes=tuple(notes))


def demand_method_named(name: str) -> DemandMethod | CountMethod:
    """Return the method of this name, or raise InputError with the names to choose from."""
    methods: dict[str, DemandMethod | CountMethod] = {**DEMAND_METHODS, **COUNT_METHODS}
    if name not in methods:
        raise InputError(f'There is no O-D method "{name}". Choose from: {", ".join(methods)}.')
    return methods[name]


def usual_demand(history: DemandHistory) -> Floats:
    """Return the baseline that a forecast is shown against: the mean of the same weekday and time."""
    return _fill_missing_steps(history, forecast_weekly(history).trips)


def _fill_missing_steps(history: DemandHistory, trips: Floats) -> Floats:
    """Fill the NaN steps of `trips` in place, and return `trips`.

    The fallbacks, in order, are recent dates of today's type, recent dates of any type, and the newest
    matrix.
    """
    dates = history.dates
    for days in (dates.days_of_type(history.day_type), dates.day):
        steps = np.flatnonzero(np.isnan(trips[:, 0, 0]))
        trips[steps] = history.mean(history.same_time(days[-PROFILE_DATES:], steps))
    if (lacking := np.isnan(trips[:, 0, 0])).any():
        end = history.known_until()
        trips[lacking] = 0 if end is None else history.weighted_sum(np.array([end - 1]))
    return trips
