"""Measuring how a file differs from the stored values that it replaces, and guessing at the mistake behind it."""

from dataclasses import dataclass, field

import numpy as np

from sections.arrays import Floats, Ints, Packed
from sections.clock import SLOTS_PER_HOUR
from sections.measures import FLOW, MISSING, OCCUPANCY, SPEED, Measure
from storage.arrays.journal import REPEATED, Block

_KMH_PER_MPH = 1.609344
_UNIT_MISTAKES: dict[Measure, dict[float, str]] = {
    SPEED: {
        1 / _KMH_PER_MPH: "mph read as km/h",
        _KMH_PER_MPH: "km/h read as mph",
        1 / 3.6: "m/s read as km/h",
    },
    FLOW: {
        12: "vehicles an hour read as vehicles in five minutes",
        4: "vehicles an hour read as vehicles in 15 minutes",
        3: "counts of 15 minutes read as counts of five",
    },
    OCCUPANCY: {1 / 100: "a fraction read as a percentage", 100: "a percentage read as a fraction"},
}
"""The ratio of new to stored values that each mistake gives."""
_SHIFTS = np.array([s for s in range(-26 * SLOTS_PER_HOUR, 26 * SLOTS_PER_HOUR + 1, 6) if s])
"""The differences between time zones that are tried, in slots: every half hour."""
_MIN_EVIDENCE = 12
_SAMPLED_RATIOS, _SAMPLED_DETECTORS = 2000, 16
_WIDE_SHARE = 0.15
"""Values differ widely if their mean absolute change is over this share of their mean."""


@dataclass(eq=False)
class ValueChanges:
    """How one file's values of one measure compare with the stored values that they replaced."""

    measure: Measure
    repeated: int = 0
    """The number of values that equal the stored one."""
    changed: int = 0
    _sums: Floats = field(default_factory=lambda: np.zeros(3))
    """Of the changed values, in packed units: the stored values, the changes, and the absolute changes."""
    _ratios: list[Floats] = field(default_factory=list)
    _shifted: Ints = field(default_factory=lambda: np.zeros((2, len(_SHIFTS)), np.int64))
    """For each of the _SHIFTS: how many changed values met a shifted stored one, and how many equal it."""

    def add(self, new: Block, replaced: Packed, stored: Packed) -> None:
        """Count one block. `replaced` has its journal cells, and `stored` is the whole chunk as it was."""
        self.repeated += int(np.count_nonzero(replaced == REPEATED))
        is_changed = replaced >= 0
        if not is_changed.any():
            return
        before, after = replaced[is_changed].astype(np.float64), new.cells[is_changed]
        self.changed += len(before)
        self._sums += before.sum(), (after - before).sum(), np.abs(after - before).sum()
        ratios = after[before > 0] / before[before > 0]
        self._ratios.append(ratios[:: len(ratios) // _SAMPLED_RATIOS + 1].copy())
        if len(before) >= _MIN_EVIDENCE:
            self._compare_shifted(new, np.where(is_changed, new.cells, MISSING), stored)

    @property
    def mean_change(self) -> float:
        """The mean of new less stored, over the changed values, in the measure's units."""
        return float(self._sums[1] / self.changed / self.measure.scale)

    @property
    def mean_absolute_change(self) -> float:
        return float(self._sums[2] / self.changed / self.measure.scale)

    def unit_mistake(self) -> tuple[float, str] | None:
        """Return the median ratio of new to stored values and the mistake that would explain it, if one does."""
        ratios = np.concatenate([[], *self._ratios])
        if self.changed <= self.repeated or not len(ratios):
            return None
        # A few values are evidence only if they were converted exactly. Many may be other measurements.
        tolerance = 0.08 if len(ratios) >= _MIN_EVIDENCE else 0.01
        median = float(np.median(ratios))
        for ratio, mistake in _UNIT_MISTAKES.get(self.measure, {}).items():
            if abs(median / ratio - 1) <= tolerance:
                return median, mistake
        return None

    def hours_late(self) -> float | None:
        """Return by how many hours the new values lag the stored ones, if they are the same values shifted."""
        compared, equal = self._shifted
        fits = (compared >= _MIN_EVIDENCE) & (equal >= 0.9 * compared)
        if not fits.any():
            return None
        # A pattern that repeats fits several shifts; the one that explains the most values is the likeliest.
        return float(_SHIFTS[np.argmax(equal * fits)] / SLOTS_PER_HOUR)

    def is_wide(self) -> bool:
        """Return whether many values changed, by more than a revision of the same measurements would change them."""
        return self.changed >= max(2 * _MIN_EVIDENCE, self.repeated) and bool(
            self._sums[2] > _WIDE_SHARE * self._sums[0]
        )

    def _compare_shifted(self, new: Block, changed: Packed, stored: Packed) -> None:
        columns = np.flatnonzero(changed.max(axis=0) != MISSING)
        columns = columns[:: len(columns) // _SAMPLED_DETECTORS + 1]
        changed, stored, step = changed[:, columns], stored[:, new.detectors[columns]], new.variable.step
        for index in np.flatnonzero(_SHIFTS % step == 0):
            source_rows = np.arange(new.rows.start, new.rows.stop) - _SHIFTS[index] // step
            inside = (source_rows >= 0) & (source_rows < len(stored))
            now, then = changed[inside], stored[source_rows[inside]]
            both = (now != MISSING) & (then != MISSING)
            self._shifted[:, index] += both.sum(), (both & (now == then)).sum()
