"""Opens a file by what it holds, whatever its suffix: Parquet, xlsx, or text that may be compressed."""

import bz2
import gzip
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import PurePath
from typing import IO, cast

from sections.errors import InputError
from storage.formats.cells import Cells
from storage.formats.delimited import delimited_cells
from storage.formats.files import InputFile
from storage.formats.parquet import parquet_cells
from storage.formats.xlsx import xlsx_cells

# zipfile raises RuntimeError for a password or an unknown method, and ValueError for a bad offset.
_DAMAGE = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


@contextmanager
def open_cells(file: InputFile) -> Iterator[Cells]:
    """Damage is reported as an InputError, also when it is met while the cells are being read."""
    try:
        stream = file.open()
    except OSError as error:
        raise InputError(
            f"{file.name}: cannot be opened ({error.strerror or error}). Check the path and its permissions."
        ) from error
    with stream:
        if not stream.seekable():
            raise InputError(f"{file.name}: is a pipe, not a file. Save the data to a file first.")
        try:
            yield _cells(file.name, stream)
        except _DAMAGE as error:
            raise InputError(
                f"{file.name}: damaged or cut short ({str(error).strip()}). Copy or download it again."
            ) from error


def _cells(name: str, stream: IO[bytes]) -> Cells:
    magic = stream.read(6)
    stream.seek(0)
    if magic.startswith(b"PAR1"):
        return parquet_cells(name, stream)
    if magic.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _zipped_cells(name, stream)
    if magic.startswith(b"\x1f\x8b"):
        return delimited_cells(name, cast(IO[bytes], gzip.GzipFile(fileobj=stream, mode="rb")))
    if magic.startswith(b"BZh"):
        return delimited_cells(name, bz2.BZ2File(stream))
    if magic.startswith(b"\xfd7zXZ"):
        return delimited_cells(name, lzma.LZMAFile(stream))
    return delimited_cells(name, stream)


def _zipped_cells(name: str, stream: IO[bytes]) -> Cells:
    archive = zipfile.ZipFile(stream)
    if "xl/workbook.xml" in archive.namelist():
        # The workbook reader does not look at checksums.
        if damaged := archive.testzip():
            raise zipfile.BadZipFile(f"bad checksum of {damaged}")
        stream.seek(0)
        return xlsx_cells(name, stream.read())
    members = [
        member
        for member in archive.namelist()
        if not member.endswith("/") and not PurePath(member).name.lower().startswith((".", "readme"))
    ]
    if len(members) != 1:
        raise InputError(f"{name}: the archive holds {len(members)} files, not one CSV. Unpack it first.")
    return delimited_cells(name, archive.open(members[0]))
