"""Today as the live methods see it: the historical matrix and the counts, on the pairs of the network."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from demand.estimation.counted_network import PASSING, CountedNetwork
from demand.estimation.daily_estimate import Observed
from demand.estimation.k_shortest_paths import Paths
from demand.estimation.network_loading import Loading, bridged, logit_shares
from demand.estimation.window import WINDOW_SLOTS, Window
from demand.forecasting.contract import STALE_NOTE, DemandForecast
from demand.forecasting.history import DemandHistory
from sections.arrays import Bools, Floats, Ints
from sections.clock import SLOT_MIN, SLOTS_PER_DAY, SLOTS_PER_HOUR
from sections.errors import InputError
from sections.history.date_list import PROFILE_DATES

MOST_PAIRS, MOST_COUNTED_LINKS = 6000, 300
OLDEST_SLOTS = 6 * SLOTS_PER_HOUR
"""Older counts say nothing of what comes."""
DAY_SLOTS = range(-OLDEST_SLOTS - WINDOW_SLOTS - SLOTS_PER_HOUR, SLOTS_PER_DAY)
"""From midnight, by the wall clock: all that a window of the day can touch."""
_FEW_VEHICLES, _LEAST_FACTOR, _DEAD_SLOTS = 20.0, 0.2, 6


@dataclass(frozen=True, eq=False)
class LiveCounts:
    """What the detectors had told by an issue time."""

    network: CountedNetwork
    paths: Paths
    logit_per_s: float
    end: int
    """The slot after the last count."""
    recent: Observed
    """The WINDOW_SLOTS before `end`."""
    reference: Observed
    """The DAY_SLOTS of the latest date like today."""


def require_small(pairs: int, counted_links: int) -> None:
    for count, most, what in (
        (counted_links, MOST_COUNTED_LINKS, "counted links"),
        (pairs, MOST_PAIRS, "pairs"),
    ):
        if count > most:
            raise InputError(
                f"The network has {count:,} {what}, and the methods that use live counts take at most {most:,}. "
                + ("Lower max_trip_km in [estimation], or use" if what == "pairs" else "Use")
                + " another method, such as od-analog."
            )


def matched_pairs(network: CountedNetwork, paths: Paths, zones: tuple[str, ...]) -> tuple[Ints, Ints, Ints]:
    """The pairs of the network whose zones the demand has by name, and their origins and destinations in it."""
    numbers = {zone: number for number, zone in enumerate(zones)}
    own = np.array([numbers.get(zone, -1) for zone in network.graph.zones])
    origin, destination = own[paths.origin], own[paths.destination]
    pairs = np.flatnonzero((origin >= 0) & (destination >= 0))
    if not len(pairs):
        lack = "pair of zones with a path" if (own >= 0).any() else "zone"
        raise InputError(
            f'The demand and the detector network have no {lack} in common: one has names like "{zones[0]}", '
            f'the other like "{network.graph.zones[0]}". Name the zones alike, or use another method.'
        )
    return pairs, origin[pairs], destination[pairs]


class Today:
    def __init__(self, history: DemandHistory, live: LiveCounts) -> None:
        self._history, self._live, self.parameters = history, live, history.parameters
        self.pairs, self.origin, self.destination = matched_pairs(live.network, live.paths, history.zones)
        periods = (history.today * SLOTS_PER_DAY + np.array(DAY_SLOTS)) // history.periods.slots
        self._offsets = range(periods[0] - history.now, periods[-1] + 1 - history.now)
        self._period = periods - periods[0]

    @cached_property
    def usual_day(self) -> Window:
        """The DAY_SLOTS, with the speeds and counts of the reference date."""
        live, trips = self._live, np.nan_to_num(self._usual)
        speed_kmh = bridged(live.reference.speed_kmh, live.network)
        # By the day's mean speeds: one date's jams say little of the routes taken on another.
        shares = logit_shares(
            live.network, live.paths, speed_kmh.mean(axis=1, keepdims=True), live.logit_per_s
        )
        shares = shares.repeat(len(DAY_SLOTS), axis=1)
        loading = Loading.through(live.network, live.paths, speed_kmh, shares)
        return Window(loading, trips, live.reference.counts)

    @cached_property
    def window(self) -> Window:
        """The hours before the last count."""
        live, day, clock = self._live, self.usual_day, self._history.periods.clock
        wall = clock.wall(np.arange(live.end - WINDOW_SLOTS, live.end))
        slots = (wall - self._history.today * SLOTS_PER_DAY - DAY_SLOTS.start).clip(0, len(DAY_SLOTS) - 1)
        speed_kmh, shares = bridged(live.recent.speed_kmh, live.network), day.loading.shares.take(slots, 1)
        counts = np.where(_is_explained(self._usual), 1 / self._calibration(), np.nan)[:, slots]
        # A road that counts nothing for half an hour is closed, or its detector broken: neither is demand.
        last = live.recent.counts[:, -_DEAD_SLOTS:]
        counts[(live.network.counts == PASSING) & (last == 0).all(axis=1)] = np.nan
        return Window(
            Loading.through(live.network, live.paths, speed_kmh, shares),
            day.usual.take(slots, 1),
            counts * live.recent.counts,
        )

    @cached_property
    def _usual(self) -> Floats:
        return self._by_slot(historical(self._history, self._offsets))

    def _by_slot(self, matrices: Floats) -> Floats:
        """(pair, slot) from (period, origin, destination)."""
        trips = np.zeros((len(self._live.paths.origin), len(DAY_SLOTS)), np.float32)
        trips[self.pairs] = matrices[:, self.origin, self.destination][self._period].T
        return trips / self._history.periods.slots

    def _calibration(self) -> Floats:
        """(link, slot): the reference date's counts over its own loaded demand; NaN for a link of no use.

        A biased detector, traffic that the demand leaves out, and the shape of traffic within a long interval
        are there every day, and must not be taken for today's deviation.
        """
        history, day = self._history, self.usual_day
        trips = self._by_slot(mean_of_dates(history, dates_like_today(history)[-1:], np.array(self._offsets)))
        trips = np.where(np.isnan(trips), self._usual, trips)
        known = ~np.isnan(day.counts) & _is_explained(trips)
        counted, loaded = np.where(known, day.counts, 0), known * day.loading.forward(np.nan_to_num(trips))

        def ratio(axis: int, otherwise: float) -> Floats:
            above, below = counted.sum(axis=axis, keepdims=True), loaded.sum(axis=axis, keepdims=True)
            return np.asarray((above + otherwise * _FEW_VEHICLES) / (below + _FEW_VEHICLES))

        is_compared = loaded.sum(axis=1) > _FEW_VEHICLES
        typical = max(float(np.median(ratio(1, 1)[is_compared])), 0.01) if is_compared.any() else 1.0
        of_link = ratio(1, typical)
        loaded = loaded * of_link
        of_slot = ratio(0, 1) if history.periods.slots > 1 else np.ones(len(DAY_SLOTS))
        return np.asarray(np.where(of_link > _LEAST_FACTOR * typical, of_link, np.nan) * of_slot)


def _is_explained(trips: Floats) -> Bools:
    """(slot,): the trips of the slot and of the hour before are all known."""
    lacking = np.convolve(np.isnan(trips).any(axis=0), np.ones(SLOTS_PER_HOUR + 1))
    return np.asarray(lacking[: trips.shape[1]] == 0)


# MERGED: The historical matrix of the live methods: the mean of the latest dates like today.


_SMOOTHING_MIN = 20


def dates_like_today(history: DemandHistory) -> Ints:
    return history.dates.of_type_or_all(history.day_type)[-PROFILE_DATES:]


def mean_of_dates(history: DemandHistory, days: Ints, offsets: Ints) -> Floats:
    """(offset, origin, destination), NaN where no date has it. Nothing of today is used."""
    periods = history.same_time(days, offsets)
    return history.mean(np.where(periods < history.today * history.periods.per_day, periods, history.now))


def historical(history: DemandHistory, offsets: range) -> Floats:
    """(offset, origin, destination). Short intervals borrow from their neighbours, as most of a pair's
    five minutes is chance."""
    reach = _SMOOTHING_MIN // history.periods.interval_min
    mean = mean_of_dates(
        history, dates_like_today(history), np.arange(offsets.start - reach, offsets.stop + reach)
    )
    known, mean = ~np.isnan(mean[:, :1, :1]), np.nan_to_num(mean, copy=False)
    total, weights = np.zeros_like(mean[: len(offsets)]), np.zeros((len(offsets), 1, 1), np.float32)
    for shift in range(2 * reach + 1):
        weight, own = reach + 1 - abs(shift - reach), slice(shift, shift + len(offsets))
        total += weight * mean[own]
        weights += weight * known[own]
    with np.errstate(invalid="ignore"):
        return np.asarray(total / weights)


# MERGED: A forecast from live counts: the historical matrix, times a change that fades.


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
