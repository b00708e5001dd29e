"""Parsing XML that is not trusted, chunk by chunk and within limits."""

import codecs
import re
from collections.abc import Iterator
from typing import Generic, NoReturn, TypeVar
from xml.parsers import expat

from sections.errors import InputError
from storage.formats.containers.mixed_text import MixedDecoder
from storage.formats.containers.streams import open_stream
from storage.formats.files import InputFile

CHUNK_BYTES = 64 << 10
LONGEST_TOKEN_BYTES = 1 << 20
_OTHER_ENCODING = re.compile(rb"""<\?xml[^>]*encoding\s*=\s*["'](?!utf-?8)""", re.IGNORECASE)
_Item = TypeVar("_Item")


class XmlParser(Generic[_Item]):
    """Turns a file's chunks into items, and refuses XML that is damaged or beyond the limits.

    A subclass sets expat's handlers in `_set_handlers`, which must refuse entities, and appends to `_done`.
    """

    def __init__(self, file: InputFile) -> None:
        self._file = file
        self._done: list[_Item] = []
        self._skipped_columns: dict[int, int] = {}
        self._depth = self._fed = 0

    def items(self, *, mend_text: bool = False) -> Iterator[_Item]:
        """Yield the items of the whole file. With `mend_text`, bytes that are not UTF-8 count as Windows-1252."""
        decoder = None
        for chunk in self.chunks(CHUNK_BYTES):
            if mend_text and not self._fed and b"\0" not in chunk and not _OTHER_ENCODING.match(chunk):
                decoder = MixedDecoder()
            if decoder and (mended := decoder.decode(chunk).encode()):
                yield from self.feed(mended)
            if not (decoder and chunk):
                yield from self.feed(chunk)

    def chunks(self, size: int) -> Iterator[bytes]:
        """Yield the file's bytes, each of which is to be fed or skipped in turn. An empty chunk marks the end."""
        with open_stream(self._file) as stream:
            chunk = stream.read(size) if stream else b""
            # An editor that saves as UTF-16 leaves the declaration as it was.
            wide = chunk.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
            self._expat = expat.ParserCreate("utf-16" if wide else None)
            self._set_handlers()
            chunk = chunk if wide else chunk.removeprefix(codecs.BOM_UTF8).lstrip()
            while stream and chunk:
                yield chunk
                chunk = stream.read(size)
            yield b""

    def feed(self, chunk: bytes) -> list[_Item]:
        """Parse the next bytes, and return the items that they complete."""
        try:
            self._expat.Parse(chunk, not chunk)
        except InputError:
            raise
        except (expat.ExpatError, ValueError, LookupError) as error:
            self._refuse(f"the XML is damaged or cut short ({str(error).partition(': line')[0]})")
        self._fed += len(chunk)
        if self._fed - self._expat.CurrentByteIndex > LONGEST_TOKEN_BYTES:
            self._refuse("a tag or comment of more than 1 MB")
        self._check_size()
        done, self._done = self._done, []
        return done

    def _set_handlers(self) -> None:
        raise NotImplementedError

    def _check_size(self) -> None:
        """Refuse what has grown too large with the last chunk."""
        raise NotImplementedError

    def _refuse(self, cause: str, cure: str = "Download it again.") -> NoReturn:
        line = self._expat.CurrentLineNumber
        column = self._expat.CurrentColumnNumber + self._skipped_columns.get(line, 0) + 1
        raise InputError(f"{self._file.name}, line {line}, column {column}: {cause}. {cure}") from None
