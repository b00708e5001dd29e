"""The three k-NN methods of Woo, Tak and Yeo (2016): the plain mean of the nearest dates of today's type."""

import numpy as np

from demand.forecasting.contract import DemandForecast
from demand.forecasting.history import DemandHistory
from demand.matrices import Zones
from sections.arrays import Floats, Ints
from sections.compiling import compiled

_LARGEST_PAIRS, _BOUNDING_INTERVALS = 16, 2


def single(history: DemandHistory) -> DemandForecast:
    window, days = _candidates(history)
    return _mean_of_nearest(
        history, days, pair_distances(history, days, window, history.parameters.neighbours)
    )


def multilevel(history: DemandHistory) -> DemandForecast:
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


def point(history: DemandHistory) -> DemandForecast:
    window, days = _candidates(history)
    today, past = (
        history.zone_totals(history.now + window),
        history.zone_totals(history.same_time(days, window)),
    )
    entries, exits = (weighted_distances(today[:, end], past[:, :, end]) for end in range(2))
    return _mean_of_nearest(history, days, (entries + exits) / 2)


def weighted_distances(today: Floats, past: Floats) -> Floats:
    """S(x, y) = sqrt(Σ w (x − y)²) with w = x / Σ x, from (interval, cell) to each of (date, interval, cell).

    >>> weighted_distances(np.array([[3.0, 1.0]]), np.array([[[3.0, 5.0]], [[1.0, 3.0]]])).tolist()
    [2.0, 2.0]
    """
    weighted = np.einsum("dic,ic->d", (past - today) ** 2, today, dtype=np.float64)
    return np.asarray(np.sqrt(weighted / (today.sum() or 1)))


def pair_distances(history: DemandHistory, days: Ints, window: Ints, nearest: int) -> Floats:
    """S over every pair; infinite for some of the dates that cannot be among the `nearest`.

    A few large pairs make up most of S, so their terms alone rule most dates out. For the others
    Σ x (x − y)² = Σ x³ + Σ x y (y − 2x), in which only pairs with trips need be visited.
    """
    todays = [history.summed(np.array([history.now + offset])) for offset in window]
    periods, own_matrices = history.same_time(days, window), history.matrices(history.now + window)
    all_trips = np.concatenate([[], *(own.trips for own in own_matrices)])
    at_least, cubes, trips = np.zeros(len(days)), float(all_trips**2 @ all_trips), all_trips.sum()
    for interval in np.argsort([-own.trips.sum() for own in own_matrices])[:_BOUNDING_INTERVALS].tolist():
        own, count = own_matrices[interval], min(_LARGEST_PAIRS, len(own_matrices[interval].trips))
        largest = np.sort(np.argpartition(-own.trips, count - 1)[:count])
        some = todays[interval], own.origin[largest], own.destination[largest]
        at_least += [
            _over_some(*some, *vars(past).values()) for past in history.matrices(periods[:, interval])
        ]
    weighted = np.full(len(days), np.inf)
    for date in np.argsort(at_least).tolist():
        if at_least[date] > np.sort(weighted)[:nearest][-1] + 1e-9 * cubes:
            break
        each = zip(todays, history.matrices(periods[date]), strict=True)
        weighted[date] = cubes + sum(
            _cross(today, past.origin, past.destination, past.trips) for today, past in each
        )
    return np.asarray(np.sqrt(np.maximum(weighted, 0) / (trips or 1)))


def _candidates(history: DemandHistory) -> tuple[Ints, Ints]:
    """The window, and the dates of today's type; with too few of them, those of all types."""
    days = history.candidates.of_type_or_all(history.day_type, history.parameters.neighbours)
    return history.known_window, days


def _nearest(days: Ints, distances: Floats, count: int) -> Ints:
    """Ties go to the newer date."""
    return np.asarray(days[np.lexsort((-days, distances))[:count]])


def _mean_of_nearest(history: DemandHistory, days: Ints, distances: Floats) -> DemandForecast:
    nearest = _nearest(days, distances, history.parameters.neighbours)
    weights = {day: 1 / len(nearest) for day in nearest.tolist()}
    return DemandForecast(history.mean(history.same_time(nearest, history.horizon)), weights)


@compiled
def _cross(today: Floats, origin: Zones, destination: Zones, trips: Floats) -> float:
    total = 0.0
    for pair in range(len(trips)):
        x, y = (
            np.float64(today[np.uint16(origin[pair]), np.uint16(destination[pair])]),
            np.float64(trips[pair]),
        )
        total += float(x * y * (y - 2 * x))
    return total


@compiled
def _over_some(
    today: Floats, rows: Zones, columns: Zones, origin: Zones, destination: Zones, trips: Floats
) -> float:
    """Σ x (x − y)² over some pairs, which are in order like the matrix's own."""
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


# MERGED: Groups of zones, for the first level of `od-multilevel`.


_DATES = 7


def zone_groups(history: DemandHistory) -> Ints:
    """Each zone's group, from 1 on. Those that the settings leave out, or that had no trips, are in group 0."""
    if given := history.parameters.groups:
        numbers = {zone: number for number, zones in enumerate(given.values(), 1) for zone in zones}
        return np.array([numbers.get(zone, 0) for zone in history.zones])
    from scipy.cluster.hierarchy import fcluster, linkage
    from scipy.spatial.distance import pdist

    per_day = history.periods.per_day
    trips = history.summed((history.dates.day[-_DATES:, None] * per_day + np.arange(per_day)).ravel())
    exchanged, groups = trips + trips.T, np.zeros(len(history.zones), np.int64)
    if len(active := np.flatnonzero(exchanged.any(axis=1))) > 1:
        # Zones are alike if they trade with the same others, whatever their size.
        partners = np.sqrt(exchanged[active] / exchanged[active].sum(axis=1, keepdims=True))
        groups[active] = fcluster(
            linkage(pdist(partners), "ward"), history.parameters.group_count, "maxclust"
        )
    return groups
