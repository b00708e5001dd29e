"""O-D matrices in the store: one Zarr group for each month.

A chunk is one day of one block of zones. Blocks keep their place when zones are added, so no earlier day is
ever rewritten.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from datetime import date, timedelta
from itertools import product

import numpy as np

from demand.matrices import zone_totals
from demand.periods import Periods
from sections.arrays import Bools, Floats
from sections.clock import date_of, day_of
from storage.arrays.codec import DamagedChunkError, Json, decode, encode, encode_text, quarantine
from storage.arrays.metadata import (
    number_array_metadata,
    text_array_metadata,
    write_folder_metadata,
    write_group_metadata,
)
from storage.objects import FencedObjectStore, ObjectStore, cached_object_store

_PAIR_BLOCK, _ZONE_BLOCK = 96, 512
_TOTALS = {"entries": "origin", "exits": "destination"}


@dataclass(frozen=True)
class StoredDemandDay:
    """What a reader must know of one stored day of demand."""

    version: int
    zones: int
    """The number of zones when the day was written."""


@dataclass(frozen=True, eq=False)
class DemandArrays:
    """Reads and writes the O-D matrices in one folder of the store.

    It holds all that a worker needs, so the worker never queries PostgreSQL.
    """

    store_url: str
    folder: str
    periods: Periods
    days: Mapping[int, StoredDemandDay]
    fenced_objects: FencedObjectStore | None = None

    def fenced_by(self, transaction: Callable[[], AbstractContextManager[object]]) -> "DemandArrays":
        """Return these arrays for a writer whose `transaction` raises once the write lock is lost."""
        return replace(self, fenced_objects=FencedObjectStore(self.store_url, transaction))

    def read_trips(self, day: int) -> Floats:
        """Return a day's trips, as (interval, origin, destination). Ignore values in missing intervals."""
        zones = self.days[day].zones
        trips = np.empty((self.periods.per_day, zones, zones), np.float32)
        keys = dict(self._blocks(day, "trips", zones, 2))
        for place, block in zip(
            keys.values(), self._read_blocks(list(keys), _PAIR_BLOCK, _PAIR_BLOCK), strict=True
        ):
            _copy_unpadded(trips[:, *place], block)
        return trips

    def read_zone_totals(self, days: Sequence[int]) -> list[Floats]:
        """Return each day's entries and exits, as (interval, 2, zone)."""
        found = [np.empty((self.periods.per_day, 2, self.days[day].zones), np.float32) for day in days]
        outs = {
            key: totals[:, end, place[0]]
            for day, totals in zip(days, found, strict=True)
            for end, name in enumerate(_TOTALS)
            for key, place in self._blocks(day, name, totals.shape[2], 1)
        }
        for out, block in zip(outs.values(), self._read_blocks(list(outs), _ZONE_BLOCK), strict=True):
            _copy_unpadded(out, block)
        return found

    def write_day(self, day: int, trips: Floats, known: Bools) -> None:
        """Write a day's (interval, origin, destination) trips, their zone totals, and the `known` flags."""
        pairs: dict[str, bytes] = {}
        summaries = {f"{self._month_path(day)}/known/c.{date_of(day).day - 1}": encode(known)}
        for name, values in {
            "trips": trips,
            **dict(zip(_TOTALS, zone_totals(trips).swapaxes(0, 1), strict=True)),
        }.items():
            for key, place in self._blocks(day, name, trips.shape[1], values.ndim - 1):
                block = np.zeros((len(values), *(part.stop - part.start for part in place)), "<f4")
                part = values[:, *place]
                block[*map(slice, part.shape)] = part
                (pairs if name == "trips" else summaries)[key] = encode(block)
        # If the trips are refused, nothing that describes them may be written.
        self._objects.put_in_order([pairs, summaries])

    def write_parts(self, day: int, parquet: bytes) -> None:
        """Write the file of a day's trip records and finer tables."""
        self._objects.put({self.parts_key(day): parquet})

    def write_month_metadata(self, days: Sequence[int], zones: Sequence[str]) -> None:
        """Write the Zarr metadata that lets xarray open these days' months.

        Call this after the days' chunks are written.
        """
        names, per_day = encode_text(zones), self.periods.per_day
        write_folder_metadata(self._objects, self.folder)
        for first in sorted({date_of(day).replace(day=1) for day in days}):
            periods = np.arange(day_of(first) * per_day, day_of(_next_month(first)) * per_day)
            coordinates = dict.fromkeys(("origin/c.0", "destination/c.0"), names)
            coordinates["time/c.0"] = encode((periods * self.periods.interval_min).astype("<i8"))
            attributes = {"timezone": self.periods.clock.timezone, "interval_min": self.periods.interval_min}
            arrays = self._array_metadata(len(periods), len(zones))
            write_group_metadata(
                self._objects, self._month_path(day_of(first)), attributes, arrays, coordinates
            )

    def quarantine(self, day: int) -> None:
        """Save a copy of a damaged day's chunks under `damaged/`."""
        keys = [key for key, _ in self._blocks(day, "trips", self.days[day].zones, 2)]
        found = zip(keys, self._objects.get(keys), strict=True)
        quarantine(self._objects, {key: data or b"" for key, data in found})

    def remove_months_before(self, first_kept: date) -> None:
        for month in self._objects.list_folders(self.folder):
            if month < f"{first_kept:%Y-%m}":
                self._objects.remove(f"{self.folder}/{month}")

    def parts_key(self, day: int) -> str:
        """Return the key of the Parquet file that holds a day's trip records and finer tables."""
        return f"{self._month_path(day)}/parts/{date_of(day)}.parquet"

    def _array_metadata(self, intervals: int, zones: int) -> Json:
        time, per_day, trips = {"time": intervals}, self.periods.per_day, {"units": "trips"}
        minutes = {
            "units": "minutes since 1970-01-01 00:00:00",
            "long_name": "start of the interval, local time",
        }
        pairs = time | {"origin": zones, "destination": zones}
        return {
            "time": number_array_metadata("int64", time, [intervals], minutes),
            **{end: text_array_metadata(end, zones) for end in _TOTALS.values()},
            "known": number_array_metadata(
                "bool", time, [per_day], {"long_name": "false where the interval is missing"}
            ),
            "trips": number_array_metadata("float32", pairs, [per_day, _PAIR_BLOCK, _PAIR_BLOCK], trips),
            **{
                name: number_array_metadata("float32", time | {end: zones}, [per_day, _ZONE_BLOCK], trips)
                for name, end in _TOTALS.items()
            },
        }

    @property
    def _objects(self) -> ObjectStore:
        return self.fenced_objects or cached_object_store(self.store_url)

    def _month_path(self, day: int) -> str:
        return f"{self.folder}/{date_of(day):%Y-%m}"

    def _blocks(self, day: int, name: str, zones: int, axes: int) -> Iterator[tuple[str, tuple[slice, ...]]]:
        """Yield the key and zone slices of each chunk of a day, for an array with `axes` zone axes."""
        size, folder = _PAIR_BLOCK if axes == 2 else _ZONE_BLOCK, f"{self._month_path(day)}/{name}"
        for numbers in product(range(-(-zones // size)), repeat=axes):
            key = ".".join(map(str, ("c", date_of(day).day - 1, *numbers)))
            yield f"{folder}/{key}", tuple(slice(number * size, (number + 1) * size) for number in numbers)

    def _read_blocks(self, keys: list[str], *block: int) -> Iterator[Floats]:
        for key, data in zip(keys, self._objects.get(keys), strict=True):
            if data is None:
                raise DamagedChunkError(
                    f"The store at {self.store_url} lacks {key}, which the database lists. "
                    "Ingest that date again, or restore a backup."
                )
            yield decode(data, f"{self.store_url}/{key}", (self.periods.per_day, *block), "<f4")


def _copy_unpadded(out: Floats, block: Floats) -> None:
    """Copy a block into `out`, leaving off the padding beyond the last zone."""
    out[:] = block[*map(slice, out.shape)]


def _next_month(first: date) -> date:
    return (first + timedelta(days=31)).replace(day=1)
