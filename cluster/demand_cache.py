"""The O-D history that a worker keeps in memory: days of matrices, by their versions."""

import threading
from collections import OrderedDict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

from cluster.history_cache import worker_cache
from demand.matrices import SparseMatrices
from sections.arrays import Floats
from storage.arrays.od_matrices import DemandArrays


class _DayCache:
    """A least-recently-used cache of versioned arrays. It gets what the readings leave of the worker's budget."""

    def __init__(self) -> None:
        self._entries: OrderedDict[Hashable, tuple[int, Any]] = OrderedDict()
        self._size_bytes, self._lock = 0, threading.Lock()

    def get(self, key: Hashable, version: int) -> Any:
        with self._lock:
            cached_version, value = self._entries.get(key, (None, None))
            if cached_version != version:
                return None
            self._entries.move_to_end(key)
            return value

    def put(self, key: Hashable, version: int, value: Any) -> None:
        # A quarter is always granted: with none, every matrix would be read again and again.
        budget_bytes = max(
            worker_cache.budget_bytes - worker_cache.size_bytes, worker_cache.budget_bytes // 4
        )
        with self._lock:
            if key in self._entries:
                self._size_bytes -= self._entries.pop(key)[1].nbytes
            while self._entries and self._size_bytes + value.nbytes > budget_bytes:
                self._size_bytes -= self._entries.popitem(last=False)[1][1].nbytes
            self._entries[key], self._size_bytes = (version, value), self._size_bytes + value.nbytes


_day_cache = _DayCache()


@dataclass(frozen=True, eq=False)
class CachedTrips:
    """Reads stored trips through the worker's cache."""

    arrays: DemandArrays

    def matrices(self, day: int) -> SparseMatrices:
        found: SparseMatrices | None = _day_cache.get(*self._key("trips", day))
        if found is None:
            found = SparseMatrices.of(self.arrays.read_trips(day))
            _day_cache.put(*self._key("trips", day), found)
        return found

    def zone_totals(self, days: Sequence[int]) -> list[Floats]:
        found = {day: _day_cache.get(*self._key("totals", day)) for day in days}
        lacking = [day for day, totals in found.items() if totals is None]
        for day, totals in zip(lacking, self.arrays.read_zone_totals(lacking), strict=True):
            found[day] = totals
            _day_cache.put(*self._key("totals", day), totals)
        return [found[day] for day in days]

    def _key(self, kind: str, day: int) -> tuple[Hashable, int]:
        return (self.arrays.store_url, self.arrays.folder, kind, day), self.arrays.days[day].version
