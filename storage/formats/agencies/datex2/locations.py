"""Where a DATEX II situation record lies, from whichever of the standard's ways its publisher chose."""

import math
import re
from xml.etree.ElementTree import Element

from sections.network.placing import FALLING, RISING, Location
from sections.network.road_names import BOTH
from sections.network.snapping import Point
from storage.formats.road_events import UnreadableEventError, clean_text, to_number, to_point

_BOTH_TAGS = (
    *("tpegDirection", "tpegDirectionRoad", "alertCDirectionCoded", "alertCAffectedDirection"),
    *("directionRelativeAtPoint", "directionRelativeOnLinearSection"),
)
_COMPASS_TAGS = ("tpegDirection", "directionBoundAtPoint", "directionBoundOnLinearSection")
_COMPASS_TAGS_V3 = ("directionAtPoint", "directionOnLinearSection")
_DIAGONALS_DEG = {"northEastBound": 45, "southEastBound": 135, "southWestBound": 225, "northWestBound": 315}
_POINT_PATHS = (
    (".//from/pointCoordinates", ".//to/pointCoordinates"),
    (".//start/pointCoordinates", ".//intermediate//pointCoordinates", ".//end/pointCoordinates"),
    (".//pointCoordinates",),
    (".//openlrCoordinates",),
    (".//openlrCoordinate",),
    (".//locationForDisplay", ".//coordinatesForDisplay"),
)
"""The ways to give points, the best first."""
_GEOGRAPHIC = re.compile(r"(?i)^$|wgs|etrs89|4326|4258|crs:?84")
_BELGIAN_LAMBERT = "31370"


def location_element(record: Element) -> Element:
    """Return the element that holds a record's own location, and not that of a diversion."""
    found = [*record.findall("locationReference"), *record.findall("groupOfLocations")]
    return found[0] if found else Element("locationReference")


def texts(element: Element, *tags: str) -> list[str]:
    """Return the texts that are not blank of all the elements with these tags, at any depth."""
    return [text for tag in tags for each in element.iter(tag) if (text := clean_text(each.text))]


def read_location(where: Element) -> Location:
    """Read a location. ALERT-C codes are left out, since only a licensed table tells where they are."""
    directions = texts(where, *_COMPASS_TAGS, *_COMPASS_TAGS_V3)
    direction = next(
        (each for each in directions if re.fullmatch("(north|south|east|west)Bound", each)), None
    )
    if {"both", "bothWays"} & {*texts(where, *_BOTH_TAGS), *directions}:
        direction = BOTH
    elif direction is None:
        direction = next(
            (each for each in texts(where, "tpegDirectionRoad") if each in (RISING, FALLING)), None
        )
    # A bearing of exactly 0 is what some publishers write when they have none.
    bearings = [*map(to_number, texts(where, "bearing")), *map(_DIAGONALS_DEG.get, directions)]
    start_km, end_km = _marks_km(where)
    return Location(
        _roads(where), direction, start_km, end_km, _line(where), next(filter(None, bearings), None)
    )


def _roads(where: Element) -> tuple[str, ...]:
    names = texts(where, "roadNumber", "roadName")
    names += [text for each in where.iter("roadName") for text in texts(each, "value")]
    for name in where.iter("name"):
        if "linkName" in texts(name, "tpegOtherPointDescriptorType"):
            names += texts(name, "value")
    return tuple(dict.fromkeys(names))


def _marks_km(where: Element) -> tuple[float | None, float | None]:
    """Return the kilometre marks of both ends. A distance from a marker post is no mark, and is left out."""
    start_km, end_km = (to_number(where.findtext(f".//{end}//kilometerPoint")) for end in ("from", "to"))
    if start_km is None:
        start_km = to_number(where.findtext(".//kilometerPoint"))
    if start_km is not None:
        return start_km, end_km
    marks_km = [
        metres / 1000
        for tag in ("distanceAlongLinearElement", "fromPoint", "toPoint")
        for each in where.iter(tag)
        if each.find("fromReferent") is None
        if (metres := to_number(each.findtext("distanceAlong"))) is not None
    ]
    return (marks_km[0] if marks_km else None), (marks_km[-1] if len(marks_km) > 1 else None)


def _line(where: Element) -> tuple[Point, ...]:
    if line := [point for each in where.iter("gmlLineString") for point in _gml_points(each)]:
        return tuple(line)
    for paths in _POINT_PATHS:
        elements = [each for path in paths for each in where.iterfind(path)]
        if line := [p for e in elements for p in to_point(e.findtext("longitude"), e.findtext("latitude"))]:
            return tuple(line)
    return ()


def _gml_points(line: Element) -> list[Point]:
    system, step = line.get("srsName", "").strip(), 3 if line.get("srsDimension") == "3" else 2
    try:
        numbers = [float(each) for each in (line.findtext("posList") or "").split()]
    except ValueError:
        raise UnreadableEventError("unreadable coordinates", line.findtext("posList")) from None
    pairs = list(zip(numbers[::step], numbers[1::step], strict=False))
    if _BELGIAN_LAMBERT in system:
        return [from_belgian_lambert(x, y) for x, y in pairs if abs(x) < 1e6 and abs(y) < 1e6]
    if not _GEOGRAPHIC.search(system):
        raise UnreadableEventError("coordinates in an unknown system", system)
    if not re.search(r"(?i)crs:?84", system):
        pairs = [(longitude, latitude) for latitude, longitude in pairs]
    return [(x, y) for x, y in pairs if abs(x) <= 180 and abs(y) <= 90]


def from_belgian_lambert(x_m: float, y_m: float) -> Point:
    """Convert Belgian Lambert 72 (EPSG:31370), which Flanders publishes, to WGS 84 within about ten metres."""
    eccentricity, cone, radius_m = 0.08199188998, 0.7716421928, 11_565_915.8129
    east_m, south_m = x_m - 150_000.013, 5_400_088.438 - y_m
    isometric = (math.hypot(east_m, south_m) / radius_m) ** (1 / cone)
    latitude = math.radians(50.5)
    for _ in range(4):
        sine = eccentricity * math.sin(latitude)
        latitude = math.pi / 2 - 2 * math.atan(isometric * ((1 - sine) / (1 + sine)) ** (eccentricity / 2))
    longitude_deg = 4.36748667 + math.degrees(math.atan2(east_m, south_m) / cone)
    # Belgium is small enough for one shift between its datum and WGS 84.
    return longitude_deg + 0.00127, math.degrees(latitude) - 0.00055
