"""The O-D methods by name."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from demand.estimation.live_counts import CountMethod, LiveCounts, forecast_from_counts
from demand.estimation.od_kalman import kalman_change
from demand.estimation.od_neural import neural_change
from demand.forecasting.contract import STALE_NOTE, DemandForecast
from demand.forecasting.history import DemandHistory
from demand.forecasting.od_analog import analog
from demand.forecasting.od_dyna import dyna
from demand.forecasting.od_knn import multilevel, point, single
from demand.forecasting.od_patterns import patterns
from demand.forecasting.od_weekly import weekly
from sections.arrays import Floats
from sections.errors import InputError
from sections.history.date_list import PROFILE_DATES

DemandMethod = Callable[[DemandHistory], DemandForecast]
DEMAND_METHODS: dict[str, DemandMethod] = {
    "od-analog": analog,
    "od-single": single,
    "od-multilevel": multilevel,
    "od-point": point,
    "od-patterns": patterns,
    "od-dyna": dyna,
    "od-weekly": weekly,
}
COUNT_METHODS: dict[str, CountMethod] = {
    "od-kalman": lambda today: kalman_change(today.window, today.parameters),
    "od-neural": lambda today: neural_change(today.usual_day, today.window, today.parameters),
}
"""These need the detectors' live counts, and none of today's demand."""


def demand_method_named(name: str) -> DemandMethod | CountMethod:
    methods: dict[str, DemandMethod | CountMethod] = {**DEMAND_METHODS, **COUNT_METHODS}
    if name not in methods:
        raise InputError(f'There is no O-D method "{name}". Choose from: {", ".join(methods)}.')
    return methods[name]


# MERGED: Running an O-D method, and making its forecast whole.


def forecast_demand(history: DemandHistory, method: str, live: LiveCounts | None = None) -> DemandForecast:
    """Steps that the method leaves open are filled from the profile, and the notes say so.

    `live` is for the methods that use counts, and only for them.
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
    return replace(forecast, trips=_filled(history, trips), ranges=ranges, notes=tuple(notes))


def usual_demand(history: DemandHistory) -> Floats:
    """What a forecast is held against: the mean of that weekday and time."""
    return _filled(history, weekly(history).trips)


def _filled(history: DemandHistory, trips: Floats) -> Floats:
    """From recent dates of today's type; failing that of any type; failing that, the newest matrix."""
    dates = history.dates
    for days in (dates.of_type(history.day_type), dates.day):
        steps = np.flatnonzero(np.isnan(trips[:, 0, 0]))
        trips[steps] = history.mean(history.same_time(days[-PROFILE_DATES:], steps))
    if (lacking := np.isnan(trips[:, 0, 0])).any():
        end = history.known_until()
        trips[lacking] = 0 if end is None else history.summed(np.array([end - 1]))
    return trips
