"""Groups of zones, for the first level of `od-multilevel`."""

import numpy as np

from demand.forecasting.history import DemandHistory
from sections.arrays import Ints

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
