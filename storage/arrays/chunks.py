"""Reading and writing chunks of readings.

A chunk is what Zarr calls a shard: one object that holds four parts, each a day long and compressed
separately. Storing a live reading therefore recompresses only one part, while reading a year's history takes
only a hundred requests.
"""

import struct
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta

import numpy as np

from sections.arrays import Ints, Packed
from sections.clock import Clock, date_of
from sections.errors import RoadcastError
from sections.measures import MISSING
from storage.arrays.codec import (
    CHECKSUM_BYTES,
    DamagedChunkError,
    append_checksum,
    decode,
    encode,
    quarantine,
    verify_checksum,
)
from storage.arrays.layout import DAYS_PER_CHUNK, VARIABLES, SectionGroup, Variable
from storage.objects import ObjectStore

_CHUNKS_AT_ONCE = 32
_INDEX = struct.Struct(f"<{2 * DAYS_PER_CHUNK}Q")
"""The shard index at the end of a chunk: each part's offset and length."""
_ABSENT = 2**64 - 1
"""Zarr's offset and length for a part that is not stored."""
EMPTY_CHUNK_BYTES = _INDEX.size + CHECKSUM_BYTES
"""The size of a chunk whose readings have all been removed."""


@dataclass(eq=False)
class Chunk:
    """One chunk in memory, with its parts still compressed. A part without any reading is empty bytes."""

    parts: list[bytes]
    part_shape: tuple[int, int]
    """(interval, detector)."""
    where: str
    """Names the chunk in errors."""

    def check(self) -> None:
        """Raise DamagedChunkError if any part fails its checksum."""
        for part in filter(None, self.parts):
            verify_checksum(part, self.where)

    def part(self, index: int) -> Packed:
        """Decode one part, as (interval, detector)."""
        if not self.parts[index]:
            return np.full(self.part_shape, MISSING, np.int16)
        return decode(self.parts[index], self.where, self.part_shape, "<i2")

    def fingerprint(self, index: int) -> tuple[int, bytes]:
        """Return a part's length and checksum, which change when its content does."""
        return len(self.parts[index]), self.parts[index][-CHECKSUM_BYTES:]

    def set_part(self, index: int, values: Packed) -> None:
        self.parts[index] = encode(values) if values.max(initial=MISSING) != MISSING else b""

    def values(self) -> Packed:
        """Decode the whole chunk, as (interval, detector)."""
        return np.concatenate([self.part(index) for index in range(DAYS_PER_CHUNK)])

    def to_bytes(self) -> bytes:
        """Return the chunk as a Zarr shard: the parts, then their index."""
        index_entries, offset = [], 0
        for part in self.parts:
            index_entries += [offset, len(part)] if part else [_ABSENT, _ABSENT]
            offset += len(part)
        return b"".join([*self.parts, append_checksum(_INDEX.pack(*index_entries))])


def chunk_key(group: SectionGroup, variable: Variable, chunk: int) -> str:
    """Return the object key of a chunk. `chunk` counts from 1970; the key counts from the group's start."""
    return f"{group.path}/{variable.name}/c.{chunk - group.first_chunk}.0"


