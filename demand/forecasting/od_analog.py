"""`od-analog`, the default: the mean of many similar dates, scaled by how today compares with them.

This is Roadcast's extension of `od-point` (Woo, Tak and Yeo, 2016), and likewise matches dates by entries
and exits. The same matching is replayed on recent dates at this time of day. The replay shows how long
today's excess will last, and how wide the ranges must be, so nothing needs training or storing.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from demand.forecasting.contract import DemandForecast, DemandRanges
from demand.forecasting.history import DemandHistory
from demand.matrices import zone_totals
from demand.ratios import ratio, scale_to_margins
from sections.arrays import Floats, Ints

_REPLAYED_DATES, _CALIBRATING_DATES, _MIN_NEIGHBOURS = 180, 56, 3
_PAIR_NEIGHBOURS_FACTOR = 2
"""Pairs are noisier than the total, and take this many times as many neighbours."""
_OTHER_WEEKDAY_COST, _OTHER_TYPE_COST = 1.6, 1.15
"""Factors on a date's distance."""
_FADE_MIN = 240.0
_LAGS_MIN = (15, 60, 120, 240, 1440, 10_080)
"""Today's excess over its neighbours is measured between each two of these lags."""
_MATCHING_RECENCY_MIN, _ZONE_RECENCY_MIN = 120, 60
_TOTAL_PERSISTENCE, _ZONE_PERSISTENCE, _PAIR_PERSISTENCE = 0.8, 0.7, 0.6
"""The share of each excess that lasts into the first step. For the total, this is only the prior of a fit."""
_SPREAD_RECENCY_MIN, _SPREAD_WEIGHT = 30, 0.4
_ZONE_PSEUDOCOUNT, _PAIR_PSEUDOCOUNT, _TOTAL_PSEUDOCOUNT = 20, 50, 5
"""Trips added to both sides of a ratio, so that small counts move it little."""
_SMOOTHING_MIN, _SMOOTHING_TRIPS = 60, 3
_PRIOR_STRENGTH = 7.5
"""The ridge penalty, set so that a fitted share is expected to lie within about 0.4 of its prior."""
_MAX_EXCESS = np.log(10)
_SIZE_EDGES = (3, 30, 300)
"""Forecasts are binned at these numbers of trips, and each bin has ranges of its own."""
_MIN_ERRORS, _DEFAULT_HALF_WIDTH = 20, 1.5


@dataclass(frozen=True, eq=False)
class _DateDistances:
    """The distances between dates, as (row, date).

    The columns are the candidate `days`. The rows are the replayed dates, and `rows` gives their indices in
    `days`. Today is the last of both.
    """

    days: Ints
    rows: Ints
    window: Ints
    distances: Floats

    def weights(self, count: int) -> Floats:
        """Return (row, date) weights of each row's `count` nearest earlier dates, by the inverse cube of distance."""
        nearest = np.argsort(self.distances[:, ::-1], axis=1, kind="stable")[:, :count]
        weights, nearest = np.zeros_like(self.distances), len(self.days) - 1 - nearest
        np.put_along_axis(
            weights, nearest, np.take_along_axis(self.distances, nearest, axis=1) ** -3.0, axis=1
        )
        return np.asarray(weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300))


