"""Telling from a file's time stamps how long each detector's intervals are."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from sections.arrays import Bools, Ints
from sections.clock import SLOT_S, SLOTS_PER_HOUR, Clock
from sections.compiling import compiled
from sections.measures import STEPS

UNDECIDED = 0
_CONVINCING_READINGS = 12
_STRAYS_IN_A_RUN = 2
_NEVER = np.iinfo(np.int64).max


@dataclass(eq=False)
class Stamps:
    """What has been seen of each detector's stamps."""

    by_minute: Ints
    """(detector, slot of the local hour): how many."""
    first_slot: Ints
    last_slot: Ints
    spacing: Ints
    """The greatest number of slots that divides all their distances; 0 for a single stamp."""

    @classmethod
    def none(cls, detectors: int) -> Self:
        first, last, spacing = (np.full(detectors, value, np.int64) for value in (_NEVER, -1, 0))
        return cls(np.zeros((detectors, SLOTS_PER_HOUR), np.int32), first, last, spacing)

    @property
    def count(self) -> Ints:
        return np.asarray(self.by_minute.sum(axis=1, dtype=np.int64))

    def off_grid(self, steps: Ints | int) -> Ints:
        off = np.arange(SLOTS_PER_HOUR) % np.maximum(np.reshape(steps, (-1, 1)), 1) != 0
        return np.asarray((self.by_minute * off).sum(axis=1))

    def fits(self, strays: Ints | int = 0) -> Ints:
        """The longest step on whose grid all lie, but for so many."""
        return np.asarray(np.max([step * (self.off_grid(step) <= strays) for step in STEPS], axis=0))

    def is_run(self, steps: Ints) -> Bools:
        """Enough stamps, and at least every other one that these steps lead one to expect."""
        intervals = np.where(self.count > 0, self.last_slot - self.first_slot, 0) // np.maximum(steps, 1) + 1
        return np.asarray(
            (np.minimum(self.count, intervals) >= _CONVINCING_READINGS) & (2 * self.count >= intervals)
        )

    def note(self, times_s: Ints, detectors: Ints, clock: Clock) -> None:
        """Take in one stamp for each entry of `detectors`."""
        phase = clock.phase(SLOTS_PER_HOUR)
        _note(times_s, detectors, phase, self.by_minute, self.first_slot, self.last_slot, self.spacing)

    def add(self, other: "Stamps") -> None:
        apart = np.where((self.count > 0) & (other.count > 0), self.last_slot - other.last_slot, 0)
        self.spacing = np.gcd(np.gcd(self.spacing, other.spacing), apart)
        self.by_minute = self.by_minute + other.by_minute
        self.first_slot = np.minimum(self.first_slot, other.first_slot)
        self.last_slot = np.maximum(self.last_slot, other.last_slot)


@compiled
def _note(
    times_s: Ints, detectors: Ints, phase: int, by_minute: Ints, first: Ints, last: Ints, spacing: Ints
) -> None:
    slot = of_hour = 0
    for row in range(len(times_s)):
        if row == 0 or times_s[row] != times_s[row - 1]:
            slot = times_s[row] // SLOT_S
            of_hour = (slot - phase) % SLOTS_PER_HOUR
        detector = detectors[row]
        by_minute[detector, of_hour] += 1
        if spacing[detector] != 1 and last[detector] >= 0:
            spacing[detector] = np.gcd(spacing[detector], slot - last[detector])
        first[detector] = min(first[detector], slot)
        last[detector] = max(last[detector], slot)


def infer_steps(stamps: Stamps, known: Ints, kinds: Sequence[Bools]) -> Ints:
    """Each detector's step in slots, or UNDECIDED. `kinds` marks the detectors of each kind.

    A run of readings speaks for itself, even with a stray stamp or two. A few, as in a live feed or
    a correction, keep the step that the detector is `known` to have, or else follow the others of their kind.
    """
    count, fits = stamps.count, stamps.fits()
    seen, mostly = count > 0, stamps.fits(np.minimum(count // _CONVINCING_READINGS, _STRAYS_IN_A_RUN))
    keeps_known = (known != UNDECIDED) & (stamps.off_grid(known) == 0)
    steps = np.select(
        [stamps.is_run(mostly), keeps_known, fits == STEPS[0]], [mostly, known, fits], UNDECIDED
    )
    for kind in kinds:
        members = kind & seen
        if not (members & (steps == UNDECIDED)).any():
            continue
        finest = np.gcd.reduce(fits[members])
        usual = known[kind & (known != UNDECIDED) & (finest % np.maximum(known, 1) == 0)]
        if len(usual):
            steps[members & (steps == UNDECIDED)] = np.bincount(usual).argmax()
        elif stamps.first_slot[members].min() < stamps.last_slot[members].max():
            steps[members & (steps == UNDECIDED)] = finest
    return np.where(seen, steps, UNDECIDED)
