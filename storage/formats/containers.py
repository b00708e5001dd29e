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
from storage.formats.delimited import Header, delimited_cells
from storage.formats.files import InputFile
from storage.formats.options import ReadOptions
from storage.formats.parquet import parquet_cells
from storage.formats.xlsx import xlsx_cells

# zipfile raises RuntimeError for a password or an unknown method, and ValueError for a bad offset.
_DAMAGE = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


@contextmanager
def open_cells(file: InputFile, options: ReadOptions, header: Header | None = None) -> Iterator[Cells]:
    """`header` is for text whose layout is known beforehand."""
    with _opened(file) as stream:
        if (text := _text_of(file.name, stream)) is not None:
            yield delimited_cells(file.name, text, header)
        elif stream.read(4) == b"PAR1":
            yield parquet_cells(file.name, stream)
        else:
            # The workbook reader does not look at checksums.
            if damaged := zipfile.ZipFile(stream).testzip():
                raise zipfile.BadZipFile(f"bad checksum of {damaged}")
            stream.seek(0)
            yield xlsx_cells(file.name, stream.read())


@contextmanager
def open_stream(file: InputFile) -> Iterator[IO[bytes] | None]:
    """Its text, unpacked. None for a workbook or a Parquet file."""
    with _opened(file) as stream:
        yield _text_of(file.name, stream)


@contextmanager
def _opened(file: InputFile) -> Iterator[IO[bytes]]:
    """Damage is reported as an InputError, also when it is met while the file is being read."""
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
            yield stream
        except _DAMAGE as error:
            raise InputError(
                f"{file.name}: damaged or cut short ({str(error).strip()}). Copy or download it again."
            ) from error


def _text_of(name: str, stream: IO[bytes]) -> IO[bytes] | None:
    magic = stream.read(6)
    stream.seek(0)
    if magic.startswith(b"PAR1"):
        return None
    if magic.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _zipped_text(name, stream)
    if magic.startswith(b"\x1f\x8b"):
        return cast(IO[bytes], gzip.GzipFile(fileobj=stream, mode="rb"))
    if magic.startswith(b"BZh"):
        return bz2.BZ2File(stream)
    return lzma.LZMAFile(stream) if magic.startswith(b"\xfd7zXZ") else stream


def _zipped_text(name: str, stream: IO[bytes]) -> IO[bytes] | None:
    archive = zipfile.ZipFile(stream)
    if "xl/workbook.xml" in archive.namelist():
        stream.seek(0)
        return None
    members = [
        member
        for member in archive.namelist()
        if not member.endswith("/") and not PurePath(member).name.lower().startswith((".", "readme"))
    ]
    if len(members) != 1:
        raise InputError(f"{name}: the archive holds {len(members)} files, not one CSV. Unpack it first.")
    return archive.open(members[0])
