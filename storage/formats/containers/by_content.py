"""Opens a file by what it holds, whatever its suffix: Parquet, xlsx, or text that may be compressed."""

import bz2
import gzip
import io
import lzma
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

from sections.errors import InputError
from storage.formats import limits
from storage.formats.containers.cells import Cells
from storage.formats.containers.delimited import Header, delimited_cells
from storage.formats.containers.parquet import parquet_cells
from storage.formats.containers.xlsx import xlsx_cells
from storage.formats.files import InputFile, data_members
from storage.formats.options import ReadOptions
from storage.formats.report import shown

# zipfile raises RuntimeError for a password or an unknown method, and ValueError for a bad offset.
_DAMAGE = (
    *(OSError, EOFError, ValueError, RuntimeError, OverflowError, struct.error),
    *(zlib.error, lzma.LZMAError, zipfile.BadZipFile),
)
_FOREIGN_DAMAGE = ("PanicException", "ArrowException")
"""By name, since each library written in Rust has a class of its own, and that is no Exception."""
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"


@contextmanager
def open_cells(file: InputFile, options: ReadOptions, header: Header | None = None) -> Iterator[Cells]:
    """`header` is for text whose layout is known beforehand."""
    with _opened(file) as stream:
        if (text := _text_of(file.name, stream)) is not None:
            yield delimited_cells(file.name, text, header, options)
        elif stream.read(4) == b"PAR1":
            yield parquet_cells(file.name, stream, options)
        else:
            yield xlsx_cells(file.name, stream, options)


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
    except _DAMAGE as error:
        raise _damaged(file, error) from error
    with stream:
        if not stream.seekable():
            raise InputError(f"{file.name}: is a pipe, not a file. Save the data to a file first.")
        try:
            if file.member is None:
                limits.require_size(file.name, stream.seek(0, io.SEEK_END))
                stream.seek(0)
            yield stream
        except BaseException as error:
            if isinstance(error, _DAMAGE) or any(c.__name__ in _FOREIGN_DAMAGE for c in type(error).__mro__):
                raise _damaged(file, error) from error
            raise


def _damaged(file: InputFile, error: BaseException) -> InputError:
    cause = shown(str(error).strip(), 200)
    return InputError(f"{file.name}: damaged or cut short ({cause}). Copy or download it again.")


def _text_of(name: str, stream: IO[bytes]) -> IO[bytes] | None:
    magic = stream.read(6)
    stream.seek(0)
    if magic.startswith(b"PAR1"):
        return None
    if magic.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _zipped_text(name, stream)
    if magic.startswith(_OLD_WORKBOOK):
        raise InputError(f"{name}: an old or password-protected workbook. Save it as xlsx or CSV.")
    for mark, opener in ((b"\x1f\x8b", gzip.open), (b"BZh", bz2.open), (b"\xfd7zXZ", lzma.open)):
        if magic.startswith(mark):
            return io.BufferedReader(limits.Unpacking(name, stream, opener(stream)))
    return stream


def _zipped_text(name: str, stream: IO[bytes]) -> IO[bytes] | None:
    archive = zipfile.ZipFile(stream)
    if "xl/workbook.xml" in archive.namelist():
        stream.seek(0)
        return None
    members = data_members(name, archive)
    if len(members) != 1:
        raise InputError(f"{name}: the archive holds {len(members)} files, not one CSV. Unpack it first.")
    return archive.open(members[0])