def forecast_analog(history: DemandHistory) -> DemandForecast:
    """Forecast the neighbours' mean matrix, scaled by today's excess in each zone, in each pair and in total."""
    parameters, matched = history.parameters, _match_dates(history)
    weights = matched.weights(_PAIR_NEIGHBOURS_FACTOR * parameters.analog_neighbours)
    totals = _forecast_totals(history, matched)
    used = np.flatnonzero(weights[-1])
    used = used[np.argsort(-weights[-1, used], kind="stable")]
    trips = _neighbour_mean(history, matched.days[used], weights[-1, used])
    recent = _recent_zone_totals(history, matched, _ZONE_RECENCY_MIN)
    zone_ratios = _zone_ratios(recent[matched.rows], _weighted_means(weights, recent), _ZONE_PSEUDOCOUNT)
    pair_ratios = _pair_ratios(history, matched, matched.days[used], weights[-1, used])
    for step, fade in enumerate(_fade_by_step(history)):
        entries, exits = zone_ratios[-1] ** (_ZONE_PERSISTENCE * fade)
        trips[step] *= entries[:, None] * exits * pair_ratios ** (_PAIR_PERSISTENCE * fade)
        trips[step] *= ratio(totals[-1, step], trips[step].sum())
    ranges = _forecast_ranges(history, matched, weights, zone_ratios, totals, trips)
    return DemandForecast(
        trips, dict(zip(matched.days[used].tolist(), weights[-1, used].tolist(), strict=True)), ranges
    )


def _match_dates(history: DemandHistory) -> _DateDistances:
    """Measure the distance from today, and from each replayed date, to every earlier candidate date."""
    parameters, dates, window = history.parameters, history.candidates, history.known_window
    days, types = np.append(dates.day, history.today), np.append(dates.day_type, history.day_type)
    rows = np.arange(len(days))[-_REPLAYED_DATES - 1 :]
    features = _matching_features(history, days, window)
    squares = (features**2).sum(axis=1)
    distances = np.sqrt(np.maximum(squares[rows, None] + squares - 2 * features[rows] @ features.T, 0)) + 1e-3
    age = days[rows, None] - days
    distances *= 1 + abs(age) / parameters.analog_ageing_days
    distances *= np.where(history.calendar.same_weekday(days[rows, None], days), 1, _OTHER_WEEKDAY_COST)
    distances *= np.where(types[rows, None] == types, 1, _OTHER_TYPE_COST)
    return _DateDistances(days, rows, window, np.where(age > 0, distances, np.inf))


def _matching_features(history: DemandHistory, days: Ints, window: Ints) -> Floats:
    """Return (date, feature): the square roots of each hour's entries and exits.

    The roots all have the same counting noise. A date's overall level counts half, since scaling will
    correct it.
    """
    hours = -((window + 1) * history.periods.interval_min) // 60
    recency = _recency_weights(history, window, _MATCHING_RECENCY_MIN)
    by_hour = (hours == np.unique(hours)[:, None]) * recency.astype(np.float32)
    counts = history.zone_totals(history.same_time(days, window)).reshape(
        len(days), len(window), 2 * len(history.zones)
    )
    features = (by_hour @ counts).reshape(len(days), -1).astype(np.float64)
    level = features.sum(axis=1, keepdims=True) + 1
    return np.asarray(np.sqrt(features / np.sqrt(level / level.mean())))


def _forecast_totals(history: DemandHistory, matched: _DateDistances) -> Floats:
    """Forecast all trips, as (row, step): the neighbours' total, times the lasting part of the row's excess.

    The regression's features are the excess in the total at several lags; in where the last hour's trips
    were; and in how the total grew from this time of day, yesterday and over the last week.
    """
    weights, per_day = matched.weights(history.parameters.analog_neighbours), history.periods.per_day

    def logs(offsets: Ints) -> Floats:
        return np.log(history.totals(history.same_time(matched.days, offsets)) + _TOTAL_PSEUDOCOUNT)

    def excess_of(values: Floats) -> Floats:
        return values[matched.rows] - _weighted_means(weights, values)

    edges = np.unique([0, *(history.periods.covering(minutes) for minutes in _LAGS_MIN)])
    gaps = excess_of(logs(-1 - np.arange(edges[-1])))
    by_age = [_mean_or_zero(gaps[:, first:stop]) for first, stop in pairwise(edges)]
    last_hour = _recent_zone_totals(history, matched, _SPREAD_RECENCY_MIN).reshape(len(matched.days), -1)
    spread = _SPREAD_WEIGHT * np.nan_to_num(
        excess_of(np.sqrt(ratio(last_hour, last_hour.sum(axis=1, keepdims=True))))
    )
    coming, days_back = logs(history.horizon), -per_day * np.arange(1, 8)
    totals, before = _weighted_means(weights, coming), logs(days_back - 1)
    left = np.where((weights > 0).sum(axis=1, keepdims=True) >= _MIN_NEIGHBOURS, excess_of(coming), np.nan)
    for step, fade in enumerate(_fade_by_step(history)):
        growth = excess_of(logs(days_back + step) - before)
        excess = np.column_stack([*by_age, _mean_or_zero(growth[:, :1]), _mean_or_zero(growth), spread])
        totals[:, step] += predict_lasting_excess(
            excess, left[:, step], _TOTAL_PERSISTENCE * fade * np.eye(1, excess.shape[1])[0]
        )
    return np.asarray(np.maximum(np.exp(totals) - _TOTAL_PSEUDOCOUNT, 0))


