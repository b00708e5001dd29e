"""A forecast from live counts: the historical matrix, times a change that fades."""

from collections.abc import Callable

import numpy as np

from demand.estimation.historical import dates_like_today, historical
from demand.estimation.live_counts import OLDEST_SLOTS, LiveCounts, Today
from demand.forecasting.contract import STALE_NOTE, DemandForecast
from demand.forecasting.history import DemandHistory
from sections.arrays import Floats
from sections.clock import SLOT_MIN

CountMethod = Callable[[Today], Floats]
"""Gives each of the network's pairs' relative change, as the counts end."""
_MOST_CHANGE, _WORTH_A_NOTE = 3.0, 0.05


def forecast_from_counts(history: DemandHistory, live: LiveCounts, method: CountMethod) -> DemandForecast:
    """Pairs that pass no detector, or that the network does not have, keep their history."""
    today, trips = Today(history, live), historical(history, range(len(history.horizon)))
    periods, days, notes = history.periods, dates_like_today(history)[::-1].tolist(), []
    seen = (slice(None), today.origin, today.destination)
    if (unseen := 1 - (np.nansum(trips[seen]) + 1e-9) / (np.nansum(trips) + 1e-9)) > _WORTH_A_NOTE:
        notes.append(f"no detector sees {unseen:.0%} of the trips, which stay as usual")
    ahead = periods.start(history.now + history.horizon) - live.end
    if ahead[0] > OLDEST_SLOTS:
        notes.append(STALE_NOTE)
    else:
        minutes = SLOT_MIN * (ahead[:, None] + np.arange(periods.slots) + 0.5)
        lasting = np.exp(-minutes / history.parameters.live_fade_min).mean(axis=1)
        trips[seen] *= 1 + np.outer(lasting, method(today)[today.pairs].clip(-1, _MOST_CHANGE))
    return DemandForecast(trips, dict.fromkeys(days, 1 / len(days)), notes=tuple(notes))
