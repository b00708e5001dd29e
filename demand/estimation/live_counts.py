"""Forecasts demand from live counts: the historical matrix, times a change that fades with the horizon.

The historical matrix is the mean of the latest dates like today. `LiveInputs` puts that matrix and the
counts on the pairs of the network. A `CountMethod` (`od-kalman` or `od-neural`) then estimates each pair's
change.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from demand.estimation.counted_network import PASSING, CountedNetwork
from demand.estimation.daily_estimate import LinkReadings
from demand.estimation.k_shortest_paths import Paths
from demand.estimation.network_loading import NetworkLoading, fill_speed_gaps, logit_shares
from demand.estimation.window import WINDOW_SLOTS, CountWindow
from demand.forecasting.contract import STALE_NOTE, DemandForecast
from demand.forecasting.history import DemandHistory
from sections.arrays import Bools, Floats, Ints
from sections.clock import SLOT_MIN, SLOTS_PER_DAY, SLOTS_PER_HOUR
from sections.errors import InputError
from sections.history.date_list import PROFILE_DATES

MAX_PAIRS, MAX_COUNTED_LINKS = 6000, 300
_MAX_AGE_SLOTS = 6 * SLOTS_PER_HOUR
"""Counts older than this say nothing about the coming demand."""
DAY_SLOTS = range(-_MAX_AGE_SLOTS - WINDOW_SLOTS - SLOTS_PER_HOUR, SLOTS_PER_DAY)
"""Every slot that one of the day's windows can touch, counted from midnight by the wall clock."""
_SMOOTHING_VEHICLES, _MIN_FACTOR, _DEAD_SLOTS = 20.0, 0.2, 6
_SMOOTHING_MIN = 20
_MAX_CHANGE, _UNSEEN_SHARE_TO_NOTE = 3.0, 0.05


@dataclass(frozen=True, eq=False)
class LiveCounts:
    """The counts and speeds that the detectors had reported by an issue time, and their network."""

    network: CountedNetwork
    paths: Paths
    logit_per_s: float
    end: int
    """The slot after the last count."""
    recent: LinkReadings
    """The readings of the WINDOW_SLOTS before `end`."""
    reference: LinkReadings
    """The readings of the DAY_SLOTS of the reference date, which is the latest date like today."""


CountMethod = Callable[["LiveInputs"], Floats]
"""Returns (pair,): the relative change from history of each of the network's pairs, at the last count."""


def forecast_from_counts(history: DemandHistory, live: LiveCounts, method: CountMethod) -> DemandForecast:
    """Forecast the historical matrix, scaled by the change that `method` finds, which fades with the horizon.

    Pairs that pass no detector, or that the network does not have, keep their historical trips.
    """
    today, trips = LiveInputs(history, live), historical_matrix(history, range(len(history.horizon)))
    periods, days, notes = history.periods, dates_like_today(history)[::-1].tolist(), []
    seen = (slice(None), today.origin, today.destination)
    if (unseen := 1 - (np.nansum(trips[seen]) + 1e-9) / (np.nansum(trips) + 1e-9)) > _UNSEEN_SHARE_TO_NOTE:
        notes.append(f"no detector sees {unseen:.0%} of the trips, which stay as usual")
    ahead = periods.start(history.now + history.horizon) - live.end
    if ahead[0] > _MAX_AGE_SLOTS:
        notes.append(STALE_NOTE)
    else:
        minutes = SLOT_MIN * (ahead[:, None] + np.arange(periods.slots) + 0.5)
        fade = np.exp(-minutes / history.parameters.live_fade_min).mean(axis=1)
        trips[seen] *= 1 + np.outer(fade, method(today)[today.pairs].clip(-1, _MAX_CHANGE))
    return DemandForecast(trips, dict.fromkeys(days, 1 / len(days)), notes=tuple(notes))


def check_network_size(pairs: int, counted_links: int) -> None:
    """Raise InputError if the network is too large for the methods that use live counts."""
    for count, limit, what in (
        (counted_links, MAX_COUNTED_LINKS, "counted links"),
        (pairs, MAX_PAIRS, "pairs"),
    ):
        if count > limit:
            raise InputError(
                f"The network has {count:,} {what}, and the methods that use live counts take at most {limit:,}. "
                + ("Lower max_trip_km in [estimation], or use" if what == "pairs" else "Use")
                + " another method, such as od-analog."
            )


def match_pairs(network: CountedNetwork, paths: Paths, zones: tuple[str, ...]) -> tuple[Ints, Ints, Ints]:
    """Match the network's zones to the demand's by name.

    Returns the network's pairs whose zones both match, and their origins and destinations as indices of
    `zones`.
    """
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