def _mean_or_zero(values: Floats) -> Floats:
    return np.asarray(np.nansum(values, axis=1) / np.maximum((values == values).sum(axis=1), 1))


def _fade_by_step(history: DemandHistory) -> Floats:
    return np.exp(-history.horizon * history.periods.interval_min / _FADE_MIN)


def _neighbour_mean(history: DemandHistory, days: Ints, weights: Floats) -> Floats:
    """Return the neighbours' mean, as (step, origin, destination).

    A pair with few trips is smoothed with the hours around.
    """
    half_width = _SMOOTHING_MIN // history.periods.interval_min
    around = history.mean(
        history.same_time(days, np.arange(-half_width, len(history.horizon) + half_width)), weights
    )
    trips = around[half_width : len(around) - half_width].copy()
    np.nan_to_num(around, copy=False)
    for step, own in enumerate(trips):
        wider = scale_to_margins(around[step : step + 2 * half_width + 1].sum(axis=0), own)
        own += (wider - own) * _SMOOTHING_TRIPS / (_SMOOTHING_TRIPS + wider)
    return trips


def _recency_weights(history: DemandHistory, window: Ints, minutes: float) -> Floats:
    """Return weights for the offsets of `window`, which fall by a factor of e for each `minutes` of age."""
    return np.exp((window + 1) * history.periods.interval_min / minutes)


def _recent_zone_totals(history: DemandHistory, matched: _DateDistances, minutes: float) -> Floats:
    """Return (date, 2, zone): the entries and exits in the window, with recent periods weighing more."""
    counts = history.zone_totals(history.same_time(matched.days, matched.window))
    return np.asarray(np.einsum("diez,i->dez", counts, _recency_weights(history, matched.window, minutes)))


def _zone_ratios(own: Floats, usual: Floats, pseudocount: float) -> Floats:
    """Return (row, 2, zone): each zone's ratio of `own` to `usual` trips, net of the ratio of the totals."""
    usual = np.nan_to_num(usual)
    usual = usual * ratio(own.sum((1, 2), keepdims=True), usual.sum((1, 2), keepdims=True))
    return np.asarray((own + pseudocount) / (usual + pseudocount))


def _pair_ratios(history: DemandHistory, matched: _DateDistances, days: Ints, weights: Floats) -> Floats:
    """Return each pair's ratio of today's trips to the neighbours', net of its origin's and destination's ratios."""
    recency = _recency_weights(history, matched.window, _MATCHING_RECENCY_MIN)
    own = history.weighted_sum(history.now + matched.window, recency)
    usual = history.weighted_sum(
        history.same_time(days, matched.window).ravel(), np.outer(weights, recency).ravel()
    )
    return np.asarray((own + _PAIR_PSEUDOCOUNT) / (scale_to_margins(usual, own) + _PAIR_PSEUDOCOUNT))


