"""The busiest zones' matrices, as rows to classify."""

import numpy as np

from demand.forecasting.history import DemandHistory
from sections.arrays import Bools, Floats, Ints


def busiest_zones(history: DemandHistory, periods: Ints, count: int) -> Ints:
    trips = np.nansum(history.zone_totals(periods.ravel()), axis=(0, 1))
    busiest = np.argsort(-trips, kind="stable")[:count]
    return np.asarray(np.sort(busiest[: max(np.count_nonzero(trips), 1)]))


def matrices_between(history: DemandHistory, periods: Ints, zones: Ints) -> tuple[Floats, Bools]:
    """(row, pair): the sum of each row of periods, for those rows of which all that exist are known."""
    known = history.known(periods)
    is_whole = np.asarray((known | ~history.periods.is_expected(periods)).all(axis=1) & known.any(axis=1))
    rows = [history.summed(own)[np.ix_(zones, zones)].ravel() for own in periods[is_whole]]
    return np.array(rows, np.float32).reshape(-1, len(zones) ** 2), is_whole
