"""Telling from a file's time stamps how long each detector's intervals are."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from sections.arrays import Bools, Ints, compiled
from sections.clock import SLOT_S, Clock
from sections.measures import STEPS

UNDECIDED = 0
_CONVINCING_READINGS = 12
_NEVER = np.iinfo(np.int64).max


@dataclass(eq=False)
class Stamps:
    """What has been seen of each detector's stamps."""

    count: Ints
    first_slot: Ints
    last_slot: Ints
    fits: Ints
    """The longest step on whose grid they all lie."""

    @classmethod
    def none(cls, detectors: int) -> Self:
        return cls(*(np.full(detectors, value, np.int64) for value in (0, _NEVER, -1, STEPS[-1])))

    def note(self, times_s: Ints, detectors: Ints, clock: Clock) -> None:
        """Take in one stamp for each entry of `detectors`."""
        grids = np.array([(step, clock.phase(step)) for step in STEPS])
        _note(times_s, detectors, grids, self.count, self.first_slot, self.last_slot, self.fits)

    def add(self, other: "Stamps") -> None:
        self.count = self.count + other.count
        self.first_slot = np.minimum(self.first_slot, other.first_slot)
        self.last_slot = np.maximum(self.last_slot, other.last_slot)
        self.fits = np.minimum(self.fits, other.fits)


@compiled
def _note(
    times_s: Ints, detectors: Ints, grids: Ints, count: Ints, first: Ints, last: Ints, fits: Ints
) -> None:
    """`grids` holds each step and its phase, finest first."""
    slot = longest = 0
    for row in range(len(times_s)):
        if row == 0 or times_s[row] != times_s[row - 1]:
            slot = times_s[row] // SLOT_S
            for grid in range(len(grids)):
                if slot % grids[grid, 0] == grids[grid, 1]:
                    longest = grids[grid, 0]
        detector = detectors[row]
        count[detector] += 1
        first[detector] = min(first[detector], slot)
        last[detector] = max(last[detector], slot)
        fits[detector] = min(fits[detector], longest)


def infer_steps(stamps: Stamps, known: Ints, kinds: Sequence[Bools]) -> Ints:
    """Each detector's step in slots, or UNDECIDED. `kinds` marks the detectors of each kind.

    A run of readings speaks for itself. A few, as in a live feed or a correction, keep the step
    that the detector is `known` to have, or else follow the other detectors of their kind.
    """
    seen = stamps.count > 0
    intervals = np.where(seen, stamps.last_slot - stamps.first_slot, 0) // stamps.fits + 1
    is_run = (np.minimum(stamps.count, intervals) >= _CONVINCING_READINGS) & (2 * stamps.count >= intervals)
    steps = np.where(
        is_run | (stamps.fits == STEPS[0]), stamps.fits, np.where(known <= stamps.fits, known, UNDECIDED)
    )
    for kind in kinds:
        members = kind & seen
        if not (members & (steps == UNDECIDED)).any():
            continue
        finest = stamps.fits[members].min()
        usual = known[kind & (known != UNDECIDED) & (known <= finest)]
        if len(usual):
            steps[members & (steps == UNDECIDED)] = np.bincount(usual).argmax()
        elif stamps.first_slot[members].min() < stamps.last_slot[members].max():
            steps[members & (steps == UNDECIDED)] = finest
    return np.where(seen, steps, UNDECIDED)
