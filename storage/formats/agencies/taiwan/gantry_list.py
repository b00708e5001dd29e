"""Reading ETag.xml, the Freeway Bureau's list of its gantries with their coordinates."""

import re
from typing import NamedTuple

from storage.formats.agencies.datex2.xml_records import parse_amount, read_records, text_in
from storage.formats.agencies.format import FileSample
from storage.formats.agencies.taiwan.products import GANTRY
from storage.formats.files import InputFile


class ListedGantry(NamedTuple):
    """Where a gantry is, and the interchanges before and after it. What the list does not give is None or ""."""

    latitude: float | None
    longitude: float | None
    section_start: str
    section_end: str


def is_gantry_list(sample: FileSample) -> bool:
    return sample.is_xml and re.search(rb"[<:]ETagList[\s>]", sample.ascii_start) is not None


def read_gantry_list(file: InputFile) -> dict[str, ListedGantry]:
    """Return the listed gantries by id. Coordinates that are not in Taiwan are dropped."""
    gantries = {}
    for record in read_records(file, ["ETag"]):
        if re.fullmatch(GANTRY, name := text_in(record, "ETagGantryID")):
            latitude, longitude = (
                parse_amount(text_in(record, tag)) for tag in ("PositionLat", "PositionLon")
            )
            if not (latitude and longitude and 21 < latitude < 27 and 118 < longitude < 123):
                latitude = longitude = None
            start, end = text_in(record, "RoadSection/Start"), text_in(record, "RoadSection/End")
            gantries[name] = ListedGantry(latitude, longitude, start, end)
    return gantries