def encode_chunk(values: Packed) -> Chunk:
    """Compress a whole chunk's (interval, detector) values."""
    chunk = Chunk([b""] * DAYS_PER_CHUNK, (len(values) // DAYS_PER_CHUNK, values.shape[1]), "")
    for index, part in enumerate(np.split(values, DAYS_PER_CHUNK)):
        chunk.set_part(index, part)
    return chunk


def read_chunks(
    objects: ObjectStore, group: SectionGroup, variable: Variable, chunks: Sequence[int]
) -> Iterator[Chunk]:
    """Yield the given chunks in order. A chunk that was never written has only empty parts."""
    shape = (variable.part_rows, len(group.detector_ids))
    for first in range(0, len(chunks), _CHUNKS_AT_ONCE):
        batch = chunks[first : first + _CHUNKS_AT_ONCE]
        keys = [chunk_key(group, variable, chunk) for chunk in batch]
        found = objects.get(keys)
        if not any(found):
            require_group(objects, group)
        for chunk, key, data in zip(batch, keys, found, strict=True):
            start = date_of(chunk * DAYS_PER_CHUNK)
            where = f"{objects.url}/{key} ({start} to {start + timedelta(DAYS_PER_CHUNK - 1)}, UTC)"
            yield Chunk([b""] * DAYS_PER_CHUNK if data is None else _split_parts(data, where), shape, where)


def read_intervals(
    objects: ObjectStore, group: SectionGroup, variable: Variable, slots: Ints, clock: Clock
) -> Packed:
    """Return the intervals that start at `slots`, as (interval, detector), decoding only the parts with them."""
    values = np.full((len(slots), len(group.detector_ids)), MISSING, np.int16)
    parts, rows = np.divmod((slots - clock.grid_offset(variable.step)) // variable.step, variable.part_rows)
    wanted = np.unique(parts).tolist()
    numbers = [n for n in sorted({part // DAYS_PER_CHUNK for part in wanted}) if n in group.chunks]
    chunks = dict(zip(numbers, read_chunks(objects, group, variable, numbers), strict=True))
    for part in wanted:
        number, index = divmod(part, DAYS_PER_CHUNK)
        if number in chunks:
            values[parts == part] = chunks[number].part(index)[rows[parts == part]]
    return values


def require_group(objects: ObjectStore, group: SectionGroup) -> None:
    """Raise if the group is not in the store, so that a lost group cannot pass for an empty one."""
    if not objects.exists(f"{group.path}/zarr.json"):
        raise RoadcastError(
            f"The store at {objects.url} lacks the group {group.path}, which the database lists. "
            "Check ROADCAST_STORE_URL, or restore the store from a backup."
        )


def serialise_chunks(chunks: Mapping[tuple[SectionGroup, Variable, int], Chunk]) -> dict[str, bytes]:
    """Return the bytes of each chunk by object key, ready for `ObjectStore.put`."""
    return {chunk_key(*place): chunk.to_bytes() for place, chunk in chunks.items()}


def read_or_salvage(
    objects: ObjectStore, group: SectionGroup, variable: Variable, chunk: int
) -> tuple[Chunk, DamagedChunkError | None]:
    """Return a chunk, or the intact parts of a damaged one together with the damage.

    This is for writers. Raising would stop every section's feed, and prevent the cure of ingesting again.
    """
    try:
        (stored,) = read_chunks(objects, group, variable, [chunk])
        stored.check()
    except DamagedChunkError as error:
        return _salvage(objects, group, variable, chunk), error
    return stored, None


def _salvage(objects: ObjectStore, group: SectionGroup, variable: Variable, chunk: int) -> Chunk:
    """Return the intact parts of a damaged chunk, after copying the object to `damaged/`."""
    key = chunk_key(group, variable, chunk)
    data = objects.get([key])[0] or b""
    quarantine(objects, {key: data})
    intact = [b""] * DAYS_PER_CHUNK
    with suppress(DamagedChunkError):
        for index, part in enumerate(_split_parts(data, key)):
            with suppress(DamagedChunkError):
                verify_checksum(part, key)
                intact[index] = part
    return Chunk(intact, (variable.part_rows, len(group.detector_ids)), key)


def list_chunks(objects: ObjectStore, group: SectionGroup, variable: Variable) -> dict[int, int]:
    """Return the size in bytes of each chunk that a variable has in the store, by the chunk's number."""
    found = objects.list_objects(f"{group.path}/{variable.name}", skip=lambda file: not file.startswith("c."))
    return {group.first_chunk + int(key.rsplit(".", 2)[1]): info.size for key, info in found.items()}


def remove_chunks_before(objects: ObjectStore, group: SectionGroup, stop_chunk: int) -> None:
    """Delete the group's chunks that come before `stop_chunk`, in every variable."""
    for name in group.variables if stop_chunk > group.first_chunk else ():
        for chunk in list_chunks(objects, group, VARIABLES[name]):
            if chunk < stop_chunk:
                objects.remove(chunk_key(group, VARIABLES[name], chunk))


def _split_parts(data: bytes, where: str) -> list[bytes]:
    index_entries = _INDEX.unpack(verify_checksum(data[-_INDEX.size - CHECKSUM_BYTES :], where))
    return [
        data[offset : offset + size]
        for offset, size in zip(index_entries[::2], index_entries[1::2], strict=True)
    ]
