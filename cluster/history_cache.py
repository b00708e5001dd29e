"""The history that a worker keeps in memory.

It is only a cache. Each task brings the versions of its section's days, and the chunks whose
version differs are read again, so a correction reaches every worker and a new worker needs no set-up.
"""

import os
import threading
from collections import OrderedDict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field

import numpy as np

from sections.arrays import Ints, Packed
from sections.clock import SLOTS_PER_DAY
from sections.health.masking import NO_MASKS, FaultMasks, set_masks
from sections.history.readings import ReadingRequest, Readings, Series
from sections.measures import MISSING, Measure
from storage.arrays.layout import DAYS_PER_CHUNK, Variable
from storage.arrays.stored_history import PartFingerprints, StoredHistory

BUDGET_VARIABLE, DEFAULT_BUDGET_GB = "ROADCAST_CACHE_GB", 4.0
"""Each worker takes its budget from its own environment."""
_SPARE_CHUNKS = 8
"""Extra chunks allocated for an entry to grow into. They take no memory until they are written to."""


@dataclass(eq=False)
class _Entry:
    """The cached chunks of one variable, for some columns of one section."""

    first_chunk: int
    values: Packed
    """(chunk, interval, column)."""
    versions: dict[int, int] = field(default_factory=dict)
    """The version of each chunk that is filled; 0 for a chunk that the store lacks."""
    marks: PartFingerprints = field(default_factory=dict)
    past_masks: Ints = field(default_factory=NO_MASKS.copy)
    todays_masks: Ints = field(default_factory=NO_MASKS.copy)

    def covers(self, chunks: range) -> bool:
        return self.first_chunk <= chunks.start and chunks.stop <= self.first_chunk + len(self.values)

    def chunk(self, chunk: int) -> Packed:
        return np.asarray(self.values[chunk - self.first_chunk])

    @property
    def size_bytes(self) -> int:
        return len(self.versions) * int(self.values[0].nbytes)


class HistoryCache:
    """A cache of readings that evicts the least recently used entries once it is over its budget."""

    def __init__(self, budget_bytes: int) -> None:
        self.budget_bytes = budget_bytes
        self._entries: OrderedDict[Hashable, _Entry] = OrderedDict()
        self._lock = threading.Lock()
        self._has_grown = False

    @property
    def size_bytes(self) -> int:
        return sum(entry.size_bytes for entry in self._entries.values())

    def readings(
        self,
        stored: StoredHistory,
        requests: Iterable[ReadingRequest],
        issue_slots: range,
        history_days: int,
        masking: FaultMasks,
    ) -> dict[Measure, Readings]:
        """Return all the readings that forecasts issued at `issue_slots` can look back on, with faults masked."""
        found = {}
        with self._lock:
            for request in requests:
                # A view counts its reach from a UTC midnight, which can be up to two days back.
                first_slot = issue_slots[0] - (request.days_to_load(history_days) + 2) * SLOTS_PER_DAY
                variables = stored.variables_for(request.measure) if len(request.columns) else []
                slots = range(first_slot, issue_slots[-1])
                series = (self._series(stored, request, variable, slots, masking) for variable in variables)
                found[request.measure] = Readings(request, tuple(s for s in series if s is not None))
            while self._has_grown and self.size_bytes > self.budget_bytes:
                self._entries.popitem(last=False)
            self._has_grown = False
        return found

    def _series(
        self,
        stored: StoredHistory,
        request: ReadingRequest,
        variable: Variable,
        slots: range,
        masking: FaultMasks,
    ) -> Series | None:
        """Return one variable's cached series, after reading outdated chunks again and updating the masks."""
        versions = stored.chunk_versions(variable, slots.start, slots.stop)
        if not versions:
            return None
        chunks = range(next(iter(versions)), next(reversed(versions)) + 1)
        key = (stored.store_url, stored.detector_ids, variable, request.columns.tobytes(), request.days)
        entry = self._entries.get(key)
        if entry is None or not entry.covers(chunks):
            entry = self._entries[key] = _reallocate(
                entry, chunks, (variable.chunk_rows, len(request.columns))
            )
        self._entries.move_to_end(key)
        whole = _as_series(
            entry, range(entry.first_chunk, entry.first_chunk + len(entry.values)), variable, stored
        )
        past_masks, cached_count = masking.for_past_dates(request), len(entry.versions)
        set_masks(whole, entry.todays_masks, hidden=False)
        if not np.array_equal(past_masks, entry.past_masks):
            set_masks(whole, entry.past_masks, hidden=False)
            set_masks(whole, past_masks, hidden=True)
        entry.past_masks, entry.todays_masks = past_masks, NO_MASKS
        outdated = dict(sorted((dict.fromkeys(chunks, 0) | versions).items() - entry.versions.items()))
        try:
            _refresh(entry, stored, variable, request.columns, outdated)
        finally:
            if outdated:
                renewed = range(min(outdated), max(outdated) + 1)
                set_masks(_as_series(entry, renewed, variable, stored), past_masks, hidden=True)
        self._has_grown |= len(entry.versions) > cached_count
        series = _as_series(entry, chunks, variable, stored)
        entry.todays_masks = masking.for_today(request, series)
        set_masks(series, entry.todays_masks, hidden=True)
        return series


def _as_series(entry: _Entry, chunks: range, variable: Variable, stored: StoredHistory) -> Series:
    values = entry.values[chunks.start - entry.first_chunk : chunks.stop - entry.first_chunk]
    first_slot = variable.first_slot(chunks.start, stored.clock)
    return Series(values.reshape(-1, values.shape[2]), first_slot, variable.step)


def _reallocate(old: _Entry | None, chunks: range, chunk_shape: tuple[int, int]) -> _Entry:
    """Allocate an entry that covers `chunks`, and copy into it the chunks that `old` has."""
    entry = _Entry(chunks.start, np.empty((len(chunks) + _SPARE_CHUNKS, *chunk_shape), np.int16))
    if old is not None:
        entry.past_masks, entry.todays_masks = old.past_masks, old.todays_masks
    for chunk in chunks:
        if old is not None and chunk in old.versions:
            entry.chunk(chunk)[:] = old.chunk(chunk)
            entry.versions[chunk] = old.versions[chunk]
    return entry


def _refresh(
    entry: _Entry, stored: StoredHistory, variable: Variable, columns: Ints, outdated: dict[int, int]
) -> None:
    """Read the outdated chunks into the entry. A chunk of version 0 is filled with MISSING."""
    for chunk, version in outdated.items():
        entry.versions.pop(chunk, None)
        if not version:
            entry.chunk(chunk)[:] = MISSING
            for part in range(DAYS_PER_CHUNK):
                entry.marks.pop((chunk, part), None)
    if to_read := {chunk: entry.chunk(chunk) for chunk, version in outdated.items() if version}:
        stored.read_into(variable, columns, to_read, entry.marks)
    entry.versions |= outdated


worker_cache = HistoryCache(
    budget_bytes=int(float(os.environ.get(BUDGET_VARIABLE) or DEFAULT_BUDGET_GB) * 1e9)
)
