"""Dividing a carriageway into stretches, each of which takes its speed from one detector, its owner."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sections.arrays import Bools, Floats, Ints
from sections.network.carriageways import DECIMALS, end_km, nearest_index, start_km
from sections.network.elements import Detector

LONE_STRETCH_KM = 0.5
"""The length of a detector that has neither a given length nor a neighbour."""


@dataclass(frozen=True)
class Stretches:
    """The stretches of one carriageway, from minus to plus infinity."""

    edges_km: Floats
    """(stretch + 1,) along the direction of travel."""
    owners: Ints
    """(stretch,): the index of each stretch's detector, among the detectors as they were given."""
    own_km: Floats
    """(detector,): the length that each detector covers, whether or not it owns all of that length."""
    covered_km: Floats
    """(detector, 2): where that length starts and ends."""

    def between(self, from_km: float, to_km: float) -> tuple[Ints, Floats]:
        """Return the owners and lengths of the stretches from one place to another downstream."""
        first = int(self.edges_km.searchsorted(from_km, side="right")) - 1
        last = int(self.edges_km.searchsorted(to_km))
        edges_km = self.edges_km[first : last + 1].copy()
        edges_km[0], edges_km[-1] = from_km, to_km
        return self.owners[first:last], edges_km[1:] - edges_km[:-1]


def divide_carriageway(detectors: Sequence[Detector]) -> Stretches:
    """Divide one carriageway among its detectors.

    Each piece goes to the shortest probe that covers it, else to the nearest loop that covers it, else to the
    nearest detector.
    """
    starts_km = np.array([start_km(detector) for detector in detectors])
    ends_km = np.array([end_km(detector) for detector in detectors])
    is_probe = ends_km > starts_km
    given_km = np.array([detector.length_km or np.nan for detector in detectors])
    from_km, to_km = _coverage(starts_km, ends_km, is_probe, given_km)

    marks_km, marked = np.unique(np.concatenate([starts_km, ends_km]), return_index=True)
    halfway_km = ((marks_km[:-1] + marks_km[1:]) / 2).round(DECIMALS)
    edges_km = np.unique(np.concatenate([from_km, to_km, halfway_km]))
    middles_km = (edges_km[:-1] + edges_km[1:]) / 2
    owners = marked[nearest_index(marks_km, middles_km)] % len(detectors)

    claimant, piece = _expand_ranges(edges_km.searchsorted(from_km), edges_km.searchsorted(to_km))
    claim_km = np.where(is_probe[claimant], given_km[claimant], abs(middles_km[piece] - starts_km[claimant]))
    order = np.lexsort((claim_km, ~is_probe[claimant], piece))
    claimed, best = np.unique(piece[order], return_index=True)
    owners[claimed] = claimant[order[best]]

    changes = np.flatnonzero(owners[1:] != owners[:-1]) + 1
    return Stretches(
        edges_km=np.concatenate([[-np.inf], edges_km[changes], [np.inf]]),
        owners=np.concatenate([owners[:1], owners[changes]]),
        own_km=np.where(np.isnan(given_km), to_km - from_km, given_km),
        covered_km=np.column_stack([from_km, to_km]),
    )


def _coverage(starts_km: Floats, ends_km: Floats, is_probe: Bools, given_km: Floats) -> tuple[Floats, Floats]:
    """Return where the road that each detector covers begins and ends.

    A loop sits in the middle of its given length. Without a length, it covers the road halfway to the next
    loops.
    """
    from_km, to_km = starts_km - given_km / 2, starts_km + given_km / 2
    unknown = np.isnan(given_km)
    if unknown.any():
        loops_km = np.unique(starts_km[~is_probe])
        halfway_km = np.concatenate([loops_km[:1], (loops_km[:-1] + loops_km[1:]) / 2, loops_km[-1:]])
        if len(loops_km) == 1:
            halfway_km += np.array([-0.5, 0.5]) * LONE_STRETCH_KM
        place = loops_km.searchsorted(starts_km[unknown])
        from_km[unknown], to_km[unknown] = halfway_km[place], halfway_km[place + 1]
    return (
        np.where(is_probe, starts_km, from_km.round(DECIMALS)),
        np.where(is_probe, ends_km, to_km.round(DECIMALS)),
    )


def _expand_ranges(starts: Ints, stops: Ints) -> tuple[Ints, Ints]:
    """Return every (i, j) with starts[i] <= j < stops[i], as two arrays."""
    counts = stops - starts
    rows = np.arange(len(counts)).repeat(counts)
    return rows, np.arange(len(rows)) + (stops - counts.cumsum())[rows]
