"""Dynamic network loading: from trips to counts through the assignment ratios, and the transpose.

As in Ma and Qian, the first and the last vehicle of each departure interval are driven through the measured
speeds. The assignment ratio is the share of the time between the two that falls in a counting interval.
Paths with the same beginning share their ratios there, so the matrix of all ratios, some fifty times
larger, need never be built.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from demand.estimation.counted_network import CountedNetwork
from demand.estimation.k_shortest_paths import Paths
from sections.arrays import Floats, Ints
from sections.clock import SLOT_S, SLOTS_PER_HOUR
from sections.compiling import compiled

_MIN_KMH = 3.0


def fill_speed_gaps(speed_kmh: Floats, network: CountedNetwork) -> Floats:
    """Return (link, slot) speeds without NaN.

    A gap is interpolated from the link's other slots. A link with no speed at all takes the mean of the
    nearest links up and down its carriageway, or else its free-flow speed.
    """
    speeds, slots = np.array(speed_kmh, np.float32), np.arange(speed_kmh.shape[1])
    has_speed = np.asarray(~np.isnan(speeds).all(axis=1))
    for row in (speeds[link] for link in np.flatnonzero(has_speed & np.isnan(speeds).any(axis=1))):
        row[:] = np.interp(slots, slots[row == row], row[row == row])
    graph = network.graph
    way = np.where(network.detector >= 0, network.carriageway[graph.head], -1)
    for link in np.flatnonzero(~has_speed):
        others = np.flatnonzero(has_speed & (way == way[link]) & (way >= 0))
        around = [*others[others < link][-1:], *others[others > link][:1]]
        free_flow_kmh = 60 * graph.length[link] / graph.free_flow_min[link] if graph.length[link] else 100
        speeds[link] = speeds[around].mean(axis=0) if around else free_flow_kmh
    return speeds


def logit_shares(network: CountedNetwork, paths: Paths, speed_kmh: Floats, per_second: float) -> Floats:
    """Return (path, slot): each path's share of its pair's trips, by a logit of its travel time.

    `speed_kmh` is (link, slot), without NaN.
    """
    seconds = (
        SLOT_S
        * _passing_times(paths.link, paths.before, network.graph.length, speed_kmh)[1][paths.last_leg, :-1]
    )
    firsts = np.flatnonzero(np.diff(paths.pair, prepend=-1))
    weights = np.exp(-per_second * (seconds - np.minimum.reduceat(seconds, firsts)[paths.pair]))
    return np.asarray(weights / np.add.reduceat(weights, firsts)[paths.pair], np.float32)


@dataclass(frozen=True, eq=False)
class NetworkLoading:
    """A linear map from (pair, slot) trips to (link, slot) counts. A link without a detector counts nothing."""

    paths: Paths
    links: int
    counted: Ints
    """The legs that have a detector."""
    passing: Floats
    """(leg, slot + 1): when a vehicle that departs at the start of each slot is halfway along the leg, in slots."""
    shares: Floats
    """(path, slot): each path's share of its pair's trips."""

    @classmethod
    def through(cls, network: CountedNetwork, paths: Paths, speed_kmh: Floats, shares: Floats) -> Self:
        """Build the loading for (link, slot) speeds without NaN, such as `fill_speed_gaps` returns."""
        passing, _ = _passing_times(paths.link, paths.before, network.graph.length, speed_kmh)
        return cls(
            paths, len(network.detector), np.flatnonzero(network.detector[paths.link] >= 0), passing, shares
        )

    def as_one_interval(self, weights: Floats) -> Self:
        """Return the static loading of one long interval, with the path shares averaged by the slots' `weights`."""
        at_once = np.tile(np.array([0, 1], np.float32), (len(self.passing), 1))
        shares = (self.shares @ (weights / weights.sum()))[:, None].astype(np.float32)
        return type(self)(self.paths, self.links, self.counted, at_once, shares)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the trips: (pairs, slots)."""
        return len(self.paths.origin), self.shares.shape[1]

    def forward(self, trips: Floats) -> Floats:
        """Return the (link, slot) counts that (pair, slot) trips would cause."""
        paths, counts = self.paths, np.zeros((self.links, self.shape[1]), np.float32)
        flows = _flows_on_legs(
            np.ascontiguousarray(trips, np.float32), self.shares, paths.pair, paths.last_leg, paths.before
        )
        _apply_ratios(flows, self.passing, self.counted, paths.link, counts, False)
        return counts

    def backward(self, counts: Floats) -> Floats:
        """Multiply (link, slot) values by the transpose of the map, giving (pair, slot)."""
        paths, flows = self.paths, np.zeros((len(self.passing), self.shape[1]), np.float32)
        _apply_ratios(
            flows, self.passing, self.counted, paths.link, np.ascontiguousarray(counts, np.float32), True
        )
        return _sum_over_legs(flows, self.shares, paths.pair, paths.last_leg, paths.before, self.shape[0])

    def count_ratios(self) -> int:
        """Return about how many ratios `matrix` would hold."""
        return int(
            2
            * self.as_one_interval(np.ones(self.shape[1])).forward(np.ones((self.shape[0], 1))).sum()
            * self.shape[1]
        )

    def matrix(self) -> Any:
        """Build the map as a SciPy CSR array: (link × slots + counting slot, pair × slots + departure slot)."""
        from scipy.sparse import csr_array

        paths, slots = self.paths, self.shape[1]
        is_counted = np.isin(np.arange(len(paths.link)), self.counted)
        rows, columns, ratios = _list_ratios(
            self.passing, self.shares, is_counted, paths.link, paths.before, paths.pair, paths.last_leg
        )
        return csr_array((ratios, (rows, columns)), shape=(self.links * slots, self.shape[0] * slots))


@compiled
def _passing_times(link: Ints, before: Ints, length_km: Floats, speed_kmh: Floats) -> tuple[Floats, Floats]:
    """Return the times at each leg's middle and end, as (leg, slot + 1). The last slot's speeds hold after it."""
    last = speed_kmh.shape[1] - 1
    times = np.empty((2, len(link), last + 2), np.float32)
    for leg in range(len(link)):
        speeds = speed_kmh[link[leg]]
        for departure in range(last + 2):
            time = float(departure if before[leg] < 0 else times[1, before[leg], departure])
            for half in range(2):
                left = length_km[link[leg]] / 2 * SLOTS_PER_HOUR
                while left > 0:
                    slot = min(int(time), last)
                    speed = max(speeds[slot], _MIN_KMH)
                    reach = speed * (slot + 1 - time) if slot < last else left
                    time, left = time + left / speed if reach >= left else slot + 1.0, left - reach
                times[half, leg, departure] = time
    return times[0], times[1]


@compiled
def _flows_on_legs(trips: Floats, shares: Floats, pair: Ints, last_leg: Ints, before: Ints) -> Floats:
    """Return (leg, departure slot): the vehicles of all the paths that use each leg."""
    flows = np.zeros((len(before), trips.shape[1]), np.float32)
    for path in range(len(pair)):
        own, of_pair, share = flows[last_leg[path]], trips[pair[path]], shares[path]
        for slot in range(len(own)):
            own[slot] += of_pair[slot] * share[slot]
    for leg in range(len(before) - 1, -1, -1):
        if before[leg] >= 0:
            earlier, own = flows[before[leg]], flows[leg]
            for slot in range(len(own)):
                earlier[slot] += own[slot]
    return flows


@compiled
def _sum_over_legs(
    flows: Floats, shares: Floats, pair: Ints, last_leg: Ints, before: Ints, pairs: int
) -> Floats:
    """Apply the transpose of `_flows_on_legs`, giving (pair, slot). Overwrites `flows`."""
    for leg in range(len(before)):
        if before[leg] >= 0:
            earlier, own = flows[before[leg]], flows[leg]
            for slot in range(len(own)):
                own[slot] += earlier[slot]
    trips = np.zeros((pairs, flows.shape[1]), np.float32)
    for path in range(len(pair)):
        own, of_pair, share = flows[last_leg[path]], trips[pair[path]], shares[path]
        for slot in range(len(own)):
            of_pair[slot] += own[slot] * share[slot]
    return trips


@compiled
def _assignment_ratio(first: float, last: float, slot: int) -> float:
    """Return the share of the vehicles passing between the times `first` and `last` that pass in `slot`.

    `slot` is the slot of `first`, or a later one.
    """
    return (
        1.0
        if last <= slot + 1 and first >= slot
        else (min(last, slot + 1.0) - max(first, 1.0 * slot)) / (last - first)
    )


@compiled
def _apply_ratios(
    flows: Floats, passing: Floats, counted: Ints, link: Ints, counts: Floats, backward: bool
) -> None:
    """Add the legs' `flows` to the links' `counts` by the assignment ratios; or, if `backward`, the transpose."""
    slots = flows.shape[1]
    for leg in counted:
        own, times, count = flows[leg], passing[leg], counts[link[leg]]
        for departure in range(slots):
            first, last, slot = times[departure], times[departure + 1], np.uint32(times[departure])
            while slot < slots:
                if backward:
                    own[departure] += _assignment_ratio(first, last, int(slot)) * count[slot]
                else:
                    count[slot] += _assignment_ratio(first, last, int(slot)) * own[departure]
                slot += np.uint32(1)
                if last <= slot:
                    break


@compiled
def _list_ratios(
    passing: Floats, shares: Floats, is_counted: Any, link: Ints, before: Ints, pair: Ints, last_leg: Ints
) -> tuple[Ints, Ints, Floats]:
    """Return the rows, columns and values of all assignment ratios. A first pass only counts them."""
    slots, size = shares.shape[1], 0
    rows, columns, ratios = np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0, np.float32)
    for is_filling in (False, True):
        rows, columns, ratios, size = (
            np.empty(size, np.int32),
            np.empty(size, np.int32),
            np.empty(size, np.float32),
            0,
        )
        for path in range(len(pair)):
            leg = last_leg[path]
            while leg >= 0:
                for departure in range(slots if is_counted[leg] else 0):
                    first, last = passing[leg, departure], passing[leg, departure + 1]
                    for slot in range(int(first), min(max(int(np.ceil(last)), int(first) + 1), slots)):
                        if is_filling:
                            rows[size], columns[size] = (
                                link[leg] * slots + slot,
                                pair[path] * slots + departure,
                            )
                            ratios[size] = shares[path, departure] * _assignment_ratio(first, last, slot)
                        size += 1
                leg = before[leg]
    return rows, columns, ratios
