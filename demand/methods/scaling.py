"""What `od-analog` learns from its replayed dates."""

import numpy as np
from numpy.typing import ArrayLike

from sections.arrays import Floats

_PRIOR_STRENGTH = 7.5
"""A share is expected to lie within about 0.4 of its prior."""
_MOST_EXCESS = np.log(10)
_SIZES = (3, 30, 300)
"""Forecasts between these have their own ranges."""
_FEWEST_ERRORS, _UNFITTED_REACH = 20, 1.5


def ratio(above: ArrayLike, below: ArrayLike) -> Floats:
    """0 where there is nothing to scale."""
    below = np.asarray(below)
    return np.asarray(np.asarray(above) / np.where(below > 0, below, np.inf))


def weighted_means(weights: Floats, values: Floats) -> Floats:
    """(row, ...) from (row, date) weights and (date, ...) values, over those that are known."""
    with np.errstate(invalid="ignore"):
        return np.asarray(
            np.tensordot(weights, np.nan_to_num(values), 1) / np.tensordot(weights, values == values, 1)
        )


def lasting_shares(excess: Floats, left: Floats, expected: Floats) -> Floats:
    """(step, lag): how much of each (date, lag) excess has shown again in the (date, step) that followed.

    A ridge regression toward what is `expected`, in which odd dates weigh less.
    """
    shares = expected.copy()
    for step, prior in enumerate(expected):
        known = ~np.isnan(left[:, step])
        x, y = excess[known], left[known, step]
        for _ in range(3 if len(y) else 0):
            errors = abs(y - x @ shares[step])
            typical = np.median(errors) + 1e-4
            weighted, strength = x.T / np.maximum(errors / typical, 1), _PRIOR_STRENGTH * typical**2
            shares[step] = np.linalg.solve(
                weighted @ x + strength * np.eye(len(prior)), weighted @ y + strength * prior
            )
    return shares


def carried(excess: Floats, shares: Floats) -> Floats:
    """(date, step) in logarithms. A feed that has all but failed must not be multiplied on."""
    most = np.minimum(1.5 * abs(excess).max(axis=1, keepdims=True), _MOST_EXCESS)
    return np.asarray(np.clip(excess @ shares.T, -most, most))


def fitted_range(forecast: Floats, replayed: Floats, happened: Floats) -> Floats:
    """(2, ...): p10 and p90, as far from the forecast as replayed ones of its size have been from what happened."""
    known = ~np.isnan(replayed + happened) & (replayed > 0)
    errors, sizes = ((happened - replayed) / _noise(replayed))[known], np.digitize(replayed[known], _SIZES)
    reach = np.tile([[-_UNFITTED_REACH], [_UNFITTED_REACH]], len(_SIZES) + 1)
    for size in range(reach.shape[1]):
        own = errors[sizes == size] if (sizes == size).sum() >= _FEWEST_ERRORS else errors
        if len(own) >= _FEWEST_ERRORS:
            reach[:, size] = np.quantile(own, [0.1, 0.9])
    low, high = forecast + reach[:, np.digitize(forecast, _SIZES)] * _noise(forecast)
    return np.array([np.clip(low, 0, forecast), np.maximum(high, forecast)])


def _noise(trips: Floats) -> Floats:
    """Counting noise, and a tenth from day to day."""
    return np.asarray(np.sqrt(trips + (0.1 * trips) ** 2) + 1e-9)
