"""Reading and writing chunks of readings.

They are encoded here with Zarr's own codecs and not through its arrays, which neither sync a
write to disk nor read a small chunk in under a millisecond.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import Blosc
from numpy.typing import NDArray

from sections.arrays import Ints, Packed
from sections.errors import RoadcastError
from sections.measures import MISSING
from storage.arrays.layout import Group, Variable
from storage.arrays.objects import Objects

COMPRESSOR, LEVEL = "zstd", 1
_BLOSC = Blosc(cname=COMPRESSOR, clevel=LEVEL, shuffle=Blosc.SHUFFLE)
_CHUNKS_AT_ONCE = 32


def encode(values: NDArray[Any]) -> bytes:
    compressed = bytes(_BLOSC.encode(np.ascontiguousarray(values)))
    return compressed + _checksum(compressed)


def _checksum(data: bytes) -> bytes:
    return int(google_crc32c.value(data)).to_bytes(4, "little")


def chunk_key(group: Group, variable: Variable, chunk: int) -> str:
    return f"{group.path}/{variable.name}/c.{chunk - group.first_chunk}.0"


def read_chunks(
    objects: Objects, group: Group, variable: Variable, chunks: Sequence[int]
) -> Iterator[Packed]:
    """Each chunk as (interval, detector), all missing if it was never written."""
    shape = (variable.chunk_rows, len(group.detector_ids))
    for first in range(0, len(chunks), _CHUNKS_AT_ONCE):
        keys = [chunk_key(group, variable, chunk) for chunk in chunks[first : first + _CHUNKS_AT_ONCE]]
        found = objects.get(keys)
        if not any(found):
            require_group(objects, group)
        for key, data in zip(keys, found, strict=True):
            yield (
                np.full(shape, MISSING, np.int16)
                if data is None
                else _decode(data, shape, f"{objects.url}/{key}")
            )


def require_group(objects: Objects, group: Group) -> None:
    """Without this, a group that was lost would pass for one with no readings."""
    if objects.get([f"{group.path}/zarr.json"]) == [None]:
        raise RoadcastError(
            f"The store at {objects.url} lacks the group {group.path}, which the database lists. "
            "Check ROADCAST_STORE_URL, or restore the store from a backup."
        )


def write_chunks(objects: Objects, group: Group, chunks: Mapping[tuple[Variable, int], Packed]) -> None:
    objects.put({chunk_key(group, *place): encode(values) for place, values in chunks.items()})


def take_columns(values: Packed, columns: Ints, out: Packed) -> None:
    """Copy some columns; -1 gives a column of missing values."""
    if len(columns) and columns[0] >= 0 and (np.diff(columns) == 1).all():
        out[:] = values[:, columns[0] : columns[-1] + 1]
    else:
        np.take(values, columns, axis=1, out=out, mode="wrap")
        out[:, columns < 0] = MISSING


def _decode(data: bytes, shape: tuple[int, int], where: str) -> Packed:
    compressed = data[:-4]
    if not compressed or _checksum(compressed) != data[-4:]:
        raise RoadcastError(
            f"The chunk {where} is damaged: its checksum is wrong. "
            "Restore it from a backup, or delete it and ingest those days again."
        )
    values = np.empty(shape, np.int16)
    _BLOSC.decode(compressed, values)
    return values
