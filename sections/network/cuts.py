"""Cutting a run of detectors that is too long for one section.

The cuts are evenly spaced at first, and move to suit the traffic once speeds are known.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from itertools import groupby, pairwise

import numpy as np

from sections.arrays import Floats, Ints
from sections.network.carriageways import detectors_by_carriageway, milepost_km
from sections.network.elements import Detector, Junction
from sections.network.section_ids import are_pieces_of_one_run

_MAX_SHIFT_SHARE = 0.25
"""How far a cut may move, as a share of the detectors of the section that it moves into."""
_MIN_SHARED_READINGS = 12
"""Two detectors with fewer simultaneous readings have an unknown correlation."""


def split_evenly(places_km: Floats, max_km: float, max_detectors: int) -> Ints:
    """Split sorted places into even pieces within both limits, and return each place's piece, from 0.

    >>> split_evenly(np.arange(6.0), max_km=40, max_detectors=4).tolist()
    [0, 0, 0, 1, 1, 1]
    """
    if len(places_km) <= max_detectors and places_km[-1] - places_km[0] <= max_km:
        return np.zeros(len(places_km), np.int64)
    gaps_km = np.diff(places_km)
    # Each gap fills a share of one piece: its share of the length or of the detectors, whichever is larger.
    used = np.concatenate([[0.5 / max_detectors], np.maximum(gaps_km / max_km, 1 / max_detectors)]).cumsum()
    total = used[-1] + 0.5 / max_detectors
    pieces = (used * math.ceil(round(total, 9)) / total).astype(np.int64)
    _merge_lone_detectors(pieces, gaps_km, max_km, max_detectors)
    return np.unique(pieces, return_inverse=True)[1]


def has_movable_cuts(
    detectors: Sequence[Detector], named: Collection[str], junctions: Sequence[Junction]
) -> bool:
    """Return whether `move_cuts` could change anything, and so whether speeds are worth reading for it."""
    return any(
        len(_allowed_sizes(before, after)) > 1 for before, after in _even_cuts(detectors, named, junctions)
    )


def move_cuts(
    detectors: Sequence[Detector], named: Collection[str], junctions: Sequence[Junction], speed_kmh: Floats
) -> tuple[str | None, ...]:
    """Move each even cut to where neighbours' speeds correlate least; return each detector's local section.

    `detectors` are one global section's, as `partition` left them: cuts that have moved would move further.
    `named` are the ids of the detectors whose local section the user named. `speed_kmh` is (time, detector).
    """
    sections = [detector.local_section for detector in detectors]
    for before, after in _even_cuts(detectors, named, junctions):
        both = before + after
        correlations = {
            cut: _correlation(speed_kmh[:, both[cut - 1]], speed_kmh[:, both[cut]])
            for cut in _allowed_sizes(before, after)
        }
        cut = min(correlations, key=lambda cut: (correlations[cut], abs(cut - len(before))))
        for index in both[cut : len(before)]:
            sections[index] = detectors[after[0]].local_section
        for index in both[len(before) : cut]:
            sections[index] = detectors[before[0]].local_section
    return tuple(sections)


def _merge_lone_detectors(pieces: Ints, gaps_km: Floats, max_km: float, max_detectors: int) -> None:
    """Move each detector that is a piece by itself to the nearer neighbouring piece that has room."""
    sizes = np.bincount(pieces)
    for place in np.flatnonzero(sizes[pieces] == 1):
        hosts = [
            (gaps_km[min(place, side)], pieces[side])
            for side in (place - 1, place + 1)
            if 0 <= side < len(pieces) and sizes[pieces[side]] < max_detectors
        ]
        if sizes[pieces[place]] == 1 and hosts and min(hosts)[0] <= max_km:
            pieces[place] = min(hosts)[1]
            sizes[pieces[place]] += 1


def _even_cuts(
    detectors: Sequence[Detector], named: Collection[str], junctions: Sequence[Junction]
) -> Iterator[tuple[list[int], list[int]]]:
    """Yield the detectors' indices, in driving order, of the two sections on either side of each even cut."""
    fixed = set(named)
    for (road, _), members in detectors_by_carriageway(detectors).items():
        junctions_km = [junction.position_km for junction in junctions if junction.road == road]
        runs = groupby(members, lambda index: detectors[index].local_section or "")
        for (section, before), (following, after) in pairwise((name, list(run)) for name, run in runs):
            low_km, high_km = sorted(milepost_km(detectors[index]) for index in (before[-1], after[0]))
            if (
                are_pieces_of_one_run(section, following)
                and fixed.isdisjoint(detectors[index].detector_id for index in before + after)
                and not any(low_km < junction_km <= high_km for junction_km in junctions_km)
            ):
                yield before, after


def _allowed_sizes(before: Sequence[int], after: Sequence[int]) -> range:
    """Return the sizes that the section before a cut may take."""
    return range(
        len(before) - int(len(before) * _MAX_SHIFT_SHARE),
        len(before) + int(len(after) * _MAX_SHIFT_SHARE) + 1,
    )


def _correlation(one_kmh: Floats, other_kmh: Floats) -> float:
    """Return the correlation of two detectors' speeds.

    It is infinite where unknown, so that a dead or stuck detector does not attract the cut.
    """
    shared = ~(np.isnan(one_kmh) | np.isnan(other_kmh))
    pair_kmh = np.stack([one_kmh[shared], other_kmh[shared]])
    if shared.sum() < _MIN_SHARED_READINGS or not np.ptp(pair_kmh, axis=1).all():
        return math.inf
    return round(float(np.corrcoef(pair_kmh)[0, 1]), 6)
