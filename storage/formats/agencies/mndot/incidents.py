"""MnDOT's list of current incidents and roadworks, as XML or as JSON."""

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from sections.errors import InputError
from sections.network.placing import Location
from storage.formats.agencies.format import FileSample
from storage.formats.agencies.mndot.documents import INCIDENTS, parse_stamp, read_elements, root_of
from storage.formats.containers.mixed_text import read_json
from storage.formats.options import ReadOptions
from storage.formats.report import ReadReport
from storage.formats.road_events import (
    MOST_LANES,
    EventList,
    EventTimes,
    Lanes,
    Period,
    RoadEvent,
    UnreadableEventError,
    clean_text,
    collect_events,
    describe,
    to_point,
)

_Fields = Mapping[str, object]
_BLOCKED = "!"


def is_incident_list(sample: FileSample) -> bool:
    """Tell whether a file is a list of incidents. On a quiet night, the one in JSON is empty."""
    if sample.is_xml:
        return root_of(sample.ascii_start.lstrip(b"\xff\xfe")) == INCIDENTS
    text = "".join(sample.lines).strip()
    has_fields = b'"event_date"' in sample.ascii_start and b'"road"' in sample.ascii_start
    return text.startswith("[") and (has_fields or text[1:].strip() == "]")


def read_incidents(sample: FileSample, options: ReadOptions, report: ReadReport) -> EventList:
    """Read the incidents. Of an incident that has been edited, only the newest version is kept."""
    name, published_s = sample.file.name, None
    records: list[_Fields] = []
    if sample.is_xml:
        for tag, attributes in read_elements(sample.file, mend_text=True):
            if tag == "incident":
                records.append(attributes)
            elif tag == INCIDENTS and (stamp := parse_stamp(attributes["time_stamp"])):
                published_s = int(stamp.timestamp())
    elif isinstance(document := read_json(sample.file), list):
        records = [each if isinstance(each, dict) else {} for each in document]
    else:
        raise InputError(f"{name}: is not a list of MnDOT's incidents. Download it again.")
    named = ((clean_text(each.get("name")) or "", each) for each in records)
    found = collect_events(name, named, partial(_parse, EventTimes(name, options.timezone)), report)
    newest = _newest_versions(found.events)
    report.leave_out("replaced by a later version", len(found.events) - len(newest))
    return replace(found, events=newest, published_s=published_s, is_complete=True)


def _parse(times: EventTimes, event_id: str, fields: _Fields) -> RoadEvent:
    def text(*names: str) -> str:
        return next(filter(None, (clean_text(fields.get(name)) for name in names)), "")

    stamp = parse_stamp(text("event_date"))
    period = Period(int(stamp.timestamp()), None) if stamp else times.period(fields.get("event_date"), None)
    kind = re.sub(r"(?i)^incident[ _]", "", text("event_type", "description")).capitalize()
    if not kind:
        raise UnreadableEventError("no event_type", event_id)
    # The code of a mainline lane is empty.
    lane_type = text("lane_type", "lane_code")
    is_mainline = lane_type.lower() in ("", "mainline")
    return RoadEvent(
        event_id,
        Location(
            tuple(filter(None, [text("road")])),
            text("dir", "direction") or None,
            line=to_point(fields.get("lon"), fields.get("lat")),
        ),
        (period,),
        _blocked_lanes(text("impact")) if is_mainline else 0,
        is_unplanned=kind != "Roadwork",
        description=describe(
            kind, text("detail"), text("location"), "" if is_mainline else "off the mainline"
        ),
        state="ended" if str(fields.get("cleared")).lower() in ("true", "t") else "current",
        replaces=text("replaces") or None,
    )


def _blocked_lanes(impact: str) -> Lanes:
    """Count the blocked lanes. `impact` has a character for the left shoulder, each lane, and the right shoulder.

    >>> [_blocked_lanes(impact) for impact in ("!!..", "...!", ".??.", ".!!.")]
    [1, 0, 0, 'all']
    """
    lanes = impact[1:-1]
    blocked = lanes.count(_BLOCKED)
    return "all" if blocked and blocked == len(lanes) else min(blocked, MOST_LANES)


def _newest_versions(events: list[RoadEvent]) -> list[RoadEvent]:
    """Reduce each chain of `replaces` to its last event, which takes the start of the first and replaces it."""
    originals: dict[str, str] = {}
    chains: dict[str | int, RoadEvent] = {}
    for index, event in enumerate(
        sorted(events, key=lambda each: (each.periods[0].start_s, bool(each.replaces)))
    ):
        original = originals.get(event.replaces or "") or event.replaces or event.event_id
        originals[event.event_id] = original
        first = chains.get(original or index, event)
        replaces = None if original == event.event_id else original
        chains[original or index] = replace(event, periods=first.periods, replaces=replaces)
    return list(chains.values())
