"""Our default: many neighbours by entries and exits, scaled by how today stands against them.

The same matching is replayed on recent dates at this time of day. That tells how far today's excess
will last, and how wide the ranges must be, so nothing needs training or storing.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from demand.forecasting.contract import DemandForecast, Ranges
from demand.forecasting.history import DemandHistory
from demand.matrices import zone_totals
from demand.ratios import ratio, with_margins
from sections.arrays import Floats, Ints
from sections.clock import weekday

_REPLAYED_DATES, _CALIBRATING_DATES, _FEWEST_NEIGHBOURS = 180, 56, 3
_PAIR_NEIGHBOURS_FACTOR = 2
"""Pairs are noisier than the total, and take this many times as many neighbours."""
_OTHER_WEEKDAY_COST, _OTHER_TYPE_COST = 1.6, 1.15
"""Factors on a date's distance."""
_FADE_MIN = 240.0
_LAGS_MIN = (15, 60, 120, 240, 1440, 10_080)
"""Today's excess is measured between each two of these ages."""
_MATCHING_RECENCY_MIN, _ZONE_RECENCY_MIN = 120, 60
_TOTAL_SHARE, _ZONE_SHARE, _PAIR_SHARE = 0.8, 0.7, 0.6
"""Of each one's excess, what lasts into the first step. The total's is only where its fit starts from."""
_SPREAD_RECENCY_MIN, _SPREAD_WEIGHT = 30, 0.4
_ZONE_DOUBT, _PAIR_DOUBT, _TOTAL_DOUBT = 20, 50, 5
"""Trips added to both sides of a ratio, so that small counts move it little."""
_SMOOTHING_MIN, _SMOOTHING_TRIPS = 60, 3


@dataclass(frozen=True, eq=False)
class _Matched:
    """Columns are the candidate dates. Rows are the replayed ones, and today is the last of both."""

    days: Ints
    rows: Ints
    window: Ints
    distances: Floats

    def weights(self, count: int) -> Floats:
        """By the inverse cube of the distance, over each row's nearest earlier dates."""
        nearest = np.argsort(self.distances[:, ::-1], axis=1, kind="stable")[:, :count]
        weights, nearest = np.zeros_like(self.distances), len(self.days) - 1 - nearest
        np.put_along_axis(
            weights, nearest, np.take_along_axis(self.distances, nearest, axis=1) ** -3.0, axis=1
        )
        return np.asarray(weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300))


def analog(history: DemandHistory) -> DemandForecast:
    rules, matched = history.parameters, _match(history)
    weights = matched.weights(_PAIR_NEIGHBOURS_FACTOR * rules.analog_neighbours)
    totals = _totals(history, matched)
    used = np.flatnonzero(weights[-1])
    used = used[np.argsort(-weights[-1, used], kind="stable")]
    trips = _usual_pairs(history, matched.days[used], weights[-1, used])
    recent = _recent_zone_totals(history, matched, _ZONE_RECENCY_MIN)
    zone_ratios = _relative(recent[matched.rows], weighted_means(weights, recent), _ZONE_DOUBT)
    pair_ratios = _pair_ratios(history, matched, matched.days[used], weights[-1, used])
    for step, fade in enumerate(_fades(history)):
        entries, exits = zone_ratios[-1] ** (_ZONE_SHARE * fade)
        trips[step] *= entries[:, None] * exits * pair_ratios ** (_PAIR_SHARE * fade)
        trips[step] *= ratio(totals[-1, step], trips[step].sum())
    ranges = _ranges(history, matched, weights, zone_ratios, totals, trips)
    return DemandForecast(
        trips, dict(zip(matched.days[used].tolist(), weights[-1, used].tolist(), strict=True)), ranges
    )


def _match(history: DemandHistory) -> _Matched:
    rules, dates, window = history.parameters, history.candidates, history.known_window
    days, types = np.append(dates.day, history.today), np.append(dates.day_type, history.day_type)
    rows = np.arange(len(days))[-_REPLAYED_DATES - 1 :]
    places = _places(history, days, window)
    squares = (places**2).sum(axis=1)
    distances = np.sqrt(np.maximum(squares[rows, None] + squares - 2 * places[rows] @ places.T, 0)) + 1e-3
    age = days[rows, None] - days
    distances *= 1 + abs(age) / rules.analog_ageing_days
    distances *= np.where(weekday(days[rows, None]) == weekday(days), 1, _OTHER_WEEKDAY_COST)
    distances *= np.where(types[rows, None] == types, 1, _OTHER_TYPE_COST)
    return _Matched(days, rows, window, np.where(age > 0, distances, np.inf))


def _places(history: DemandHistory, days: Ints, window: Ints) -> Floats:
    """(date, feature): roots of each hour's entries and exits, which all have the same counting noise.

    A date's overall level counts half, since scaling will mend it.
    """
    hours = -((window + 1) * history.periods.interval_min) // 60
    recency = _recency(history, window, _MATCHING_RECENCY_MIN)
    by_hour = (hours == np.unique(hours)[:, None]) * recency.astype(np.float32)
    counts = history.zone_totals(history.same_time(days, window)).reshape(
        len(days), len(window), 2 * len(history.zones)
    )
    places = (by_hour @ counts).reshape(len(days), -1).astype(np.float64)
    level = places.sum(axis=1, keepdims=True) + 1
    return np.asarray(np.sqrt(places / np.sqrt(level / level.mean())))


