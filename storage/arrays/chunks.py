"""Reading and writing chunks of readings.

A chunk is what Zarr calls a shard: one object, of parts that are compressed one by one. So a live
reading costs the work of one part, and a year's history only a hundred requests.
"""

import struct
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta

import numpy as np

from sections.arrays import Packed
from sections.clock import date_of
from sections.errors import RoadcastError
from sections.measures import MISSING
from storage.arrays.codec import (
    CHECKSUM_BYTES,
    DamagedChunkError,
    checked,
    decode,
    encode,
    set_aside,
    with_checksum,
)
from storage.arrays.layout import PARTS, Group, Variable
from storage.objects import Objects

_CHUNKS_AT_ONCE = 32
_INDEX = struct.Struct(f"<{2 * PARTS}Q")
"""Each part's offset and length."""
_ABSENT = 2**64 - 1


@dataclass(eq=False)
class Chunk:
    """Still compressed. A part without a reading is empty."""

    parts: list[bytes]
    part_shape: tuple[int, int]
    """(interval, detector)."""
    where: str

    def check(self) -> None:
        for part in filter(None, self.parts):
            checked(part, self.where)

    def part(self, index: int) -> Packed:
        if not self.parts[index]:
            return np.full(self.part_shape, MISSING, np.int16)
        return decode(self.parts[index], self.where, self.part_shape, "<i2")

    def mark(self, index: int) -> tuple[int, bytes]:
        """Changes when the part does."""
        return len(self.parts[index]), self.parts[index][-CHECKSUM_BYTES:]

    def set_part(self, index: int, values: Packed) -> None:
        self.parts[index] = encode(values) if values.max(initial=MISSING) != MISSING else b""

    def values(self) -> Packed:
        return np.concatenate([self.part(index) for index in range(PARTS)])

    def to_bytes(self) -> bytes:
        places, offset = [], 0
        for part in self.parts:
            places += [offset, len(part)] if part else [_ABSENT, _ABSENT]
            offset += len(part)
        return b"".join([*self.parts, with_checksum(_INDEX.pack(*places))])


def chunk_key(group: Group, variable: Variable, chunk: int) -> str:
    return f"{group.path}/{variable.name}/c.{chunk - group.first_chunk}.0"


def chunk_of_values(values: Packed) -> Chunk:
    chunk = Chunk([b""] * PARTS, (len(values) // PARTS, values.shape[1]), "")
    for index, part in enumerate(np.split(values, PARTS)):
        chunk.set_part(index, part)
    return chunk


def read_chunks(objects: Objects, group: Group, variable: Variable, chunks: Sequence[int]) -> Iterator[Chunk]:
    """One that was never written has only empty parts."""
    shape = (variable.part_rows, len(group.detector_ids))
    for first in range(0, len(chunks), _CHUNKS_AT_ONCE):
        some = chunks[first : first + _CHUNKS_AT_ONCE]
        keys = [chunk_key(group, variable, chunk) for chunk in some]
        found = objects.get(keys)
        if not any(found):
            require_group(objects, group)
        for chunk, key, data in zip(some, keys, found, strict=True):
            start = date_of(chunk * PARTS)
            where = f"{objects.url}/{key} ({start} to {start + timedelta(PARTS - 1)}, UTC)"
            yield Chunk([b""] * PARTS if data is None else _parts(data, where), shape, where)


def require_group(objects: Objects, group: Group) -> None:
    """Without this, a group that was lost would pass for one with no readings."""
    if not objects.exists(f"{group.path}/zarr.json"):
        raise RoadcastError(
            f"The store at {objects.url} lacks the group {group.path}, which the database lists. "
            "Check ROADCAST_STORE_URL, or restore the store from a backup."
        )


def as_objects(chunks: Mapping[tuple[Group, Variable, int], Chunk]) -> dict[str, bytes]:
    return {chunk_key(*place): chunk.to_bytes() for place, chunk in chunks.items()}


def salvage(objects: Objects, group: Group, variable: Variable, chunk: int) -> Chunk:
    """What is sound of a damaged chunk. The object itself is kept under `damaged/`."""
    key = chunk_key(group, variable, chunk)
    data = objects.get([key])[0] or b""
    set_aside(objects, {key: data})
    sound = [b""] * PARTS
    with suppress(DamagedChunkError):
        for index, part in enumerate(_parts(data, key)):
            with suppress(DamagedChunkError):
                checked(part, key)
                sound[index] = part
    return Chunk(sound, (variable.part_rows, len(group.detector_ids)), key)


def remove_chunks_before(objects: Objects, group: Group, stop_chunk: int) -> None:
    for name in group.variables if stop_chunk > group.first_chunk else ():
        for key in objects.listing(f"{group.path}/{name}", skip=lambda file: not file.startswith("c.")):
            if group.first_chunk + int(key.rsplit(".", 2)[1]) < stop_chunk:
                objects.remove(key)


def _parts(data: bytes, where: str) -> list[bytes]:
    places = _INDEX.unpack(checked(data[-_INDEX.size - CHECKSUM_BYTES :], where))
    return [data[offset : offset + size] for offset, size in zip(places[::2], places[1::2], strict=True)]