class LiveInputs:
    """Today's historical matrix and counts on the pairs of the network, each worked out when first needed."""

    def __init__(self, history: DemandHistory, live: LiveCounts) -> None:
        self._history, self._live, self.parameters = history, live, history.parameters
        self.pairs, self.origin, self.destination = match_pairs(live.network, live.paths, history.zones)
        periods = (history.today * SLOTS_PER_DAY + np.array(DAY_SLOTS)) // history.periods.slots
        self._offsets = range(periods[0] - history.now, periods[-1] + 1 - history.now)
        self._period = periods - periods[0]

    @cached_property
    def usual_day(self) -> CountWindow:
        """The historical trips of the DAY_SLOTS, with the speeds and counts of the reference date."""
        live, trips = self._live, np.nan_to_num(self._usual)
        speed_kmh = fill_speed_gaps(live.reference.speed_kmh, live.network)
        # Routes are chosen by the day's mean speeds, since one date's jams say little of the routes taken on another.
        shares = logit_shares(
            live.network, live.paths, speed_kmh.mean(axis=1, keepdims=True), live.logit_per_s
        )
        shares = shares.repeat(len(DAY_SLOTS), axis=1)
        loading = NetworkLoading.through(live.network, live.paths, speed_kmh, shares)
        return CountWindow(loading, trips, live.reference.counts)

    @cached_property
    def window(self) -> CountWindow:
        """The hours before the last count, with the counts calibrated against the reference date."""
        live, day, clock = self._live, self.usual_day, self._history.periods.clock
        wall = clock.wall_slots(np.arange(live.end - WINDOW_SLOTS, live.end))
        slots = (wall - self._history.today * SLOTS_PER_DAY - DAY_SLOTS.start).clip(0, len(DAY_SLOTS) - 1)
        speed_kmh, shares = (
            fill_speed_gaps(live.recent.speed_kmh, live.network),
            day.loading.shares.take(slots, 1),
        )
        counts = np.where(_has_known_trips(self._usual), 1 / self._calibration(), np.nan)[:, slots]
        # Half an hour without a vehicle means a closed road or a broken detector, not a change in demand.
        last = live.recent.counts[:, -_DEAD_SLOTS:]
        counts[(live.network.counts == PASSING) & (last == 0).all(axis=1)] = np.nan
        return CountWindow(
            NetworkLoading.through(live.network, live.paths, speed_kmh, shares),
            day.usual.take(slots, 1),
            counts * live.recent.counts,
        )

    @cached_property
    def _usual(self) -> Floats:
        return self._by_slot(historical_matrix(self._history, self._offsets))

    def _by_slot(self, matrices: Floats) -> Floats:
        """Convert (period, origin, destination) matrices to (pair, slot) trips."""
        trips = np.zeros((len(self._live.paths.origin), len(DAY_SLOTS)), np.float32)
        trips[self.pairs] = matrices[:, self.origin, self.destination][self._period].T
        return trips / self._history.periods.slots

    def _calibration(self) -> Floats:
        """Return (link, slot) factors: the reference date's counts over those that its own demand would cause.

        A link that is of no use gets NaN. A biased detector, traffic that the demand leaves out, and the
        shape of traffic within a long interval are there every day, and must not be taken for today's
        deviation.
        """
        history, day = self._history, self.usual_day
        trips = self._by_slot(
            _mean_of_dates(history, dates_like_today(history)[-1:], np.array(self._offsets))
        )
        trips = np.where(np.isnan(trips), self._usual, trips)
        known = ~np.isnan(day.counts) & _has_known_trips(trips)
        counted, loaded = np.where(known, day.counts, 0), known * day.loading.forward(np.nan_to_num(trips))

        def ratio(axis: int, otherwise: float) -> Floats:
            above, below = counted.sum(axis=axis, keepdims=True), loaded.sum(axis=axis, keepdims=True)
            return np.asarray((above + otherwise * _SMOOTHING_VEHICLES) / (below + _SMOOTHING_VEHICLES))

        is_compared = loaded.sum(axis=1) > _SMOOTHING_VEHICLES
        typical = max(float(np.median(ratio(1, 1)[is_compared])), 0.01) if is_compared.any() else 1.0
        of_link = ratio(1, typical)
        loaded = loaded * of_link
        of_slot = ratio(0, 1) if history.periods.slots > 1 else np.ones(len(DAY_SLOTS))
        return np.asarray(np.where(of_link > _MIN_FACTOR * typical, of_link, np.nan) * of_slot)


def _has_known_trips(trips: Floats) -> Bools:
    """Return (slot,): whether the trips of the slot, and of the hour before it, are all known."""
    lacking = np.convolve(np.isnan(trips).any(axis=0), np.ones(SLOTS_PER_HOUR + 1))
    return np.asarray(lacking[: trips.shape[1]] == 0)


def dates_like_today(history: DemandHistory) -> Ints:
    """Return the latest dates of today's day type, or of any type if there are none, oldest first."""
    return history.dates.days_of_type_or_all(history.day_type)[-PROFILE_DATES:]


def _mean_of_dates(history: DemandHistory, days: Ints, offsets: Ints) -> Floats:
    """Return the mean matrices of `days`, as (offset, origin, destination), using nothing of today.

    An offset that no date has is NaN.
    """
    periods = history.same_time(days, offsets)
    return history.mean(np.where(periods < history.today * history.periods.per_day, periods, history.now))


def historical_matrix(history: DemandHistory, offsets: range) -> Floats:
    """Return the mean matrices of the latest dates like today, as (offset, origin, destination).

    Offsets are periods from now. Short intervals are smoothed with their neighbours, because a pair's trips
    in five minutes are mostly noise.
    """
    half_width = _SMOOTHING_MIN // history.periods.interval_min
    mean = _mean_of_dates(
        history, dates_like_today(history), np.arange(offsets.start - half_width, offsets.stop + half_width)
    )
    known, mean = ~np.isnan(mean[:, :1, :1]), np.nan_to_num(mean, copy=False)
    total, weights = np.zeros_like(mean[: len(offsets)]), np.zeros((len(offsets), 1, 1), np.float32)
    for shift in range(2 * half_width + 1):
        weight, own = half_width + 1 - abs(shift - half_width), slice(shift, shift + len(offsets))
        total += weight * mean[own]
        weights += weight * known[own]
    with np.errstate(invalid="ignore"):
        return np.asarray(total / weights)