def _totals(history: DemandHistory, matched: _Matched) -> Floats:
    """(row, step): the neighbours' total, times as much of the row's excess over them as has been lasting.

    The excess is that of the total at several ages; of where the last hour's trips were; and of how the
    total went on from this time of day, yesterday and over the last week.
    """
    weights, per_day = matched.weights(history.parameters.analog_neighbours), history.periods.per_day

    def logs(offsets: Ints) -> Floats:
        return np.log(history.totals(history.same_time(matched.days, offsets)) + _TOTAL_DOUBT)

    def excess_of(values: Floats) -> Floats:
        return values[matched.rows] - weighted_means(weights, values)

    edges = np.unique([0, *(history.periods.covering(minutes) for minutes in _LAGS_MIN)])
    gaps = excess_of(logs(-1 - np.arange(edges[-1])))
    by_age = [_mean_or_zero(gaps[:, first:stop]) for first, stop in pairwise(edges)]
    last_hour = _recent_zone_totals(history, matched, _SPREAD_RECENCY_MIN).reshape(len(matched.days), -1)
    spread = _SPREAD_WEIGHT * np.nan_to_num(
        excess_of(np.sqrt(ratio(last_hour, last_hour.sum(axis=1, keepdims=True))))
    )
    coming, days_back = logs(history.horizon), -per_day * np.arange(1, 8)
    totals, before = weighted_means(weights, coming), logs(days_back - 1)
    left = np.where((weights > 0).sum(axis=1, keepdims=True) >= _FEWEST_NEIGHBOURS, excess_of(coming), np.nan)
    for step, fade in enumerate(_fades(history)):
        growth = excess_of(logs(days_back + step) - before)
        excess = np.column_stack([*by_age, _mean_or_zero(growth[:, :1]), _mean_or_zero(growth), spread])
        totals[:, step] += carried(excess, left[:, step], _TOTAL_SHARE * fade * np.eye(1, excess.shape[1])[0])
    return np.asarray(np.maximum(np.exp(totals) - _TOTAL_DOUBT, 0))


def _mean_or_zero(values: Floats) -> Floats:
    return np.asarray(np.nansum(values, axis=1) / np.maximum((values == values).sum(axis=1), 1))


def _fades(history: DemandHistory) -> Floats:
    return np.exp(-history.horizon * history.periods.interval_min / _FADE_MIN)


def _usual_pairs(history: DemandHistory, days: Ints, weights: Floats) -> Floats:
    """(step, origin, destination): the neighbours' mean. A pair with few trips borrows from the hours around."""
    reach = _SMOOTHING_MIN // history.periods.interval_min
    around = history.mean(history.same_time(days, np.arange(-reach, len(history.horizon) + reach)), weights)
    trips = around[reach : len(around) - reach].copy()
    np.nan_to_num(around, copy=False)
    for step, own in enumerate(trips):
        wider = with_margins(around[step : step + 2 * reach + 1].sum(axis=0), own)
        own += (wider - own) * _SMOOTHING_TRIPS / (_SMOOTHING_TRIPS + wider)
    return trips


def _recency(history: DemandHistory, window: Ints, minutes: float) -> Floats:
    return np.exp((window + 1) * history.periods.interval_min / minutes)


def _recent_zone_totals(history: DemandHistory, matched: _Matched, minutes: float) -> Floats:
    counts = history.zone_totals(history.same_time(matched.days, matched.window))
    return np.asarray(np.einsum("diez,i->dez", counts, _recency(history, matched.window, minutes)))


def _relative(own: Floats, usual: Floats, doubt: float) -> Floats:
    """Each zone's ratio in (row, 2, zone), apart from that of the total."""
    usual = np.nan_to_num(usual)
    usual = usual * ratio(own.sum((1, 2), keepdims=True), usual.sum((1, 2), keepdims=True))
    return np.asarray((own + doubt) / (usual + doubt))


def _pair_ratios(history: DemandHistory, matched: _Matched, days: Ints, weights: Floats) -> Floats:
    """Apart from those of the origin and the destination."""
    recency = _recency(history, matched.window, _MATCHING_RECENCY_MIN)
    own = history.summed(history.now + matched.window, recency)
    usual = history.summed(
        history.same_time(days, matched.window).ravel(), np.outer(weights, recency).ravel()
    )
    return np.asarray((own + _PAIR_DOUBT) / (with_margins(usual, own) + _PAIR_DOUBT))


def _ranges(
    history: DemandHistory,
    matched: _Matched,
    weights: Floats,
    zone_ratios: Floats,
    totals: Floats,
    trips: Floats,
) -> Ranges:
    """From the errors of the replayed dates."""
    rows = np.flatnonzero((weights[:-1] > 0).sum(axis=1) >= _FEWEST_NEIGHBOURS)[-_CALIBRATING_DATES:]
    periods, forecast = history.same_time(matched.days, history.horizon), zone_totals(trips)
    of_zones, of_total = np.empty((2, *forecast.shape)), np.empty((2, len(trips)))
    for step, fade in enumerate(_fades(history)):
        happened = history.zone_totals(periods[:, step])
        replayed = weighted_means(weights[rows], happened) * zone_ratios[rows] ** (_ZONE_SHARE * fade)
        replayed *= ratio(totals[rows, step, None, None], replayed.sum(axis=2, keepdims=True))
        of_zones[:, step] = fitted_range(forecast[step], replayed, happened[matched.rows[rows]])
        in_all = history.totals(periods[matched.rows[rows], step])
        of_total[:, step] = fitted_range(np.asarray(trips[step].sum()), totals[rows, step], in_all)
    return Ranges(of_zones, of_total)


# MERGED: What `od-analog` learns from its replayed dates.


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
