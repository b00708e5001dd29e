"""O-D matrices in the store: a Zarr group for each month, whose chunks are a day of a block of zones.

Blocks keep their place when zones are added, so that no earlier day is ever rewritten.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from itertools import product

import numpy as np

from demand.matrices import zone_totals
from demand.periods import Periods
from sections.arrays import Bools, Floats
from sections.clock import date_of, day_of
from storage.arrays.codec import DamagedChunkError, Json, decode, encode, encode_text, set_aside
from storage.arrays.metadata import describe, describe_folder, number_array, text_array
from storage.objects import Objects, objects_at

_PAIR_BLOCK, _ZONE_BLOCK = 96, 512
_TOTALS = {"entries": "origin", "exits": "destination"}


@dataclass(frozen=True)
class StoredDay:
    version: int
    zones: int
    """How many there were when it was written."""


@dataclass(frozen=True, eq=False)
class DemandArrays:
    """All that a worker needs to read matrices: it never asks PostgreSQL."""

    store_url: str
    folder: str
    periods: Periods
    days: Mapping[int, StoredDay]

    def read_trips(self, day: int) -> Floats:
        """(interval, origin, destination). What a missing interval holds means nothing."""
        zones = self.days[day].zones
        trips = np.empty((self.periods.per_day, zones, zones), np.float32)
        keys = dict(self._blocks(day, "trips", zones, 2))
        for place, block in zip(keys.values(), self._read(list(keys), _PAIR_BLOCK, _PAIR_BLOCK), strict=True):
            _fill(trips[:, *place], block)
        return trips

    def read_zone_totals(self, days: Sequence[int]) -> list[Floats]:
        """For each day, (interval, 2, zone)."""
        found = [np.empty((self.periods.per_day, 2, self.days[day].zones), np.float32) for day in days]
        outs = {
            key: totals[:, end, place[0]]
            for day, totals in zip(days, found, strict=True)
            for end, name in enumerate(_TOTALS)
            for key, place in self._blocks(day, name, totals.shape[2], 1)
        }
        for out, block in zip(outs.values(), self._read(list(outs), _ZONE_BLOCK), strict=True):
            _fill(out, block)
        return found

    def write_day(self, day: int, trips: Floats, known: Bools) -> None:
        chunks = {f"{self._group(day)}/known/c.{date_of(day).day - 1}": encode(known)}
        for name, values in {
            "trips": trips,
            **dict(zip(_TOTALS, zone_totals(trips).swapaxes(0, 1), strict=True)),
        }.items():
            for key, place in self._blocks(day, name, trips.shape[1], values.ndim - 1):
                block = np.zeros((len(values), *(part.stop - part.start for part in place)), "<f4")
                part = values[:, *place]
                block[*map(slice, part.shape)] = part
                chunks[key] = encode(block)
        self._objects.put(chunks)

    def describe_months(self, days: Sequence[int], zones: Sequence[str]) -> None:
        """After their chunks, so that xarray opens them."""
        names, per_day = encode_text(zones), self.periods.per_day
        describe_folder(self._objects, self.folder)
        for first in sorted({date_of(day).replace(day=1) for day in days}):
            periods = np.arange(day_of(first) * per_day, day_of(_next_month(first)) * per_day)
            coordinates = dict.fromkeys(("origin/c.0", "destination/c.0"), names)
            coordinates["time/c.0"] = encode((periods * self.periods.interval_min).astype("<i8"))
            about = {"timezone": self.periods.clock.timezone, "interval_min": self.periods.interval_min}
            arrays = self._arrays(len(periods), len(zones))
            describe(self._objects, self._group(day_of(first)), about, arrays, coordinates)

    def set_aside(self, day: int) -> None:
        """Keep a copy of a damaged day's chunks under `damaged/`."""
        keys = [key for key, _ in self._blocks(day, "trips", self.days[day].zones, 2)]
        found = zip(keys, self._objects.get(keys), strict=True)
        set_aside(self._objects, {key: data or b"" for key, data in found})

    def remove_months_before(self, first_kept: date) -> None:
        for month in self._objects.folders(self.folder):
            if month < f"{first_kept:%Y-%m}":
                self._objects.remove(f"{self.folder}/{month}")

    def parts_key(self, day: int) -> str:
        return f"{self._group(day)}/parts/{date_of(day)}.parquet"

    def _arrays(self, intervals: int, zones: int) -> Json:
        time, per_day, trips = {"time": intervals}, self.periods.per_day, {"units": "trips"}
        minutes = {
            "units": "minutes since 1970-01-01 00:00:00",
            "long_name": "start of the interval, local time",
        }
        pairs = time | {"origin": zones, "destination": zones}
        return {
            "time": number_array("int64", time, [intervals], minutes),
            **{end: text_array(end, zones) for end in _TOTALS.values()},
            "known": number_array(
                "bool", time, [per_day], {"long_name": "false where the interval is missing"}
            ),
            "trips": number_array("float32", pairs, [per_day, _PAIR_BLOCK, _PAIR_BLOCK], trips),
            **{
                name: number_array("float32", time | {end: zones}, [per_day, _ZONE_BLOCK], trips)
                for name, end in _TOTALS.items()
            },
        }

    @property
    def _objects(self) -> Objects:
        return objects_at(self.store_url)

    def _group(self, day: int) -> str:
        return f"{self.folder}/{date_of(day):%Y-%m}"

    def _blocks(self, day: int, name: str, zones: int, axes: int) -> Iterator[tuple[str, tuple[slice, ...]]]:
        size, folder = _PAIR_BLOCK if axes == 2 else _ZONE_BLOCK, f"{self._group(day)}/{name}"
        for numbers in product(range(-(-zones // size)), repeat=axes):
            key = ".".join(map(str, ("c", date_of(day).day - 1, *numbers)))
            yield f"{folder}/{key}", tuple(slice(number * size, (number + 1) * size) for number in numbers)

    def _read(self, keys: list[str], *block: int) -> Iterator[Floats]:
        for key, data in zip(keys, self._objects.get(keys), strict=True):
            if data is None:
                raise DamagedChunkError(
                    f"The store at {self.store_url} lacks {key}, which the database lists. "
                    "Ingest that date again, or restore a backup."
                )
            yield decode(data, f"{self.store_url}/{key}", (self.periods.per_day, *block), "<f4")


def _fill(out: Floats, block: Floats) -> None:
    out[:] = block[*map(slice, out.shape)]


def _next_month(first: date) -> date:
    return (first + timedelta(days=31)).replace(day=1)