def _forecast_ranges(
    history: DemandHistory,
    matched: _DateDistances,
    weights: Floats,
    zone_ratios: Floats,
    totals: Floats,
    trips: Floats,
) -> DemandRanges:
    """Derive the ranges of the zone totals and of the total from the errors on the replayed dates."""
    rows = np.flatnonzero((weights[:-1] > 0).sum(axis=1) >= _MIN_NEIGHBOURS)[-_CALIBRATING_DATES:]
    periods, forecast = history.same_time(matched.days, history.horizon), zone_totals(trips)
    of_zones, of_total = np.empty((2, *forecast.shape)), np.empty((2, len(trips)))
    for step, fade in enumerate(_fade_by_step(history)):
        actual = history.zone_totals(periods[:, step])
        replayed = _weighted_means(weights[rows], actual) * zone_ratios[rows] ** (_ZONE_PERSISTENCE * fade)
        replayed *= ratio(totals[rows, step, None, None], replayed.sum(axis=2, keepdims=True))
        of_zones[:, step] = _fit_range(forecast[step], replayed, actual[matched.rows[rows]])
        in_all = history.totals(periods[matched.rows[rows], step])
        of_total[:, step] = _fit_range(np.asarray(trips[step].sum()), totals[rows, step], in_all)
    return DemandRanges(of_zones, of_total)


def _weighted_means(weights: Floats, values: Floats) -> Floats:
    """Return (row, ...) means from (row, date) weights and (date, ...) values, ignoring NaN."""
    with np.errstate(invalid="ignore"):
        return np.asarray(
            np.tensordot(weights, np.nan_to_num(values), 1) / np.tensordot(weights, values == values, 1)
        )


def predict_lasting_excess(excess: Floats, target: Floats, prior_shares: Floats) -> Floats:
    """Predict each date's `target` from its (date, feature) `excess`. All values are logarithms.

    This is a ridge regression toward `prior_shares`, in which outlying dates weigh less. A date whose
    target is known is left out of its own fit, so that its error is an out-of-sample error.
    """
    known, predicted = ~np.isnan(target), excess @ prior_shares
    products, unexplained = excess @ excess[known].T, (target - predicted)[known]
    errors = unexplained
    for _ in range(3 if known.any() else 0):
        typical = np.median(abs(errors)) + 1e-3
        noise_variance = _PRIOR_STRENGTH * typical * np.maximum(abs(errors), typical)
        inverse = np.linalg.inv(products[known] + np.diag(noise_variance))
        errors = inverse @ unexplained / inverse.diagonal()
    if known.any():
        predicted += products @ (inverse @ unexplained)
        predicted[known] = target[known] - errors
    # The limit keeps the huge deficit of a nearly dead feed from being amplified.
    limit = np.minimum(1.5 * abs(excess).max(axis=1), _MAX_EXCESS)
    return np.asarray(np.clip(predicted, -limit, limit))


def _fit_range(forecast: Floats, replayed: Floats, actual: Floats) -> Floats:
    """Return p10 and p90 as (2, ...), from the errors of replayed forecasts of a similar size."""
    known = ~np.isnan(replayed + actual) & (replayed > 0)
    errors, sizes = ((actual - replayed) / _noise(replayed))[known], np.digitize(replayed[known], _SIZE_EDGES)
    offsets = np.tile([[-_DEFAULT_HALF_WIDTH], [_DEFAULT_HALF_WIDTH]], len(_SIZE_EDGES) + 1)
    for size in range(offsets.shape[1]):
        own = errors[sizes == size] if (sizes == size).sum() >= _MIN_ERRORS else errors
        if len(own) >= _MIN_ERRORS:
            offsets[:, size] = np.quantile(own, [0.1, 0.9])
    low, high = forecast + offsets[:, np.digitize(forecast, _SIZE_EDGES)] * _noise(forecast)
    return np.array([np.clip(low, 0, forecast), np.maximum(high, forecast)])


def _noise(trips: Floats) -> Floats:
    """Return the typical error of so many trips: counting noise, and a tenth from day to day."""
    return np.asarray(np.sqrt(trips + (0.1 * trips) ** 2) + 1e-9)
