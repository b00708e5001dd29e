"""Recognising and streaming MnDOT's XML, which keeps its data in attributes and their defaults in a DTD."""

import codecs
import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime, timedelta

from storage.formats.containers.xml_parser import XmlParser
from storage.formats.files import InputFile

CONFIG, SAMPLES, INCIDENTS = "tms_config", "traffic_sample", "active_incidents"
"""The root elements of the three kinds of document."""

Attributes = dict[str, str]

_DEFAULTS: dict[str, Attributes] = {
    CONFIG: {"time_stamp": ""},
    "corridor": {"route": "", "dir": ""},
    "r_node": {"n_type": "Station", "station_id": "", "label": "", "lon": "", "lat": "", "lanes": "0"}
    | {"active": "t", "abandoned": "f"},
    "detector": {"name": "", "category": "", "lane": "0", "field": "22.0", "abandoned": "f"},
    SAMPLES: {"time_stamp": "", "period": "30"},
    "sample": {"sensor": "", "flow": "UNKNOWN", "speed": "UNKNOWN", "occ": "UNKNOWN"},
    INCIDENTS: {"time_stamp": ""},
    "incident": {},
}
"""The elements and attributes that are read. A document's own DTD overrides these values."""

_ROOT = re.compile(rf"<(?:!DOCTYPE\s+)?({CONFIG}|{SAMPLES}|{INCIDENTS})[\s>\[]".encode())
_STAMP = re.compile(r"\w{3} (\w{3}) +(\d\d?) (\d\d):(\d\d):(\d\d) (CDT|CST|UTC|GMT) (20\d\d)")
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_HOURS_BEHIND_UTC = {"CDT": 5, "CST": 6, "UTC": 0, "GMT": 0}
_LARGEST_DOCUMENT_BYTES = 32 << 20
_MAX_DEPTH, _MAX_ELEMENTS, _MAX_DECLARATIONS = 16, 500_000, 1000


def root_of(start: bytes) -> str | None:
    """Return which of MnDOT's documents begins with these bytes, if any."""
    is_xml = start.removeprefix(codecs.BOM_UTF8).lstrip().startswith(b"<")
    return found[1].decode() if is_xml and (found := _ROOT.search(start)) else None


def parse_stamp(text: str) -> datetime | None:
    """Parse a document's local time to UTC, going by the zone's abbreviation. Return None if it is unreadable.

    >>> parse_stamp("Sun Nov 04 01:30:00 CST 2018").isoformat()
    '2018-11-04T07:30:00+00:00'
    """
    if parts := _STAMP.fullmatch(text.strip()):
        with suppress(ValueError):
            day, hour, minute, second = map(int, parts.group(2, 3, 4, 5))
            wall = datetime(int(parts[7]), _MONTHS.index(parts[1]) + 1, day, hour, minute, second, tzinfo=UTC)
            return wall + timedelta(hours=_HOURS_BEHIND_UTC[parts[6]])
    return None


def read_elements(file: InputFile, *, mend_text: bool = False) -> Iterator[tuple[str, Attributes]]:
    """Yield the tag and attributes of each element that is read, in document order and with defaults filled in."""
    return _Parser(file).items(mend_text=mend_text)


class _Parser(XmlParser[tuple[str, Attributes]]):
    def __init__(self, file: InputFile) -> None:
        super().__init__(file)
        self._defaults = {tag: dict(defaults) for tag, defaults in _DEFAULTS.items()}
        self._elements = self._declarations = 0

    def _set_handlers(self) -> None:
        # Expat would copy every default into every element, so that a small file could fill the memory.
        self._expat.specified_attributes = True
        self._expat.StartElementHandler, self._expat.EndElementHandler = self._start, self._end
        self._expat.AttlistDeclHandler = self._declare
        self._expat.EntityDeclHandler = lambda *_: self._refuse(
            "an entity declaration, which MnDOT does not use", "Remove it."
        )

    def _check_size(self) -> None:
        if self._fed > _LARGEST_DOCUMENT_BYTES:
            self._refuse("more than 32 MB of XML, far more than MnDOT publishes")

    def _declare(self, tag: str, attribute: str, _type: str, default: str | None, _required: int) -> None:
        self._declarations += 1
        if self._declarations > _MAX_DECLARATIONS or len(default or "") > 200:
            self._refuse("more or longer declarations than MnDOT's DTD has")
        if default is not None and attribute in self._defaults.get(tag, ()):
            self._defaults[tag][attribute] = default

    def _start(self, tag: str, attributes: Attributes) -> None:
        self._depth += 1
        self._elements += 1
        if self._depth > _MAX_DEPTH:
            self._refuse(f"elements nested more than {_MAX_DEPTH} deep")
        if self._elements > _MAX_ELEMENTS:
            self._refuse(f"more than {_MAX_ELEMENTS:,} elements")
        if tag in self._defaults:
            self._done.append((tag, self._defaults[tag] | attributes))

    def _end(self, _: str) -> None:
        self._depth -= 1
