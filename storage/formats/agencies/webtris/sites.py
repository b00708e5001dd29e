"""WebTRIS sites, parsed from the sentence that describes each, with their British National Grid references."""

import cmath
import math
import re
from collections.abc import Iterable
from dataclasses import asdict, dataclass

import polars as pl

from storage.formats.agencies.site_positions import DERIVED_POSITIONS_NOTE, add_positions, parse_direction
from storage.formats.report import ReadReport

_SHORT_NAME = re.compile(r"(?i)\b(?:MIDAS|TMU|TAME) site (?:at )?([^\s;,]*\d[^\s;,]*)")
_ROAD = re.compile(r"\b[AM]\d{1,4}(?:\(M\)|M\b)?")
# Older sites name the roads nearby first, and their own in these words.
_ON_ROAD = re.compile(r"\bon road (\S+(?: [\w-]+)?)")
_GRID = re.compile(r"\b(\d{5,6})(?:\.\d+)?[;:, ]+(\d{4,7})\b")
# The letter of a MIDAS site is A or B on a main carriageway, and J to M on a slip road.
_SLIP = re.compile(
    r"/\d+[J-M]\d?\b|(?i:(?:bound|wise) (?:exit|access|entry)\b|\b(?:slips?|merge|diverge|link road)\b)"
)
_AIRY_M, _AIRY_MINOR_M = 6_377_563.396, 6_356_256.909
_WGS84_E2 = 0.006_694_379_99
_SCALE = 0.999_601_271_7
_ORIGIN_LATITUDE, _ORIGIN_LONGITUDE = math.radians(49), math.radians(-2)
_ORIGIN_EAST_M, _ORIGIN_NORTH_M = 400_000, -100_000


@dataclass(frozen=True)
class Site:
    """A WebTRIS counting site. What its description does not give is None."""

    detector_id: str
    name: str
    road: str | None
    direction: str | None
    latitude: float | None
    longitude: float | None
    is_slip: bool
    is_active: bool = True


def parse_site(description: str, fallback_id: str, place: tuple[float, float] | None = None) -> Site:
    """Parse a site's description.

    The id is the short name that the API's reports use too, such as M4/2295A2 or 9329/1.
    """
    name, _, rest = description.partition("GPS Ref")
    short, own = _SHORT_NAME.search(name), _ON_ROAD.search(name)
    where = f"{own[1]} {name}" if own else name
    road, heading = _ROAD.search(where), re.split("[;,]", rest.strip(" ;,"))[-1]
    words = [heading, *re.findall(r"[\w-]+(?:bound|wise)", where)]
    if place is None and (ends := _GRID.findall(rest)):  # a legacy site is a link, with two ends
        east_m, north_m = (sum(map(int, axis)) / len(ends) for axis in zip(*ends, strict=True))
        place = grid_to_wgs84(east_m, north_m) if east_m < 700_000 and north_m < 1_300_000 else None
    latitude, longitude = place or (None, None)
    return Site(
        short[1] if short else fallback_id,
        name.strip(" ;,"),
        re.sub(r"(?<=\d)M$", "(M)", road[0]) if road else None,
        next(filter(None, map(parse_direction, words)), None),
        latitude,
        longitude,
        is_slip=bool(_SLIP.search(name)) or "Connector" in heading,
    )


def sites_as_detectors(sites: Iterable[Site], report: ReadReport) -> pl.DataFrame | None:
    """Build the plain table of detectors. Of two sites with one id, the active one wins, or else the later."""
    distinct = {site.detector_id: site for site in sorted(sites, key=lambda site: site.is_active)}.values()
    located = [site for site in distinct if site.road and site.direction and site.latitude is not None]
    kept = [site for site in located if not site.is_slip] or located
    if unplaced := len(distinct) - len(located):
        report.note(f"{unplaced:,} sites without a road, a direction or a place were left out.")
    if slips := len(located) - len(kept):
        report.note(f"{slips:,} sites on slip roads were left out.")
    if not kept:
        return None
    report.note(DERIVED_POSITIONS_NOTE)
    return add_positions(
        pl.DataFrame(map(asdict, kept)).drop("is_slip", "is_active").with_row_index("row", 1)
    )


def grid_to_wgs84(east_m: float, north_m: float) -> tuple[float, float]:
    """Convert a British National Grid reference to latitude and longitude in WGS 84, to within a few metres."""
    latitude, longitude = _inverse_projection(east_m, north_m)
    e2 = 1 - (_AIRY_MINOR_M / _AIRY_M) ** 2
    radius = _AIRY_M / math.sqrt(1 - e2 * math.sin(latitude) ** 2)
    x, y = (radius * math.cos(latitude) * part(longitude) for part in (math.cos, math.sin))
    z = radius * (1 - e2) * math.sin(latitude)
    # The Helmert transformation from OSGB36.
    scale = 1 - 20.4894e-6
    rx, ry, rz = (math.radians(seconds / 3600) for seconds in (0.1502, 0.2470, 0.8421))
    x, y, z = (
        446.448 + scale * x - rz * y + ry * z,
        -125.157 + rz * x + scale * y - rx * z,
        542.060 - ry * x + rx * y + scale * z,
    )
    latitude = math.atan2(z, math.hypot(x, y) * (1 - _WGS84_E2))  # exact on the ellipsoid's surface
    return round(math.degrees(latitude), 6), round(math.degrees(math.atan2(y, x)), 6)


def _inverse_projection(east_m: float, north_m: float) -> tuple[float, float]:
    """Invert the transverse Mercator projection by Krüger's series, to the second order."""
    n = (_AIRY_M - _AIRY_MINOR_M) / (_AIRY_M + _AIRY_MINOR_M)
    radius = _SCALE * _AIRY_M / (1 + n) * (1 + n**2 / 4)
    origin = _series(_ORIGIN_LATITUDE, -3 * n / 2, 15 * n**2 / 16).real
    plane = complex(origin + (north_m - _ORIGIN_NORTH_M) / radius, (east_m - _ORIGIN_EAST_M) / radius)
    sphere = _series(plane, 2 * n**2 / 3 - n / 2, -(n**2) / 48)
    conformal = math.asin(math.sin(sphere.real) / math.cosh(sphere.imag))
    return (
        _series(conformal, 2 * n - 2 * n**2 / 3, 7 * n**2 / 3).real,
        _ORIGIN_LONGITUDE + math.atan2(math.sinh(sphere.imag), math.cos(sphere.real)),
    )


def _series(angle: complex, first: float, second: float) -> complex:
    return angle + first * cmath.sin(2 * angle) + second * cmath.sin(4 * angle)
