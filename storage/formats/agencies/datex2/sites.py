"""DATEX II site tables: what each index of a site measures, and where the site is."""

import re
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import polars as pl

from storage.formats.agencies.datex2.xml_records import parse_amount, read_records, text_in
from storage.formats.agencies.site_positions import (
    COMPASS_POINTS,
    DERIVED_POSITIONS_NOTE,
    add_positions,
    parse_direction,
)
from storage.formats.files import InputFile
from storage.formats.report import ReadReport

MEASURES = {
    "trafficFlow": "flow",
    "trafficSpeed": "speed_kmh",
    "travelTimeInformation": "travel_time_s",
    "trafficConcentration": "occupancy_pct",
}
_V3_SITE_TAG = "measurementSite"
_SITE_TAGS = ("measurementSiteRecord", _V3_SITE_TAG)
_ZONES = {
    **{"nl": "Amsterdam", "be": "Brussels", "lu": "Luxembourg"},
    **{"de": "Berlin", "fr": "Paris", "ch": "Zurich"},
    **{"at": "Vienna", "it": "Rome", "es": "Madrid", "pt": "Lisbon", "gb": "London", "ie": "Dublin"},
    **{"dk": "Copenhagen", "no": "Oslo", "se": "Stockholm", "fi": "Helsinki", "pl": "Warsaw", "cz": "Prague"},
}
# Dutch sites are named for their hectometre post. Re (right) runs toward higher posts, and Li against them.
_POST = re.compile(
    r"(?i)(?<![a-z])([AN]\d{1,3})(?:-\d+)?[\s_]+(?:hmp|km)[\s_]*(\d{1,3}(?:[.,]\d+)?)[\s_]+(Re|Li)(?![a-z])"
)
_MOTORWAY_POST = re.compile(r"(?<!\d)(\d{3})\d(hr[lr]|vw[a-z])(\d{4})r")
_ROAD = re.compile(r"(?<![A-Za-z0-9])[ABEMNRS]\d{1,4}(?!\d)")
_SCHEMA = pl.Schema(
    dict.fromkeys(("detector_id", "kind", "name", "road", "direction", "timezone"), pl.String)
    | dict.fromkeys(("position_km", "length_km", "lanes", "latitude", "longitude"), pl.Float64)
)


class Channel(NamedTuple):
    """What one index of a site measures."""

    measure: str | None
    lane: str
    split_by: str
    """The criteria that define the channel's class of vehicles. Empty if it counts all vehicles."""
    period_s: float | None


Channels = dict[str, Channel]
"""A site's channels, by index."""


def read_channels(file: InputFile) -> Iterator[tuple[str, str, Channels]]:
    """Yield each site's id, version and channels."""
    for record in read_records(file, _SITE_TAGS):
        indexed = record.findall("measurementSpecificCharacteristics")
        yield (
            record.get("id", ""),
            record.get("version", ""),
            {e.get("index", ""): _channel(e) for e in indexed},
        )


def _channel(element: Element) -> Channel:
    limits = element.findall(".//specificVehicleCharacteristics/*")
    split_by = {limit.tag for limit in limits if (limit.text or "").strip() != "anyVehicle"}
    return _intern(
        Channel(
            MEASURES.get(text_in(element, ".//specificMeasurementValueType")),
            text_in(element, ".//specificLane") or text_in(element, ".//specificLane/laneUsage"),
            " ".join(sorted(split_by)),
            parse_amount(element.findtext(".//period")) or None,
        )
    )


@lru_cache(maxsize=4096)
def _intern(channel: Channel) -> Channel:
    """Return one shared copy of equal channels. A country's table has a million channels, of a few hundred kinds."""
    return channel


