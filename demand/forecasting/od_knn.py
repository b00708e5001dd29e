"""`od-single`, `od-multilevel` and `od-point`: the plain mean of the nearest dates of today's type.

These are the three k-NN methods of Woo, Tak and Yeo (2016), "Data-Driven Prediction Methodology of
Origin–Destination Demand in Large Network for Real-Time Service". They differ in what the distance
compares. Finding the groups of zones by clustering is Roadcast's addition.
"""

import numpy as np

from demand.forecasting.contract import DemandForecast
from demand.forecasting.history import DemandHistory
from demand.matrices import Zones
from sections.arrays import Floats, Ints
from sections.compiling import compiled

_LARGEST_PAIRS, _BOUNDING_INTERVALS = 16, 2
_CLUSTERING_DATES = 7


def forecast_single(history: DemandHistory) -> DemandForecast:
    """Match dates by the trips of every pair."""
    window, days = _candidates(history)
    return _mean_of_nearest(
        history, days, pair_distances(history, days, window, history.parameters.neighbours)
    )


def forecast_multilevel(history: DemandHistory) -> DemandForecast:
    """Shortlist dates by the trips between groups of zones, and then match those by every pair."""
    window, days = _candidates(history)
    groups = zone_groups(history)
    periods = history.same_time(np.append(days, history.today), window)
    between = np.zeros((periods.size, groups.max() + 1, groups.max() + 1))
    for matrix, total in zip(history.matrices(periods.ravel()), between, strict=True):
        _add_by_group(matrix.origin, matrix.destination, matrix.trips, groups, total)
    between = between.reshape(len(periods), len(window), between[:1].size)
    days = _nearest(days, weighted_distances(between[-1], between[:-1]), history.parameters.group_keep)
    return _mean_of_nearest(
        history, days, pair_distances(history, days, window, history.parameters.neighbours)
    )


def forecast_point(history: DemandHistory) -> DemandForecast:
    """Match dates by each zone's entries and exits, which the paper calls point demand."""
    window, days = _candidates(history)
    today, past = (
        history.zone_totals(history.now + window),
        history.zone_totals(history.same_time(days, window)),
    )
    entries, exits = (weighted_distances(today[:, end], past[:, :, end]) for end in range(2))
    return _mean_of_nearest(history, days, (entries + exits) / 2)


def weighted_distances(today: Floats, past: Floats) -> Floats:
    """Return the paper's distance S from (interval, cell) `today` to each date of (date, interval, cell) `past`.

    S(x, y) = sqrt(Σ w (x − y)²), with w = x / Σ x.

    >>> weighted_distances(np.array([[3.0, 1.0]]), np.array([[[3.0, 5.0]], [[1.0, 3.0]]])).tolist()
    [2.0, 2.0]
    """
    weighted = np.einsum("dic,ic->d", (past - today) ** 2, today, dtype=np.float64)
    return np.asarray(np.sqrt(weighted / (today.sum() or 1)))


def pair_distances(history: DemandHistory, days: Ints, window: Ints, nearest: int) -> Floats:
    """Return the distance S over every pair. A date that cannot be among the `nearest` may get infinity.

    A few large pairs make up most of S, so their terms alone rule most dates out. For the other dates, Σ x
    (x − y)² = Σ x³ + Σ x y (y − 2x), in which only pairs with trips need be visited.
    """
    todays = [history.weighted_sum(np.array([history.now + offset])) for offset in window]
    periods, own_matrices = history.same_time(days, window), history.matrices(history.now + window)
    all_trips = np.concatenate([[], *(own.trips for own in own_matrices)])
    lower_bounds, cubes, trips = np.zeros(len(days)), float(all_trips**2 @ all_trips), all_trips.sum()
    for interval in np.argsort([-own.trips.sum() for own in own_matrices])[:_BOUNDING_INTERVALS].tolist():
        own, count = own_matrices[interval], min(_LARGEST_PAIRS, len(own_matrices[interval].trips))
        largest = np.sort(np.argpartition(-own.trips, count - 1)[:count])
        some = todays[interval], own.origin[largest], own.destination[largest]
        lower_bounds += [
            _partial_distance(*some, *vars(past).values()) for past in history.matrices(periods[:, interval])
        ]
    weighted = np.full(len(days), np.inf)
    for date in np.argsort(lower_bounds).tolist():
        if lower_bounds[date] > np.sort(weighted)[:nearest][-1] + 1e-9 * cubes:
            break
        each = zip(todays, history.matrices(periods[date]), strict=True)
        weighted[date] = cubes + sum(
            _cross_term(today, past.origin, past.destination, past.trips) for today, past in each
        )
    return np.asarray(np.sqrt(np.maximum(weighted, 0) / (trips or 1)))


