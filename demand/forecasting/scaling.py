"""What `od-analog` learns from its replayed dates."""

import numpy as np

from sections.arrays import Floats

_PRIOR_STRENGTH = 7.5
"""A share is expected to lie within about 0.4 of its prior."""
_MOST_EXCESS = np.log(10)
_SIZES = (3, 30, 300)
"""Forecasts between these have their own ranges."""
_FEWEST_ERRORS, _UNFITTED_REACH = 20, 1.5


def weighted_means(weights: Floats, values: Floats) -> Floats:
    """(row, ...) from (row, date) weights and (date, ...) values, over those that are known."""
    with np.errstate(invalid="ignore"):
        return np.asarray(
            np.tensordot(weights, np.nan_to_num(values), 1) / np.tensordot(weights, values == values, 1)
        )


def carried(excess: Floats, left: Floats, expected: Floats) -> Floats:
    """For each date, how much of its (date, feature) excess shows again in what is `left` to explain.

    A ridge regression toward the shares that are `expected`, in which odd dates weigh less. Where `left` is
    known, the date is left out of its own fit, so that its error is an honest one. All are logarithms.
    """
    known, found = ~np.isnan(left), excess @ expected
    products, unexplained = excess @ excess[known].T, (left - found)[known]
    errors = unexplained
    for _ in range(3 if known.any() else 0):
        typical = np.median(abs(errors)) + 1e-3
        doubt = _PRIOR_STRENGTH * typical * np.maximum(abs(errors), typical)
        inverse = np.linalg.inv(products[known] + np.diag(doubt))
        errors = inverse @ unexplained / inverse.diagonal()
    if known.any():
        found += products @ (inverse @ unexplained)
        found[known] = left[known] - errors
    # A feed that has all but failed must not be multiplied on.
    most = np.minimum(1.5 * abs(excess).max(axis=1), _MOST_EXCESS)
    return np.asarray(np.clip(found, -most, most))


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
