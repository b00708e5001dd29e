"""Telling which version of DATEX II a file is in, and which publications it holds."""

import re
from functools import lru_cache

from sections.errors import InputError
from storage.formats.agencies.format import FileSample
from storage.formats.containers.streams import open_stream
from storage.formats.files import InputFile, file_edition
from storage.formats.tables.columns import TableName

_REMOTE_FILE_KEPT_S, _CHUNK_BYTES = 600, 1 << 20
_SITES, _READINGS = b"MeasurementSiteTablePublication", b"MeasuredDataPublication"
_NDW_NAME_FOR_BOTH = "meetgegevens_en_configuratie"
_PUBLICATION_TYPE = re.compile(rb"""type\s*=\s*["'](?:[\w.-]+:)?(\w{1,60}Publication)["']""")


def recognise(sample: FileSample, named: bool) -> TableName | None:
    """Return the table that a file holds. A file of version 3 with both sites and readings counts as readings."""
    if not sample.is_xml:
        return None
    if _holds_situations(sample):
        return "closures and incidents"
    if _starts_with_sites(sample):
        return "readings" if is_version_3(sample) and _holds_both(sample, _READINGS) else "detectors"
    is_datex = re.search(rb"d2LogicalModel|datex2\.eu|[<:]siteMeasurements\b", sample.ascii_start)
    return "readings" if named or is_datex else None


def is_version_3(sample: FileSample) -> bool:
    return b"datex2.eu/schema/3" in sample.ascii_start


def holds_sites(sample: FileSample, *, search: bool) -> bool:
    """Tell whether a file holds a site table, going by its start and name, or with `search` by all of it."""
    if not sample.is_xml:
        return False
    if _starts_with_sites(sample):
        return True
    return is_version_3(sample) and (
        _holds_both(sample, _SITES) if search else _NDW_NAME_FOR_BOTH in sample.name
    )


def require_measurements(sample: FileSample) -> None:
    """Refuse a publication of version 3 that has neither readings nor sites."""
    types = _PUBLICATION_TYPE.findall(sample.ascii_start)
    if types and _SITES not in types and _READINGS not in types and is_version_3(sample):
        raise InputError(
            f"{sample.file.name}: this is a DATEX II {types[0].decode()}, which holds no readings. "
            "Use the feed of measured speeds and flows, of travel times, or of situations."
        )


def cache_key(file: InputFile) -> tuple[float, ...]:
    """Return a value that changes when a local file does, or every few minutes for a remote one."""
    return file_edition(file, _REMOTE_FILE_KEPT_S)


def _holds_situations(sample: FileSample) -> bool:
    types = _PUBLICATION_TYPE.findall(sample.ascii_start)
    if _SITES in types or _READINGS in types:
        return False
    return b"SituationPublication" in types or bool(re.search(rb"[<:]situationRecord\s", sample.ascii_start))


def _starts_with_sites(sample: FileSample) -> bool:
    return bool(re.search(rb"[<:]measurementSiteRecord\s|" + _SITES, sample.ascii_start))


def _holds_both(sample: FileSample, second: bytes) -> bool:
    return _NDW_NAME_FOR_BOTH in sample.name or _mentions(sample.file, cache_key(sample.file), second)


@lru_cache(maxsize=16)
def _mentions(file: InputFile, _edition: tuple[float, ...], word: bytes) -> bool:
    """Search a whole file for a word. A second publication may begin 150 MB after the first."""
    text = b""
    with open_stream(file) as stream:
        while stream and word not in text and (chunk := stream.read(_CHUNK_BYTES)):
            text = text[-len(word) :] + chunk.replace(b"\0", b"")
    return word in text
