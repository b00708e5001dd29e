"""Limits on the size of input.

A larger input is a mistake or a decompression bomb, and is refused before it fills memory.
"""

import io
from math import isqrt
from typing import IO, Any

from sections.errors import InputError

FILE_BYTES = 64 << 30
"""A year of a PeMS district is 20 GB of text."""
UNPACKED_BYTES = 256 << 30
PACKING_RATIO = 200
"""Readings pack to between a fifth and a thirtieth; bombs to a thousandth."""
ANY_RATIO_BYTES = 128 << 20
"""Up to this unpacked size, any compression ratio is harmless."""
ARCHIVE_FILES = 10_000
"""A month of five-minute files."""
LINE_BYTES = 1 << 20
COLUMNS = 20_000
"""More than a spreadsheet has. A line has room for 50 bytes in each."""
WORKBOOK_BYTES, WORKBOOK_CELLS = 512 << 20, 12_000_000
"""A workbook cannot be streamed. These allow a full sheet of ten columns."""
TEXT_BYTES = 512 << 20
"""The most text of cells in memory at once. xlsx and Parquet store a text once, however many cells repeat it."""
NETWORK_ROWS, CONTEXT_ROWS = 200_000, 5_000_000
"""The most rows of tables that are held whole: a network's tables, and weather, holidays and incidents."""
EVENTS, JSON_BYTES = 500_000, 100 << 20
"""The most closures or incidents in a file, each period counting as one. JSON cannot be streamed."""
ZONES, PAIR_INTERVALS = 2500, 150_000_000
"""A day's matrices are held whole: 2,500 zones by the hour, or 720 in five minutes."""
DEMAND_ROWS = 100_000_000
MATRIX_ZONES = 10_000
"""The most zones of a single matrix, as in planning and OMX."""
LARGEST_NUMBER = 1e15
"""The largest number in a planning file. Whole numbers up to this are exact as floats."""


def require_zones(name: str, count: int, intervals_a_day: int = 1) -> None:
    """Refuse more zones than a day's matrices can hold at this interval."""
    most = min(ZONES, isqrt(PAIR_INTERVALS // intervals_a_day))
    if count > most:
        raise InputError(
            f"{name}: that makes more than {most:,} zones, the most at this interval. "
            "Check the columns of origin and destination, merge zones, or use a longer --interval."
        )


def require_demand_rows(name: str, count: int) -> None:
    """Refuse a demand table with too many rows."""
    if count > DEMAND_ROWS:
        raise InputError(f"{name}: more than {DEMAND_ROWS:,} rows of demand. Split it, such as by month.")


def require_events(name: str, count: int) -> None:
    """Refuse a file with too many closures or incidents."""
    if count > EVENTS:
        raise InputError(f"{name}: more than {EVENTS:,} closures or incidents. Split it, such as by month.")


def require_size(name: str, size: int) -> None:
    """Refuse a file of too many bytes."""
    if size > FILE_BYTES:
        raise InputError(f"{name}: larger than {FILE_BYTES >> 30} GB. Split it, such as by month.")


def require_unpacked(name: str, packed: int, unpacked: int) -> None:
    """Refuse a compressed file that unpacks to too many bytes, or by too high a ratio."""
    if unpacked > UNPACKED_BYTES:
        raise InputError(
            f"{name}: unpacks to more than {UNPACKED_BYTES >> 30} GB. Split it, such as by month."
        )
    if unpacked > max(ANY_RATIO_BYTES, packed * PACKING_RATIO):
        raise InputError(
            f"{name}: unpacks to more than {PACKING_RATIO} times its size, which real data does not. "
            "If you trust it, save it as CSV that is not compressed."
        )


def require_columns(name: str, count: int) -> None:
    """Refuse a table with too many columns."""
    if count > COLUMNS:
        raise InputError(
            f"{name}, header: more than {COLUMNS:,} columns. Split it, or write a row for each reading."
        )


def require_text(name: str, size: int) -> None:
    """Refuse cells that would take too many bytes of memory."""
    if size > TEXT_BYTES:
        raise InputError(
            f"{name}: its cells hold more than {TEXT_BYTES >> 20} MB of text. Remove the long ones, or split it."
        )


class LimitedDecompression(io.RawIOBase):
    """A decompressed stream that checks the limits as it is read, since its size is not known beforehand."""

    def __init__(self, name: str, packed: IO[bytes], unpacked: io.BufferedIOBase) -> None:
        self._name, self._packed, self._unpacked = name, packed, unpacked

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return self._unpacked.seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        count = self._unpacked.readinto(memoryview(buffer)[: 1 << 20])
        require_unpacked(self._name, self._packed.tell(), self._unpacked.tell())
        return count
