"""Streaming the `siteMeasurements` of DATEX II version 3.

A country's minute has a million elements, too many for a Python call each. Records of the usual shape are
therefore checked and read by regular expressions alone. Any other record, such as one with a comment, an
extension or a name not met before, goes through the XML parser, with the same result.
"""

import re
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple
from xml.etree.ElementTree import Element

from storage.formats.agencies.datex2.values import HOLDERS
from storage.formats.agencies.datex2.xml_records import RecordParser, text_in
from storage.formats.files import InputFile

_CHUNK_BYTES, _LOOKAHEAD_BYTES = 512 << 10, 128 << 10
_END_TAG = re.compile(r"</(?:[\w.-]{1,200}:)?siteMeasurements\s*>", re.ASCII)
_UNUSED_ATTRIBUTES = (
    *("type", "accuracy", "standardDeviation", "targetClass", "numberOfIncompleteInputs"),
    *("supplierCalculatedDataQuality", "computationalMethod", "smoothingFactor"),
)
# Printable ASCII without quotes, &, < or >, which reads the same in any encoding and needs no unescaping.
_PLAIN = r"[ !#-%(-;=?-~]*+"
_SPACE = r"[ \t\r\n]*+"

RawValue = tuple[str, str | None, str | None]
"""A value's measure, its amount as text (None if it is in error), and the number of vehicles behind it."""


class SiteValues(NamedTuple):
    """What one site measured in one interval."""

    site: str | None
    version: str
    stamp: str
    values: dict[str, RawValue]
    """By index."""


def read_sites(file: InputFile, headers: Collection[str]) -> Iterator[SiteValues | Element]:
    """Yield each site's values, and the elements named in `headers`, in the file's order."""
    parser = RecordParser(file, ["siteMeasurements", *headers])
    matcher: _RecordMatcher | None = None
    data, between_records = b"", False
    for chunk in parser.chunks(_CHUNK_BYTES):
        data += chunk
        text, at = data.decode("latin-1"), 0  # a character for each byte, so that positions agree
        stop = len(data) - (_LOOKAHEAD_BYTES if chunk else 0)
        while at < stop:
            start = at
            if matcher and between_records:
                sites, at = matcher.match_run(text, at)
                if sites:
                    parser.skip(data[start:at])
                    yield from sites
                    continue
            end_tag = _END_TAG.search(text, at)
            at = end_tag.end() if end_tag else stop
            yield from map(_from_tree, parser.feed(data[start:at]))
            between_records = end_tag is not None and parser.closed_record(len(end_tag[0]))
            if between_records and (matcher is None or matcher.is_outdated()):
                matcher = _RecordMatcher(parser.spellings)
        data = data[at:]
    yield from map(_from_tree, parser.feed(b""))


def _from_tree(record: Element) -> SiteValues | Element:
    if record.tag != "siteMeasurements":
        return record
    values: dict[str, RawValue] = {}
    for indexed in record.findall("physicalQuantity"):
        for holder in next(indexed.iter("basicData"), ()):
            if holder.tag in HOLDERS:
                measure, tag = HOLDERS[holder.tag]
                amount = None if text_in(holder, "dataError") in ("true", "1") else holder.findtext(tag)
                values[indexed.get("index", "")] = measure, amount, holder.get("numberOfInputValuesUsed")
    reference = next(record.iter("measurementSiteReference"), record)
    own_time = text_in(record, "physicalQuantity//basicData/measurementOrCalculationTime/timeValue")
    stamp = own_time or text_in(record, "measurementTimeDefault/timeValue")
    return SiteValues(reference.get("id"), reference.get("version", ""), stamp, values)


