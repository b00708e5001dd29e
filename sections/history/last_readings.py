"""What a section's detectors reported last, and when."""

import numpy as np

from sections.arrays import Floats, Ints, Packed
from sections.compiling import compiled
from sections.history.view import History
from sections.measures import SPEED
from sections.methods.contract import NewestInterval


def last_speeds(history: History, window_slots: int) -> tuple[Floats, Ints]:
    """Return each detector's last speed within the window, or NaN, and that reading's age in slots."""
    newest_first = history.readings(SPEED).before(history.now, window_slots)[::-1]
    age_slots = np.isnan(newest_first).argmin(axis=0)
    return newest_first[age_slots, np.arange(len(age_slots))], age_slots


def silent_section_notes(history: History, last_kmh: Floats, window_min: int) -> tuple[str, ...]:
    """Return a note for each local section in which no detector has a last speed."""
    section = history.section
    reporting = set(section.local[~np.isnan(last_kmh)].tolist())
    return tuple(
        f"{section_id}: no usable reading in the last {window_min} minutes, so it follows its historical profile"
        for local, section_id in enumerate(section.local_sections)
        if local not in reporting
    )


def newest_interval(history: History) -> NewestInterval | None:
    """Return the latest interval in which any detector has a speed, or None if there is none."""
    found = [
        NewestInterval(series.first_slot + rows * series.step, series.step)
        for series in history.readings(SPEED).series
        if (rows := _rows_until_last_reading(series.values))
    ]
    return max(found, key=lambda newest: newest.end, default=None)


def reading_lag(history: History, limit_slots: int) -> int:
    """Return how many slots before the issue time the section's speeds end, or 0 if that is over the limit."""
    newest = newest_interval(history)
    return history.now - newest.end if newest and history.now - newest.end <= limit_slots else 0


@compiled
def _rows_until_last_reading(values: Packed) -> int:
    for row in range(len(values) - 1, -1, -1):
        for column in range(values.shape[1]):
            if values[row, column] >= 0:
                return row + 1
    return 0
