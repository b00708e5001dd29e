"""Opening a file's bytes: one handle for all passes, decompression, and damage reported as `InputError`."""

import bz2
import gzip
import io
import lzma
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Self

from sections.errors import InputError
from sections.wording import printable
from storage.formats import limits
from storage.formats.files import InputFile, data_members

# zipfile raises RuntimeError for a password or an unknown method, and ValueError for a bad offset.
_DAMAGE_ERRORS = (
    *(OSError, EOFError, ValueError, RuntimeError, OverflowError, struct.error),
    *(zlib.error, lzma.LZMAError, zipfile.BadZipFile),
)
_FOREIGN_DAMAGE_ERRORS = ("PanicException", "ArrowException")
"""Matched by name, since each library written in Rust has its own panic class, which is not an `Exception`."""
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_NUMPY_ARRAY = b"\x93NUMPY"
WIDE_CSV_CURE = (
    "Save readings as a CSV file with times in the first column and a column for each detector, "
    "and pass --measure, such as --measure speed_mph."
)


class OpenedFile(InputFile):
    """An input file that stays open within `with`, so that recognising it and reading it share one handle.

    The blocks may nest, and the outermost closes the file. Only a pass that starts while another
    is under way, such as the look ahead that settles ambiguous dates, needs a second handle.
    """

    def __init__(self, file: InputFile) -> None:
        super().__init__(file.name, file.local_copy, file.member)
        self._file = file
        self._depth = 0
        self._handles: list[IO[bytes]] = []
        self._idle: list[IO[bytes]] = []

    @staticmethod
    def of(file: InputFile) -> "OpenedFile":
        """Return `file` itself if it is an `OpenedFile` already, so that its handle is shared."""
        return file if isinstance(file, OpenedFile) else OpenedFile(file)

    def __enter__(self) -> Self:
        self._depth += 1
        return self

    def __exit__(self, *_: object) -> None:
        self._depth -= 1
        if not self._depth:
            self._idle.clear()
            while self._handles:
                self._handles.pop().close()

    @contextmanager
    def handle(self) -> Iterator[IO[bytes]]:
        """Lend a handle, at the start of the file, for one pass. A pass that fails does not give it back."""
        with self:
            stream = self._idle.pop() if self._idle else self._open_checked()
            stream.seek(0)
            yield stream
            self._idle.append(stream)

    def _open_checked(self) -> IO[bytes]:
        try:
            stream = self._file.open()
        except OSError as error:
            raise InputError(
                f"{self.name}: cannot be opened ({error.strerror or error}). Check the path and its permissions."
            ) from error
        self._handles.append(stream)
        if not stream.seekable():
            raise InputError(f"{self.name}: is a pipe, not a file. Save the data to a file first.")
        if self.member is None:
            limits.require_size(self.name, stream.seek(0, io.SEEK_END))
        return stream


@contextmanager
def open_bytes(file: InputFile) -> Iterator[IO[bytes]]:
    """Yield the file's bytes as they are stored, from the start."""
    with reporting_damage(file), OpenedFile.of(file).handle() as stream:
        yield stream


@contextmanager
def open_stream(file: InputFile) -> Iterator[IO[bytes] | None]:
    """Yield the file's text as decompressed bytes, or None for a workbook or a Parquet file."""
    with open_bytes(file) as stream:
        yield _decompress(file.name, stream)


@contextmanager
def reporting_damage(file: InputFile) -> Iterator[None]:
    """Turn the errors that libraries raise for a damaged file into an `InputError` that names the file."""
    try:
        yield
    except BaseException as error:
        if isinstance(error, _DAMAGE_ERRORS) or any(
            c.__name__ in _FOREIGN_DAMAGE_ERRORS for c in type(error).__mro__
        ):
            raise _damage_error(file, error) from error
        raise


def _damage_error(file: InputFile, error: BaseException) -> InputError:
    cause = printable(str(error).strip(), 200)
    return InputError(f"{file.name}: damaged or cut short ({cause}). Copy or download it again.")


def _decompress(name: str, stream: IO[bytes]) -> IO[bytes] | None:
    """Return the text within a stream, going by its first bytes, or None for a workbook or a Parquet file."""
    magic = stream.read(6)
    stream.seek(0)
    if magic.startswith(b"PAR1"):
        return None
    if magic.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _zipped_text(name, stream)
    if magic.startswith(_OLD_WORKBOOK):
        raise InputError(f"{name}: an old or password-protected workbook. Save it as xlsx or CSV.")
    if magic == _NUMPY_ARRAY:
        raise _numpy_error(name)
    for mark, opener in ((b"\x1f\x8b", gzip.open), (b"BZh", bz2.open), (b"\xfd7zXZ", lzma.open)):
        if magic.startswith(mark):
            return io.BufferedReader(limits.LimitedDecompression(name, stream, opener(stream)))
    return stream


def _numpy_error(name: str) -> InputError:
    return InputError(f"{name}: NumPy arrays, which name neither times nor detectors. {WIDE_CSV_CURE}")


def _zipped_text(name: str, stream: IO[bytes]) -> IO[bytes] | None:
    archive = zipfile.ZipFile(stream)
    if "xl/workbook.xml" in archive.namelist():
        stream.seek(0)
        return None
    members = data_members(name, archive)
    if members and all(member.endswith(".npy") for member in members):
        raise _numpy_error(name)
    if len(members) != 1:
        raise InputError(f"{name}: the archive holds {len(members)} files, not one CSV. Unpack it first.")
    member = archive.open(members[0])
    if members[0].lower().endswith(".gz"):
        return io.BufferedReader(limits.LimitedDecompression(name, member, gzip.open(member)))
    return member
