"""Encoding and decoding chunks (Blosc with zstd, then CRC-32C), and the Zarr metadata for those codecs.

Chunks are encoded here, not through Zarr's arrays, because Zarr neither syncs a write to disk nor reads a
chunk in under a millisecond.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import Blosc, VLenUTF8
from numpy.typing import NDArray

from sections.errors import RoadcastError
from storage.objects import ObjectStore

Json = dict[str, Any]
CHECKSUM_BYTES = 4
_COMPRESSOR, _LEVEL = "zstd", 1
_BLOSC = Blosc(cname=_COMPRESSOR, clevel=_LEVEL, shuffle=Blosc.SHUFFLE)
_LITTLE_ENDIAN: Json = {"name": "bytes", "configuration": {"endian": "little"}}
_CHECKSUM: Json = {"name": "crc32c"}
INDEX_CODECS = [_LITTLE_ENDIAN, _CHECKSUM]
TEXT_CODECS: list[Json] = [{"name": "vlen-utf8", "configuration": {}}]


class DamagedChunkError(RoadcastError):
    """A stored chunk is missing or fails its checksum."""


def number_codecs(value_bytes: int) -> list[Json]:
    """Return the Zarr codec list that describes `encode`, for values of `value_bytes` bytes."""
    blosc = {
        "cname": _COMPRESSOR,
        "clevel": _LEVEL,
        "shuffle": "shuffle",
        "typesize": value_bytes,
        "blocksize": 0,
    }
    return [_LITTLE_ENDIAN, {"name": "blosc", "configuration": blosc}, _CHECKSUM]


def encode(values: NDArray[Any]) -> bytes:
    """Compress an array of numbers, and append a checksum."""
    return append_checksum(bytes(_BLOSC.encode(np.ascontiguousarray(values))))


def encode_text(values: Sequence[str]) -> bytes:
    """Encode strings as `TEXT_CODECS` describes."""
    return bytes(VLenUTF8().encode(np.array(values, object)))


def decode(data: bytes, where: str, shape: tuple[int, ...], dtype: str) -> NDArray[Any]:
    """Verify and decompress what `encode` made. `where` names the chunk in errors."""
    values = np.empty(shape, dtype)
    _BLOSC.decode(verify_checksum(data, where), values)
    return values


def append_checksum(data: bytes) -> bytes:
    return data + int(google_crc32c.value(data)).to_bytes(CHECKSUM_BYTES, "little")


def verify_checksum(data: bytes, where: str) -> bytes:
    """Return `data` without its trailing checksum. Raise DamagedChunkError if the checksum is wrong."""
    content, checksum = data[:-CHECKSUM_BYTES], int.from_bytes(data[-CHECKSUM_BYTES:], "little")
    if not content or google_crc32c.value(content) != checksum:
        raise DamagedChunkError(
            f"The chunk {where} is damaged: its checksum is wrong. Ingest those days again, or restore a backup."
        )
    return content


def quarantine(objects: ObjectStore, chunks: Mapping[str, bytes]) -> None:
    """Save copies of damaged chunks under `damaged/`, each named by its key and its content's checksum."""
    objects.put(
        {
            f"damaged/{key.replace('/', '.')}.{google_crc32c.value(data):08x}": data
            for key, data in chunks.items()
        }
    )