def read_detectors(files: Iterable[InputFile], report: ReadReport) -> pl.DataFrame | None:
    """Build the plain table of detectors from site tables, or return None if no site is usable."""
    found: dict[str, dict[str, Any]] = {}
    zone = None
    for file in files:
        for record in read_records(file, [*_SITE_TAGS, "country"]):
            if record.tag == "country":
                zone = _ZONES.get(text_in(record, ".").lower(), zone)
            elif site := record.get("id"):
                found[site] = found.get(site, {}) | {
                    k: v for k, v in _parse_site(record).items() if v is not None
                }
    if not found:
        return None
    sites = pl.DataFrame(list(found.values()), schema=_SCHEMA).with_row_index("row", 1)
    sites = sites.with_columns(timezone=pl.lit(zone and f"Europe/{zone}", pl.String))
    sites = sites.filter((pl.col("kind") == "loop") | pl.col("length_km").is_not_null())
    table = _place_on_roads(sites, report)
    if left_out := len(found) - table.height:
        report.note(f"{left_out:,} sites on slip roads, or without a road, place or length, were left out.")
    return table if table.height else None


def _place_on_roads(sites: pl.DataFrame, report: ReadReport) -> pl.DataFrame:
    posted = sites.drop_nulls("position_km").with_columns(ascending=pl.col("direction") == "Re")
    # Derived positions have their own origin, so they cannot share a road with posts.
    others = sites.drop_nulls(["road", "direction", "latitude", "longitude"]).join(posted, "road", how="anti")
    if others.height:
        report.note(DERIVED_POSITIONS_NOTE)
        # The compass direction of one carriageway changes with its bends.
        direction = pl.col("direction").mode().sort().first().over("road", "ascending")
        return pl.concat([posted, add_positions(others).with_columns(direction)])
    if posted.height:
        return posted
    report.note(
        "No site tells its road and direction, so each stands alone. A detectors table can join them."
    )
    return sites.with_columns(
        pl.col("direction").fill_null("unknown"), road="detector_id", position_km=0.0, ascending=True
    )


def _parse_site(record: Element) -> dict[str, Any]:
    site, name = record.get("id", ""), text_in(record, "measurementSiteName//value")
    location = _parse_location(record, f"{name} {site}")
    if not location and record.tag == _V3_SITE_TAG:
        return {"detector_id": site}  # a slip road, which is left out even where sites stand alone
    types = {(each.text or "").strip() for each in record.iter("specificMeasurementValueType")}
    is_probe = "travelTimeInformation" in types
    length_m = sum(parse_amount(each.text) or 0 for each in record.iter("lengthAffected"))
    return {
        "detector_id": site,
        "kind": "probe" if is_probe else "loop",
        "name": name or None,
        "length_km": length_m / 1000 if is_probe and length_m else None,
        "lanes": parse_amount(record.findtext("measurementSiteNumberOfLanes")),
        **_coordinates(record),
        **location,
    }


def _coordinates(record: Element) -> dict[str, float]:
    for point in (*record.iter("locationForDisplay"), *record.iterfind(".//latitude/..")):
        try:
            latitude, longitude = float(text_in(point, "latitude")), float(text_in(point, "longitude"))
        except ValueError:
            continue
        if abs(latitude) <= 90 and abs(longitude) <= 180 and (latitude or longitude):
            return {"latitude": latitude, "longitude": longitude}
    return {}


def _parse_location(record: Element, names: str) -> dict[str, Any]:
    if "SlipRoad" in (text_in(record, ".//carriageway") or text_in(record, ".//carriageway/carriageway")):
        return {}
    if post := _POST.search(names):
        position_km = float(post[2].replace(",", "."))
        return {"road": post[1].upper(), "direction": post[3].title(), "position_km": position_km}
    if post := _MOTORWAY_POST.search(names):
        side = {"hrr": "Re", "hrl": "Li"}.get(post[2])  # the others are slip and link roads
        road = f"{'A' if int(post[1]) < 100 else 'N'}{int(post[1])}"
        return {"road": road, "direction": side, "position_km": int(post[3]) / 10} if side else {}
    named, bearing = _ROAD.search(names), parse_amount(record.findtext(".//openlrBearing"))
    sides = [text_in(record, path) for path in ("measurementSide", ".//directionBound", ".//tpegDirection")]
    sides.append("" if bearing is None else COMPASS_POINTS[round(bearing / 45) % 8])
    return {
        "road": text_in(record, ".//roadNumber") or (named[0] if named else None),
        "direction": next(filter(None, map(parse_direction, sides)), None),
    }
