"""The DYNA filter: entries and destination shares are forecast apart, and multiplied.

Each is its profile, smoothed from date to date, less today's smoothed deviation from it.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import product

import numpy as np

from demand.forecasting.contract import DemandForecast
from demand.forecasting.history import DemandHistory
from sections.arrays import Floats, Ints

_DATES, _DATES_FITTED, _ORIGINS_FITTED = 20, 12, 20
_GAINS, _MEMORIES = (0.3, 0.0, 0.1, 0.6, 1.0), (0.8, 0.0, 0.3, 0.6, 0.9)
"""The first of each holds where there is nothing to fit on."""


def dyna(history: DemandHistory) -> DemandForecast:
    window = len(history.window)
    days = np.append(history.dates.of_type_or_all(history.day_type)[-_DATES:], history.today)
    periods = history.same_time(days, np.append(history.window, history.horizon))
    entries = history.zone_totals(periods)[:, :, 0]
    busiest = np.argsort(-np.nansum(entries, axis=(0, 1)), kind="stable")[:_ORIGINS_FITTED]
    sample = np.array([_shares(history, own)[:, busiest] for own in periods[:-1]])
    of_entries = fit(entries[:-1], window, np.ones_like(entries[:-1]))
    of_shares = fit(sample, window, entries[:-1, :, busiest, None])
    *_, coming = filtered(entries, window, *of_entries)
    shares = _last(filtered((_shares(history, own) for own in periods), window, *of_shares))
    shares = np.nan_to_num(shares)
    trips = coming[:, :, None] * shares / np.maximum(shares.sum(axis=2, keepdims=True), 1e-9)
    factors = "gain {:g} and memory {:g} for entries; {:g} and {:g} for shares".format(
        *of_entries, *of_shares
    )
    return DemandForecast(trips.astype(np.float32), notes=(factors,))


def filtered(dates: Iterable[Floats], window: int, gain: float, memory: float) -> Iterator[Floats]:
    """For each date's (interval, ...) observations, the forecast of all after its first `window` intervals.

    It comes from earlier dates and that window. NaN is not observed, and changes nothing.

    >>> *_, today = filtered(np.array([[10, 20], [30, 40], [16, np.nan]]), 1, gain=0.5, memory=0.75)
    >>> today.tolist()  # the profile is 15 and 25, and half of today's excess of 1 is carried on
    [25.5]
    """
    profile = None
    for observed in dates:
        profile = np.full_like(observed, np.nan) if profile is None else profile
        deviation = np.zeros_like(observed[0])
        for gap in profile[:window] - observed[:window]:
            deviation = np.where(np.isnan(gap), deviation, gain * gap + (1 - gain) * deviation)
        yield np.maximum(profile[window:] - deviation, 0)
        blended = memory * profile + (1 - memory) * observed
        profile = np.where(np.isnan(blended), np.fmax(profile, observed), blended)


def fit(dates: Floats, window: int, weights: Floats) -> tuple[float, float]:
    """The gain and memory that would have erred least on the latest of (date, interval, ...)."""

    def error(factors: tuple[float, float]) -> float:
        gaps = np.array(list(filtered(dates, window, *factors))) - dates[:, window:]
        return float(np.nansum((weights[:, window:] * abs(gaps))[-_DATES_FITTED:]))

    return min(product(_GAINS, _MEMORIES), key=error) if len(dates) > 2 else (_GAINS[0], _MEMORIES[0])


def _shares(history: DemandHistory, periods: Ints) -> Floats:
    """(interval, origin, destination), NaN for an origin without trips."""
    trips = history.mean(periods[None])
    with np.errstate(invalid="ignore"):
        return np.asarray(trips / trips.sum(axis=2, keepdims=True))


def _last(forecasts: Iterator[Floats]) -> Floats:
    """Without holding all the others."""
    return deque(forecasts, maxlen=1)[0]
