"""Streaming the `siteMeasurements` of DATEX II version 3.

A country's minute has a million elements, too many for a Python call each. Records of the usual shape are
therefore matched by regular expressions, and expat only checks that they are well-formed. Any other record,
such as one with a comment or an extension, is built as a tree, with the same result.
"""

import re
from collections.abc import Collection, Iterator
from typing import NamedTuple
from xml.etree.ElementTree import Element

from storage.formats.agencies.datex2.values import HOLDERS
from storage.formats.agencies.datex2.xml_records import RecordParser, text_in
from storage.formats.files import InputFile

_CHUNK_BYTES, _LOOKAHEAD_BYTES, _MAX_PREFIXES = 512 << 10, 128 << 10, 32
_END_TAG = re.compile(r"</(?:[\w.-]{1,200}:)?siteMeasurements\s*>", re.ASCII)
_UNUSED_ATTRIBUTES = (
    *("type", "accuracy", "standardDeviation", "targetClass", "numberOfIncompleteInputs"),
    *("supplierCalculatedDataQuality", "computationalMethod", "smoothingFactor"),
)
# Printable ASCII without quotes, & or <, which reads the same in any encoding and needs no unescaping.
_PLAIN = r"[ !#-%(-;=-~]*+"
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
            if between_records and matcher is None:
                matcher = _RecordMatcher(parser.prefixes)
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

    The patterns admit a fixed depth and a fixed set of names, which keeps the records within the parser's
    limits. Whether end tags match is left to expat.
    """

    def __init__(self, prefixes: Collection[str]) -> None:
        known = sorted(prefix for prefix in prefixes if prefix and prefix.isascii())[:_MAX_PREFIXES]
        self._prefix = f"(?:{'|'.join(map(re.escape, known))})?+"
        start, end = self._start_tag, rf"</[^>]++>{_SPACE}"
        self._head = re.compile(
            _SPACE
            + start("siteMeasurements")
            + start("measurementSiteReference", "id", "version", close=f"(?:/>|>{_SPACE}</[^>]++>)")
        )
        amounts = "|".join(tag for _, tag in HOLDERS.values())
        self._value = re.compile(
            start("physicalQuantity", "index")
            + start("physicalQuantity")
            + start("basicData")
            + f"(?:{start('travelTimeType')}{_PLAIN}{end})?+"
            + start(f"({'|'.join(HOLDERS)})", "numberOfInputValuesUsed")
            + f"(?:{start('dataError')}(true|false|1|0){_SPACE}{end})?+"
            + f"{start(f'({amounts})')}({_PLAIN}){_SPACE}{end * 5}"
        )
        self._tail = re.compile(
            f"{start('measurementTimeDefault')}{start('timeValue')}({_PLAIN}){_SPACE}{end * 2}</[^>]++>"
        )

    def match_run(self, text: str, at: int) -> tuple[list[SiteValues], int]:
        """Return the usual records that follow one another from position `at`, and where the last one ends."""
        sites: list[SiteValues] = []
        match_value = self._value.match
        while head := self._head.match(text, at):
            values: dict[str, RawValue] = {}
            position = head.end()
            while value := match_value(text, position):
                index, holder, vehicles, error, tag, amount = value.groups()
                measure, expected_tag = HOLDERS[holder]
                if tag != expected_tag:
                    break
                values[index or ""] = measure, None if error in ("true", "1") else amount, vehicles
                position = value.end()
            if not (tail := self._tail.match(text, position)):
                break
            sites.append(SiteValues(head[1], head[2] or "", tail[1].strip(), values))
            at = tail.end()
        return sites, at

    def _start_tag(self, name: str, *captured: str, close: str = ">") -> str:
        """Return the pattern of a start tag, with a group for each `captured` attribute, in any order."""
        equals, quoted = f"{_SPACE}={_SPACE}", f"""(?:"{_PLAIN}"|'{_PLAIN}')"""
        attributes = [f"{each}{equals}(?={quoted}).({_PLAIN})." for each in captured]
        attributes.append(f"{self._prefix}(?:{'|'.join(_UNUSED_ATTRIBUTES)}){equals}{quoted}")
        # The repeat is not possessive, since Python 3.11 can misplace the groups within one that is.
        rest = rf"(?:[ \t\r\n]++(?:{'|'.join(attributes)}))*{_SPACE}{close}"
        if not captured:  # trying the two commonest spellings first saves a fifth of the matching
            rest = f'(?>>| xsi:type="{_PLAIN}">|{rest})'
        return f"<{self._prefix}{name}{rest}{_SPACE}"
