"""`od-dyna`: the filter of the EU's DYNA project, which forecasts entries and destination shares apart.

Each is its historical profile, smoothed from date to date, less today's smoothed deviation from that
profile. The forecast is their product. The source is section 2.2.1 of the thesis chapter "Traffic demand
estimation in real-time applications". Roadcast also clips at zero, renormalises the shares, and fits the
four factors.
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
"""The smoothing factors to try: within a date, and between dates. The first of each is the default."""


def forecast_dyna(history: DemandHistory) -> DemandForecast:
    """Forecast each origin's entries and its destinations' shares, and multiply the two."""
    window = len(history.window)
    days = np.append(history.dates.days_of_type_or_all(history.day_type)[-_DATES:], history.today)
    periods = history.same_time(days, np.append(history.window, history.horizon))
    entries = history.zone_totals(periods)[:, :, 0]
    busiest = np.argsort(-np.nansum(entries, axis=(0, 1)), kind="stable")[:_ORIGINS_FITTED]
    sample = np.array([_destination_shares(history, own)[:, busiest] for own in periods[:-1]])
    entry_factors = fit_factors(entries[:-1], window, np.ones_like(entries[:-1]))
    share_factors = fit_factors(sample, window, entries[:-1, :, busiest, None])
    *_, coming = run_filter(entries, window, *entry_factors)
    shares = _last(run_filter((_destination_shares(history, own) for own in periods), window, *share_factors))
    shares = np.nan_to_num(shares)
    trips = coming[:, :, None] * shares / np.maximum(shares.sum(axis=2, keepdims=True), 1e-9)
    factors = "gain {:g} and memory {:g} for entries; {:g} and {:g} for shares".format(
        *entry_factors, *share_factors
    )
    return DemandForecast(trips.astype(np.float32), notes=(factors,))


def run_filter(dates: Iterable[Floats], window: int, gain: float, memory: float) -> Iterator[Floats]:
    """Yield each date's forecast of the intervals after its first `window`, from (interval, ...) observations.

    A forecast uses only earlier dates and the date's own window. NaN is not observed, and changes nothing.

    >>> *_, today = run_filter(np.array([[10, 20], [30, 40], [16, np.nan]]), 1, gain=0.5, memory=0.75)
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


def fit_factors(dates: Floats, window: int, weights: Floats) -> tuple[float, float]:
    """Return the gain and memory that would have erred least on the latest of the (date, interval, ...) values."""

    def error(factors: tuple[float, float]) -> float:
        gaps = np.array(list(run_filter(dates, window, *factors))) - dates[:, window:]
        return float(np.nansum((weights[:, window:] * abs(gaps))[-_DATES_FITTED:]))

    return min(product(_GAINS, _MEMORIES), key=error) if len(dates) > 2 else (_GAINS[0], _MEMORIES[0])


def _destination_shares(history: DemandHistory, periods: Ints) -> Floats:
    """Return each destination's share, as (interval, origin, destination). NaN for an origin without trips."""
    trips = history.mean(periods[None])
    with np.errstate(invalid="ignore"):
        return np.asarray(trips / trips.sum(axis=2, keepdims=True))


def _last(forecasts: Iterator[Floats]) -> Floats:
    """Return the last forecast, without holding the others in memory."""
    return deque(forecasts, maxlen=1)[0]
