"""The Work Zone Data Exchange (WZDx), versions 3 and 4: planned roadworks as GeoJSON."""

import re
from functools import partial
from typing import Any

from sections.errors import InputError
from sections.network.elements import KM_PER_MILE
from sections.network.placing import Location
from sections.network.snapping import Point
from storage.formats.agencies.format import AgencyFormat, FileSample
from storage.formats.containers.mixed_text import read_json
from storage.formats.options import ReadOptions
from storage.formats.report import ReadReport
from storage.formats.road_events import (
    MOST_LANES,
    EventList,
    EventTimes,
    Lanes,
    RoadEvent,
    UnreadableEventError,
    clean_text,
    collect_events,
    describe,
    to_number,
    to_point,
)
from storage.formats.tables.columns import TableName

_Fields = dict[str, Any]
_MARKS = re.compile(rb'"(?:road_event_feed_info|feed_info|core_details|vehicle_impact)"\s*:')
_BESIDE_THE_MAINLINE = re.compile("shoulder|ramp|exit|entrance|sidewalk|bike|parking|median|turn")
_CLOSED = ("closed", "merge-left", "merge-right")
_PARTLY_CLOSED = ("some-lanes-closed", "alternating-one-way", "flagging", "temporary-traffic-signal")
_RAMP = re.compile(r"(?i)\bramps?\b")
_RAMP_CLOSED = re.compile(r"(?i)\bramps? (?:is |are |will be )?clos")
_ROAD_CLOSED = re.compile(r"(?i)\b(?:lanes?|road|freeway|highway) (?:is |are |will be )?clos")


def _recognise(sample: FileSample, named: bool) -> TableName | None:
    is_object = bool(sample.lines) and sample.lines[0].lstrip().startswith("{")
    return "closures" if is_object and (named or _MARKS.search(sample.ascii_start)) else None


def _read_events(sample: FileSample, options: ReadOptions, report: ReadReport) -> EventList:
    name, document = sample.file.name, _object(read_json(sample.file))
    if not isinstance(document.get("features"), list):
        raise InputError(f'{name}: has no list "features", which a WZDx feed needs. Download it again.')
    features = [_flatten(_object(feature)) for feature in document["features"]]
    times = EventTimes(name, options.timezone)
    parse = partial(_parse, times, _projects(features))
    found = collect_events(name, ((each["id"], each) for each in features), parse, report)
    header = _object(document.get("feed_info") or document.get("road_event_feed_info"))
    found.published_s, found.is_complete = times.optional_s(header.get("update_date")), True
    return found


def _flatten(feature: _Fields) -> _Fields:
    """Return a feature's fields side by side, as version 3 has them, with its `id` and `geometry`."""
    fields = _object(feature.get("properties"))
    event_id = clean_text(feature.get("id")) or clean_text(fields.get("road_event_id")) or ""
    return (
        fields | _object(fields.get("core_details")) | {"id": event_id, "geometry": feature.get("geometry")}
    )


def _projects(features: list[_Fields]) -> set[str | None]:
    """Return the ids of the events that only span their children, such as a month of nightly closures."""
    closing = {each["id"] for each in features if _closed_lanes(each)}
    parents: set[str | None] = set()
    for each in features:
        related = _object(each.get("relationship"))
        if each["id"] in closing:
            parents.update(map(clean_text, _list(related.get("parents"))))
        if not closing.isdisjoint(map(clean_text, _list(related.get("children")))):
            parents.add(each["id"])
    return parents


def _parse(times: EventTimes, projects: set[str | None], event_id: str, fields: _Fields) -> RoadEvent:
    if "start_date" not in fields:
        raise UnreadableEventError("no start_date", event_id)
    direction, status = _word(fields.get("direction")), _word(fields.get("event_status"))
    start_mi, end_mi = (to_number(fields.get(f"{end}_milepost")) for end in ("beginning", "ending"))
    if start_mi == end_mi == 0:  # how some feeds say that they have no mileposts
        start_mi = end_mi = None
    location = Location(
        _road_names(fields),
        None if direction in ("", "unknown", "undefined") else direction,
        None if start_mi is None else start_mi * KM_PER_MILE,
        None if end_mi is None else end_mi * KM_PER_MILE,
        _line(_object(fields["geometry"])),
    )
    return RoadEvent(
        event_id,
        location,
        (times.period(fields["start_date"], fields.get("end_date")),),
        0 if event_id in projects else _closed_lanes(fields),
        description=describe(fields.get("description")),
        announced_s=times.optional_s(fields.get("creation_date")),
        state="cancelled" if status.startswith("cancel") else "ended" if status == "completed" else "current",
    )


def _closed_lanes(fields: _Fields) -> Lanes:
    impact = _word(fields.get("vehicle_impact"))
    if _word(fields.get("event_type")) == "detour" or impact.startswith("all-lanes-open") or _is_ramp(fields):
        return 0
    lanes = [_object(lane) for lane in _list(fields.get("lanes"))]
    mainline = [lane for lane in lanes if not _BESIDE_THE_MAINLINE.search(_lane_type(lane))]
    closed = [lane for lane in lanes if _word(lane.get("status") or lane.get("lane_status")) in _CLOSED]
    count = min(sum(not _BESIDE_THE_MAINLINE.search(_lane_type(lane)) for lane in closed), MOST_LANES)
    is_partly_closed = impact.startswith(_PARTLY_CLOSED)
    if closed and not count and (impact != "all-lanes-closed" or not mainline):
        return 0
    if not (count or is_partly_closed or impact == "all-lanes-closed"):
        return 0
    if _word(fields.get("work_zone_type")) == "planned-moving-area":  # closed somewhere in it, at some time
        return "some"
    if impact == "all-lanes-closed" or any(_lane_type(lane) == "all" for lane in closed):
        return "all"
    return count or "some"


def _is_ramp(fields: _Fields) -> bool:
    """Tell whether the words of an event say that it closes a ramp. WZDx has no field for that."""
    if any(map(_RAMP.search, _road_names(fields))):
        return True
    text = describe(fields.get("description")) or ""
    return not fields.get("lanes") and bool(_RAMP_CLOSED.search(text)) and not _ROAD_CLOSED.search(text)


def _road_names(fields: _Fields) -> tuple[str, ...]:
    listed = fields.get("road_names")
    names = [
        *(listed if isinstance(listed, list) else [listed]),
        *map(fields.get, ("road_name", "road_number")),
    ]
    return tuple(filter(None, map(clean_text, names)))


def _line(geometry: _Fields) -> tuple[Point, ...]:
    positions = _list(geometry.get("coordinates"))
    if geometry.get("type") == "Point":
        positions = [positions]
    elif geometry.get("type") == "MultiLineString":
        positions = [position for part in positions for position in _list(part)]
    return tuple(point for each in map(_list, positions) if len(each) > 1 for point in to_point(*each[:2]))


def _lane_type(lane: _Fields) -> str:
    return _word(lane.get("type") or lane.get("lane_type"))


def _word(value: object) -> str:
    return (clean_text(value) or "").lower()


def _object(value: object) -> _Fields:
    return value if isinstance(value, dict) else {}


def _list(value: object) -> list[Any]:
    return value if isinstance(value, list) else []


WZDX = AgencyFormat("wzdx", "WZDx", _recognise, None, read_events=_read_events)