class _RecordMatcher:
    """Matches records of the usual shape.

    The patterns admit a fixed depth, matching end tags, and only names that the parser has met, so a record
    that matches is whole and within the parser's limits. An attribute that is not read may be repeated.
    """

    def __init__(self, spellings: Mapping[str, str]) -> None:
        self._spellings = spellings
        self._unmet: set[str] = set()
        self._holders = {
            spellings[holder]: (measure, spellings.get(tag))
            for holder, (measure, tag) in HOLDERS.items()
            if holder in spellings
        }
        name, attributes, start, end = self._name, self._attributes, self._start_tag, self._end_tags
        reference = "measurementSiteReference"
        self._head = re.compile(
            f"{_SPACE}{start('siteMeasurements')}<{name(reference)}{attributes('id', 'version')}"
            f"(?:/>{_SPACE}|>{_SPACE}{end(reference)})"
        )
        holders = "|".join(map(name, HOLDERS))
        amounts = "|".join(name(tag) for _, tag in HOLDERS.values())
        self._value = re.compile(
            f"<{name('physicalQuantity')}{attributes('index')}>{_SPACE}"
            f"{start('physicalQuantity')}{start('basicData')}"
            f"(?:{start('travelTimeType')}{_PLAIN}{end('travelTimeType')}|)"
            f"<(?P<holder>{holders}){attributes('numberOfInputValuesUsed')}>{_SPACE}"
            f"(?:{start('dataError')}(true|false|1|0){_SPACE}{end('dataError')}|)"
            f"<(?P<tag>{amounts})>{_SPACE}({_PLAIN}){_SPACE}</(?P=tag)>{_SPACE}</(?P=holder)>{_SPACE}"
            f"{end('basicData', 'physicalQuantity', 'physicalQuantity')}"
        )
        self._tail = re.compile(
            f"{start('measurementTimeDefault')}{start('timeValue')}({_PLAIN}){_SPACE}"
            f"{end('timeValue', 'measurementTimeDefault', 'siteMeasurements')}"
        )

    def is_outdated(self) -> bool:
        """Tell whether the parser has since met a name that the patterns could use."""
        return any(name in self._spellings for name in self._unmet)

    def match_run(self, text: str, at: int) -> tuple[list[SiteValues], int]:
        """Return the usual records that follow one another from position `at`, and where the last one ends."""
        sites: list[SiteValues] = []
        match_value = self._value.match
        while head := self._head.match(text, at):
            values: dict[str, RawValue] = {}
            position = head.end()
            while value := match_value(text, position):
                index, holder, vehicles, error, tag, amount = value.groups()
                measure, expected_tag = self._holders[holder]
                if tag != expected_tag:
                    break
                values[index or ""] = measure, None if error in ("true", "1") else amount, vehicles
                position = value.end()
            if not (tail := self._tail.match(text, position)):
                break
            sites.append(SiteValues(head[1], head[2] or "", tail[1].strip(), values))
            at = tail.end()
        return sites, at

    def _name(self, local: str) -> str:
        """Return the pattern of a name as the file spells it. It matches nothing if the name is yet to be met."""
        if local not in self._spellings:
            self._unmet.add(local)
        spelling = self._spellings.get(local)
        return re.escape(spelling) if spelling and spelling.isascii() else "(?!)"

    def _attributes(self, *captured: str) -> str:
        """Return the pattern of a tag's attributes in any order, with a group for each that is `captured`."""
        equals, quoted = f"{_SPACE}={_SPACE}", f"""(?:"{_PLAIN}"|'{_PLAIN}')"""
        options = [
            f"{self._name(each)}{equals}(?={quoted}).(?P<{each}>{_PLAIN})."
            f"(?![^>]*{self._name(each)}{_SPACE}=)"
            for each in captured
        ]
        unused = [name for name in map(self._name, _UNUSED_ATTRIBUTES) if name != "(?!)"]
        options.append(f"(?:{'|'.join(unused) or '(?!)'}){equals}{quoted}")
        # The repeat is not possessive, since Python 3.11 can misplace the groups within one that is.
        return rf"(?:[ \t\r\n]++(?:{'|'.join(options)}))*{_SPACE}"

    def _start_tag(self, local: str) -> str:
        # Trying the two commonest spellings first saves a fifth of the matching.
        usual = f'>| {self._name("type")}="{_PLAIN}">'
        return f"<{self._name(local)}(?>{usual}|{self._attributes()}>){_SPACE}"

    def _end_tags(self, *names: str) -> str:
        return "".join(f"</{self._name(name)}>{_SPACE}" for name in names)
