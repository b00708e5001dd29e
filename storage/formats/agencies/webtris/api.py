"""The JSON of the WebTRIS API: pages of daily reports, and the list of sites."""

import codecs
import json
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import polars as pl

from sections.errors import InputError
from storage.formats.agencies.positional_table import compact_heading
from storage.formats.agencies.webtris.sites import Site, parse_site
from storage.formats.containers.streams import open_stream
from storage.formats.files import InputFile

HEADINGS = ["sitename", "reportdate", "timeperiodending", "avgmph", "totalvolume"]
_CHUNK_BYTES, _ROWS_AT_ONCE = 1 << 20, 20_000
_FLAT_OBJECT = re.compile(r"\{[^{}]*\}")


def report_rows(file: InputFile) -> Iterator[pl.DataFrame]:
    """Stream a JSON report as `row` and the fields of `HEADINGS`, named by number."""
    rows = ([each.get(name) for name in HEADINGS] for each in _objects(file) if "reportdate" in each)
    schema, first = {str(index): pl.String for index in range(len(HEADINGS))}, 1
    while batch := list(islice(rows, _ROWS_AT_ONCE)):
        yield pl.DataFrame(batch, schema=schema, orient="row").with_row_index("row", first)
        first += len(batch)


def listed_sites(file: InputFile) -> Iterator[Site]:
    """Yield the sites of the API's list of sites."""
    for each in _objects(file):
        # Which of the two holds the sentence, and which the short name, has changed over time.
        short, sentence = sorted((each.get("name", ""), each.get("description", "")), key=len)
        try:
            place = float(each["latitude"]), float(each["longitude"])
        except (KeyError, ValueError):
            place = 0, 0
        in_britain = 49 < place[0] < 61 and -9 < place[1] < 3
        # Retired sites share the short name "NO TRADS ID", by which no report can be matched to one.
        if sentence and short != "NO TRADS ID":
            site = parse_site(sentence, short or each.get("id", sentence), place if in_britain else None)
            yield replace(site, is_active=each.get("status") != "Inactive")


def _objects(file: InputFile) -> Iterator[dict[str, str]]:
    """Yield the innermost JSON objects one at a time, so that pages that were joined in any way can be read too."""
    cure, rest, depth = "Download it again.", "", 0
    names: dict[str, str] = {}
    for chunk in _text(file):
        depth += chunk.count("{") - chunk.count("}")
        rest += chunk
        for found in _FLAT_OBJECT.findall(rest):
            try:
                pairs = json.loads(found)
            except (ValueError, RecursionError):
                raise InputError(f"{file.name}, at {found[:40]!r}: damaged JSON. {cure}") from None
            if pairs.keys() != names.keys():
                names = {key: compact_heading(key) for key in pairs}
            yield {
                names[key]: str(value).encode(errors="replace").decode()
                for key, value in pairs.items()
                if value is not None
            }
        rest = rest[rest.rfind("}") + 1 :]
        if len(rest) > _CHUNK_BYTES:
            raise InputError(f"{file.name}: a JSON object is longer than 1 MB, so not of WebTRIS. {cure}")
    if depth:
        raise InputError(f"{file.name}: the JSON is damaged or cut short. {cure}")


def _text(file: InputFile) -> Iterator[str]:
    with open_stream(file) as stream:
        chunk = stream.read(_CHUNK_BYTES) if stream else b""
        decoder = codecs.getincrementaldecoder(json.detect_encoding(chunk))("replace")
        while stream and chunk:
            yield decoder.decode(chunk)
            chunk = stream.read(_CHUNK_BYTES)