def zone_groups(history: DemandHistory) -> Ints:
    """Return each zone's group for `od-multilevel`, numbered from 1.

    Zones that the settings leave out, or that had no trips, are in group 0.
    """
    if given := history.parameters.groups:
        numbers = {zone: number for number, zones in enumerate(given.values(), 1) for zone in zones}
        return np.array([numbers.get(zone, 0) for zone in history.zones])
    from scipy.cluster.hierarchy import fcluster, linkage
    from scipy.spatial.distance import pdist

    per_day = history.periods.per_day
    trips = history.weighted_sum(
        (history.dates.day[-_CLUSTERING_DATES:, None] * per_day + np.arange(per_day)).ravel()
    )
    exchanged, groups = trips + trips.T, np.zeros(len(history.zones), np.int64)
    if len(active := np.flatnonzero(exchanged.any(axis=1))) > 1:
        # Zones are alike if they exchange trips with the same zones, whatever their size.
        partners = np.sqrt(exchanged[active] / exchanged[active].sum(axis=1, keepdims=True))
        groups[active] = fcluster(
            linkage(pdist(partners), "ward"), history.parameters.group_count, "maxclust"
        )
    return groups


def _candidates(history: DemandHistory) -> tuple[Ints, Ints]:
    """Return the window, and the dates of today's type; or of all types, if those are too few."""
    days = history.candidates.days_of_type_or_all(history.day_type, history.parameters.neighbours)
    return history.known_window, days


def _nearest(days: Ints, distances: Floats, count: int) -> Ints:
    """Return the `count` days with the smallest distances. Ties go to the newer date."""
    return np.asarray(days[np.lexsort((-days, distances))[:count]])


def _mean_of_nearest(history: DemandHistory, days: Ints, distances: Floats) -> DemandForecast:
    nearest = _nearest(days, distances, history.parameters.neighbours)
    weights = {day: 1 / len(nearest) for day in nearest.tolist()}
    return DemandForecast(history.mean(history.same_time(nearest, history.horizon)), weights)


@compiled
def _cross_term(today: Floats, origin: Zones, destination: Zones, trips: Floats) -> float:
    """Return Σ x y (y − 2x) between today's dense matrix x and a sparse matrix y."""
    total = 0.0
    for pair in range(len(trips)):
        x, y = (
            np.float64(today[np.uint16(origin[pair]), np.uint16(destination[pair])]),
            np.float64(trips[pair]),
        )
        total += float(x * y * (y - 2 * x))
    return total


@compiled
def _partial_distance(
    today: Floats, rows: Zones, columns: Zones, origin: Zones, destination: Zones, trips: Floats
) -> float:
    """Return Σ x (x − y)² over the pairs (`rows`, `columns`), which must be sorted like the sparse matrix y."""
    total, low = 0.0, 0
    for pair in range(len(rows)):
        row, column, high = rows[pair], columns[pair], len(trips)
        while low < high:
            middle = (low + high) // 2
            if origin[middle] < row or (origin[middle] == row and destination[middle] < column):
                low = middle + 1
            else:
                high = middle
        is_there = low < len(trips) and origin[low] == row and destination[low] == column
        x = np.float64(today[row, column])
        total += float(x * (x - (trips[low] if is_there else 0.0)) ** 2)
    return total


@compiled
def _add_by_group(origin: Zones, destination: Zones, trips: Floats, groups: Ints, total: Floats) -> None:
    for pair in range(len(trips)):
        total[groups[origin[pair]], groups[destination[pair]]] += trips[pair]
