"""Running an O-D method, and making its forecast whole."""

from dataclasses import replace

import numpy as np

from demand.estimation.live_counts import LiveCounts
from demand.estimation.live_forecast import forecast_from_counts
from demand.forecasting.contract import STALE_NOTE, DemandForecast
from demand.forecasting.history import DemandHistory
from demand.forecasting.od_weekly import weekly
from demand.forecasting.registry import COUNT_METHODS, DEMAND_METHODS
from sections.arrays import Floats
from sections.history.date_list import PROFILE_DATES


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
