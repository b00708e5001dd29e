"""Streaming the records of a DATEX II file from XML that is not trusted."""

from collections.abc import Collection, Iterator
from xml.etree.ElementTree import Element, SubElement

from storage.formats.containers.xml_parser import LONGEST_TOKEN_BYTES, XmlParser
from storage.formats.files import InputFile

_MAX_DEPTH, _MAX_NAMES, _LONGEST_NAME = 64, 5000, 200
_LONGEST_RECORD_BYTES = 8 << 20


def read_records(file: InputFile, names: Collection[str]) -> Iterator[Element]:
    """Yield the outermost elements that have one of these names.

    Tags and attributes lose their namespace prefixes.
    """
    return RecordParser(file, names).items()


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


class RecordParser(XmlParser[Element]):
    """Builds the wanted records from a file's chunks, and refuses XML that is damaged or beyond the limits."""

    def __init__(self, file: InputFile, wanted: Collection[str]) -> None:
        super().__init__(file)
        self._wanted = wanted
        self._names: dict[str, str] = {}
        self.spellings: dict[str, str] = {}
        """Each name met so far as it was first written, with its prefix."""
        self._open: list[Element] = []
        self._record_at = self._closed_at = 0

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

    def _set_handlers(self) -> None:
        self._expat.buffer_text = True
        self._expat.StartElementHandler, self._expat.EndElementHandler = self._start, self._end
        self._expat.CharacterDataHandler = self._text
        # Entities, inner or outer, can be declared nowhere else.
        self._expat.StartDoctypeDeclHandler = lambda *_: self._refuse(
            "a DOCTYPE or entity declaration, which DATEX II does not use", "Remove it."
        )

    def _check_size(self) -> None:
        if self._open and self._fed - self._record_at > _LONGEST_RECORD_BYTES:
            self._refuse("a record of more than 8 MB")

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
            if len(element.text) > LONGEST_TOKEN_BYTES:
                self._refuse("a text of more than 1 MB")

    def _local_name(self, name: str) -> str:
        """Strip a name's prefix. Expat keeps every name that it has met, so their number is limited."""
        if len(self._names) >= _MAX_NAMES or len(name) > _LONGEST_NAME:
            self._refuse("more or longer names than DATEX II has")
        local = self._names[name] = name.rpartition(":")[2]
        self.spellings.setdefault(local, name)
        return local
