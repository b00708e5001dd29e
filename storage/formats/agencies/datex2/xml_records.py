"""Streaming the records of a DATEX II file from XML that is not trusted."""

import codecs
from collections.abc import Collection, Iterator
from typing import NoReturn
from xml.etree.ElementTree import Element, SubElement
from xml.parsers import expat

from sections.errors import InputError
from storage.formats.containers.streams import open_stream
from storage.formats.files import InputFile

_CHUNK_BYTES = 64 << 10
_MAX_DEPTH, _MAX_NAMES, _LONGEST_NAME = 64, 5000, 200
_LONGEST_TOKEN_BYTES, _LONGEST_RECORD_BYTES = 1 << 20, 8 << 20


def read_records(file: InputFile, names: Collection[str]) -> Iterator[Element]:
    """Yield the outermost elements that have one of these names.

    Tags and attributes lose their namespace prefixes.
    """
    parser = RecordParser(file, names)
    for chunk in parser.chunks(_CHUNK_BYTES):
        yield from parser.feed(chunk)


def text_in(element: Element, path: str) -> str:
    """Return the trimmed text at `path`, or "" if there is none."""
    return (element.findtext(path) or "").strip()


def parse_amount(text: str | None) -> float | None:
    """Parse a number, or return None unless it is finite and not negative: −1 marks a missing value."""
    try:
        value = float(text or "")
    except ValueError:
        return None
    return value if 0 <= value < 1e12 else None


class RecordParser:
    """Builds the wanted records from a file's chunks, and refuses XML that is damaged or beyond the limits."""

    def __init__(self, file: InputFile, wanted: Collection[str]) -> None:
        self._file, self._wanted = file, wanted
        self._names: dict[str, str] = {}
        self.spellings: dict[str, str] = {}
        """Each name met so far as it was first written, with its prefix."""
        self._skipped_columns: dict[int, int] = {}
        self._open: list[Element] = []
        self._done: list[Element] = []
        self._depth = self._fed = self._record_at = self._closed_at = 0

    def chunks(self, size: int) -> Iterator[bytes]:
        """Yield the file's bytes, each of which is to be fed or skipped in turn. An empty chunk marks the end."""
        with open_stream(self._file) as stream:
            chunk = stream.read(size) if stream else b""
            # An editor that saves as UTF-16 leaves the declaration as it was.
            wide = chunk.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
            self._create_expat("utf-16" if wide else None)
            chunk = chunk if wide else chunk.removeprefix(codecs.BOM_UTF8).lstrip()
            while stream and chunk:
                yield chunk
                chunk = stream.read(size)
            yield b""

    def closed_record(self, tag_bytes: int) -> bool:
        """Tell whether the last `tag_bytes` fed were a record's end tag, and not, say, part of a comment."""
        return self._closed_at == self._fed - tag_bytes

    def skip(self, records: bytes) -> None:
        """Pass over whole records that the caller has checked, keeping the places in errors right."""
        if lines := records.count(b"\n"):
            self.feed(b"\n" * lines)
        columns = len(records) - records.rfind(b"\n") - 1
        line = self._expat.CurrentLineNumber
        self._skipped_columns = {line: self._skipped_columns.get(line, 0) + columns}

    def _create_expat(self, encoding: str | None) -> None:
        self._expat = expat.ParserCreate(encoding)
        self._expat.buffer_text = True
        self._expat.StartElementHandler, self._expat.EndElementHandler = self._start, self._end
        self._expat.CharacterDataHandler = self._text
        # Entities, inner or outer, can be declared nowhere else.
        self._expat.StartDoctypeDeclHandler = lambda *_: self._refuse(
            "a DOCTYPE or entity declaration, which DATEX II does not use", "Remove it."
        )

    def feed(self, chunk: bytes) -> list[Element]:
        """Parse the next bytes, and return the records that they complete."""
        try:
            self._expat.Parse(chunk, not chunk)
        except InputError:
            raise
        except (expat.ExpatError, ValueError, LookupError) as error:
            self._refuse(f"the XML is damaged or cut short ({str(error).partition(': line')[0]})")
        self._fed += len(chunk)
        if self._fed - self._expat.CurrentByteIndex > _LONGEST_TOKEN_BYTES:
            self._refuse("a tag or comment of more than 1 MB")
        if self._open and self._fed - self._record_at > _LONGEST_RECORD_BYTES:
            self._refuse("a record of more than 8 MB")
        done, self._done = self._done, []
        return done

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        self._depth += 1
        if self._depth > _MAX_DEPTH:
            self._refuse(f"elements nested more than {_MAX_DEPTH} deep")
        tag = self._names.get(name) or self._local_name(name)
        if attributes:
            attributes = {
                self._names.get(key) or self._local_name(key): value for key, value in attributes.items()
            }
        if self._open:
            self._open.append(SubElement(self._open[-1], tag, attributes))
        elif tag in self._wanted:
            self._open.append(Element(tag, attributes))
            self._record_at = self._fed

    def _end(self, _: str) -> None:
        self._depth -= 1
        if self._open:
            element = self._open.pop()
            if not self._open:
                self._done.append(element)
                self._closed_at = self._expat.CurrentByteIndex

    def _text(self, text: str) -> None:
        if self._open and not len(element := self._open[-1]):
            element.text = (element.text or "") + text
            if len(element.text) > _LONGEST_TOKEN_BYTES:
                self._refuse("a text of more than 1 MB")

    def _local_name(self, name: str) -> str:
        """Strip a name's prefix. Expat keeps every name that it has met, so their number is limited."""
        if len(self._names) >= _MAX_NAMES or len(name) > _LONGEST_NAME:
            self._refuse("more or longer names than DATEX II has")
        local = self._names[name] = name.rpartition(":")[2]
        self.spellings.setdefault(local, name)
        return local

    def _refuse(self, cause: str, cure: str = "Download it again.") -> NoReturn:
        line = self._expat.CurrentLineNumber
        column = self._expat.CurrentColumnNumber + self._skipped_columns.get(line, 0) + 1
        place = f"line {line}, column {column}"
        raise InputError(f"{self._file.name}, {place}: {cause}. {cure}") from None
