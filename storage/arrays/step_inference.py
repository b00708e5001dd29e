"""Inferring each detector's step, the length of its intervals, from a file's timestamps."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from sections.arrays import Bools, Ints
from sections.clock import SLOT_S, SLOTS_PER_HOUR, Clock
from sections.compiling import compiled
from sections.measures import INTERVAL_STEPS

UNDECIDED = 0
_MIN_SERIES_READINGS = 12
_MAX_STRAYS = 2
_NEVER = np.iinfo(np.int64).max


@dataclass(eq=False)
class TimestampStats:
    """Running statistics of each detector's timestamps."""

    by_slot_of_hour: Ints
    """(detector, slot of the local hour): the number of timestamps."""
    first_slot: Ints
    last_slot: Ints
    spacing: Ints
    """The greatest common divisor, in slots, of the gaps between timestamps; 0 for a single timestamp."""

    @classmethod
    def empty(cls, detectors: int) -> Self:
        first, last, spacing = (np.full(detectors, value, np.int64) for value in (_NEVER, -1, 0))
        return cls(np.zeros((detectors, SLOTS_PER_HOUR), np.int32), first, last, spacing)

    @property
    def count(self) -> Ints:
        """The number of timestamps of each detector."""
        return np.asarray(self.by_slot_of_hour.sum(axis=1, dtype=np.int64))

    def count_off_grid(self, steps: Ints | int) -> Ints:
        """Count each detector's timestamps that are not on the grid of its step."""
        off = np.arange(SLOTS_PER_HOUR) % np.maximum(np.reshape(steps, (-1, 1)), 1) != 0
        return np.asarray((self.by_slot_of_hour * off).sum(axis=1))

    def longest_fitting_step(self, strays: Ints | int = 0) -> Ints:
        """Return each detector's longest step whose grid holds all its timestamps, except up to `strays`."""
        return np.asarray(
            np.max([step * (self.count_off_grid(step) <= strays) for step in INTERVAL_STEPS], axis=0)
        )

    def is_regular_series(self, steps: Ints) -> Bools:
        """Return whether each detector has enough timestamps, and at least half of those its step implies."""
        intervals = np.where(self.count > 0, self.last_slot - self.first_slot, 0) // np.maximum(steps, 1) + 1
        return np.asarray(
            (np.minimum(self.count, intervals) >= _MIN_SERIES_READINGS) & (2 * self.count >= intervals)
        )

    def record(self, times_s: Ints, detectors: Ints, clock: Clock) -> None:
        """Add one timestamp for each entry of `detectors`."""
        phase = clock.grid_offset(SLOTS_PER_HOUR)
        _record(
            times_s, detectors, phase, self.by_slot_of_hour, self.first_slot, self.last_slot, self.spacing
        )

    def add(self, other: "TimestampStats") -> None:
        """Merge the statistics of `other` into these."""
        apart = np.where((self.count > 0) & (other.count > 0), self.last_slot - other.last_slot, 0)
        self.spacing = np.gcd(np.gcd(self.spacing, other.spacing), apart)
        self.by_slot_of_hour = self.by_slot_of_hour + other.by_slot_of_hour
        self.first_slot = np.minimum(self.first_slot, other.first_slot)
        self.last_slot = np.maximum(self.last_slot, other.last_slot)


@compiled
def _record(
    times_s: Ints, detectors: Ints, phase: int, by_slot_of_hour: Ints, first: Ints, last: Ints, spacing: Ints
) -> None:
    slot = slot_of_hour = 0
    for row in range(len(times_s)):
        if row == 0 or times_s[row] != times_s[row - 1]:
            slot = times_s[row] // SLOT_S
            slot_of_hour = (slot - phase) % SLOTS_PER_HOUR
        detector = detectors[row]
        by_slot_of_hour[detector, slot_of_hour] += 1
        if spacing[detector] != 1 and last[detector] >= 0:
            spacing[detector] = np.gcd(spacing[detector], slot - last[detector])
        first[detector] = min(first[detector], slot)
        last[detector] = max(last[detector], slot)


def infer_steps(stamps: TimestampStats, known: Ints, kinds: Sequence[Bools]) -> Ints:
    """Return each detector's step in slots, or UNDECIDED.

    A regular series of readings decides its own step, even with one or two stray timestamps. A detector with
    only a few readings, as in a live feed or a correction, keeps the step that it is `known` to have, or else
    follows the other detectors of its kind. `kinds` has a mask of detectors for each kind.
    """
    count, fits = stamps.count, stamps.longest_fitting_step()
    seen, fits_most = (
        count > 0,
        stamps.longest_fitting_step(np.minimum(count // _MIN_SERIES_READINGS, _MAX_STRAYS)),
    )
    keeps_known = (known != UNDECIDED) & (stamps.count_off_grid(known) == 0)
    steps = np.select(
        [stamps.is_regular_series(fits_most), keeps_known, fits == INTERVAL_STEPS[0]],
        [fits_most, known, fits],
        UNDECIDED,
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
