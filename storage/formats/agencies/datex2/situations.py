"""DATEX II situations, versions 2 and 3: which records close lanes, and which are incidents."""

import re
from collections.abc import Iterator
from dataclasses import replace
from xml.etree.ElementTree import Element

from storage.formats.agencies.datex2.locations import location_element, read_location, texts
from storage.formats.agencies.datex2.validity import has_unknown_days, read_periods
from storage.formats.agencies.datex2.xml_records import RecordParser, parse_amount, text_in
from storage.formats.agencies.format import FileSample
from storage.formats.options import ReadOptions
from storage.formats.report import ReadReport
from storage.formats.road_events import (
    MOST_LANES,
    EventList,
    EventTimes,
    Lanes,
    RoadEvent,
    clean_text,
    collect_events,
    describe,
)

_UPDATE_TAGS = ("updateMethod", "codedExchangeProtocol")
_UNPLANNED_KINDS = re.compile("Accident|Obstruction|NonWeatherRelatedRoadConditions|DisturbanceActivity")
_UNPLANNED_CAUSES = re.compile("(?i)accident|obstruction|incident")
_ROADWORKS_CAUSES = ("roadMaintenance", "constructionWork", "roadworks")
_WORKS_VEHICLES = {"constructionOrMaintenanceVehicle", "Pijlwagen", "Botsabsorber", "Voorwaarschuwing"}
"""NDW lists arrow trailers, crash cushions and warning signs as obstructions, some only by their Dutch names."""
_BESIDE_THE_MAINLINE = re.compile(
    "(?i)slipRoad|connecting|parallel|service|feeder|layBy|cycle|foot|roundabout"
)
_NO_TRAFFIC_LANE = re.compile("(?i)shoulder|emergency|verge|reservation|layBy|escape|setDown|cycle")
_MANAGEMENT = "roadOrCarriagewayOrLaneManagementType"
_CLOSES_ALL = ("roadClosed", "carriagewayClosures", "closedPermanentlyForTheWinter", "overnightClosures")
_CLOSES_LANES = (
    *("laneClosures", "doNotUseSpecifiedLanesOrCarriageways", "intermittentShortTermClosures"),
    *("singleAlternateLineTraffic", "contraflow"),
)


def read_situations(sample: FileSample, options: ReadOptions, report: ReadReport) -> EventList:
    """Read each situation record as an event."""
    reader = _SituationReader(sample, options)
    found = collect_events(sample.file.name, reader.records(), reader.parse, report)
    return replace(found, published_s=reader.published_s, is_complete=reader.is_snapshot)


class _SituationReader:
    """Streams a publication's records. The records of one situation describe the same happening."""

    def __init__(self, sample: FileSample, options: ReadOptions) -> None:
        self._file, self._times = sample.file, EventTimes(sample.file.name, options.timezone)
        self.published_s: int | None = None
        self.is_snapshot = True
        self._is_real, self._has_incident = True, False
        self._closures: set[object] = set()

    def records(self) -> Iterator[tuple[str, Element]]:
        parser = RecordParser(self._file, ["situation", "publicationTime", *_UPDATE_TAGS])
        for element in parser.items(mend_text=True):
            if element.tag == "publicationTime":
                self.published_s = self._times.optional_s(element.text)
            elif element.tag in _UPDATE_TAGS:
                self.is_snapshot &= (element.text or "").strip().startswith("snapshot")
            else:
                records = element.findall("situationRecord")
                self._is_real = text_in(element, "headerInformation/informationStatus") in ("", "real")
                self._has_incident, self._closures = any(map(_is_incident, records)), set()
                yield from ((clean_text(record.get("id")) or "", record) for record in records)

    def parse(self, event_id: str, record: Element) -> RoadEvent:
        where = location_element(record)
        lanes = _closed_lanes(record, where) if self._is_real else 0
        is_unplanned = self._is_real and _is_incident(record)
        is_caused = self._is_real and bool(_UNPLANNED_CAUSES.search(text_in(record, "cause/causeType")))
        if is_caused and not self._has_incident:  # some publish only the measures that a crash has caused
            is_unplanned = self._has_incident = True
        location, periods = read_location(where), read_periods(record, self._times, self.published_s)
        management = record.findall(".//lifeCycleManagement/*")
        flags = {each.tag for each in management if (each.text or "").strip() == "true"}
        is_over = "end" in flags or text_in(record, "validity/validityStatus") == "suspended"
        if not (flags or is_over):
            is_repeated = (lanes, location, periods) in self._closures
            self._closures.add((lanes, location, periods))
            lanes = 0 if is_repeated else lanes
        end_known_s = None
        if (self._has_incident or is_over) and periods and (end_s := periods[-1].end_s):
            end_known_s = min(
                self._times.optional_s(record.findtext("situationRecordVersionTime")) or end_s, end_s
            )
        return RoadEvent(
            event_id,
            location,
            periods,
            lanes,
            is_unplanned,
            _description(record),
            self._times.optional_s(record.findtext("situationRecordCreationTime")),
            end_known_s,
            "cancelled" if "cancel" in flags else "ended" if is_over else "current",
        )


def _kind(record: Element) -> str:
    return record.get("type", "").rpartition(":")[2]


def _is_incident(record: Element) -> bool:
    """Tell whether a record is of an unplanned event. The vehicles and barriers of roadworks are not."""
    if not _UNPLANNED_KINDS.search(kind := _kind(record)):
        return False
    is_works = text_in(record, "cause/causeType") in _ROADWORKS_CAUSES
    return kind == "Accident" or (
        not is_works and _WORKS_VEHICLES.isdisjoint(texts(record, "vehicleType", "value"))
    )


def _closed_lanes(record: Element, where: Element) -> Lanes:
    carriageways = texts(where, "carriageway")
    if carriageways and all(map(_BESIDE_THE_MAINLINE.search, carriageways)):
        return 0
    vehicles = record.findall("forVehiclesWithCharacteristicsOf/*")
    if any((each.text or "").strip() != "anyVehicle" for each in vehicles):
        return 0
    lanes = _stated_lanes(record, where)
    is_at_unknown_hours = (
        text_in(record, _MANAGEMENT) == "overnightClosures" and record.find("validity//validPeriod") is None
    )
    is_at_times = text_in(record, _MANAGEMENT) == "intermittentShortTermClosures" or has_unknown_days(record)
    return "some" if lanes and (is_at_unknown_hours or is_at_times) else lanes


def _stated_lanes(record: Element, where: Element) -> Lanes:
    management, constriction = (
        text_in(record, _MANAGEMENT),
        " ".join(texts(record, "trafficConstrictionType")),
    )
    if management and management not in (*_CLOSES_ALL, *_CLOSES_LANES, "other"):
        return 0  # narrowed or shifted lanes count as restricted too, but stay open
    named = {*texts(where, "lane", "laneUsage"), *(f"lane{number}" for number in _lane_numbers(where))}
    traffic_lanes = {lane for lane in named if not _NO_TRAFFIC_LANE.search(lane)}
    if named and not traffic_lanes:
        return 0
    restricted, operational = (
        parse_amount(record.findtext(f"impact/{tag}"))
        for tag in ("numberOfLanesRestricted", "numberOfOperationalLanes")
    )
    if management in _CLOSES_ALL or operational == 0 or constriction in ("roadBlocked", "carriagewayBlocked"):
        return "all"
    original = parse_amount(record.findtext(".//originalNumberOfLanes"))
    if restricted is None and original and operational:
        restricted = max(original - operational, 0)
    if restricted is not None:
        return "all" if original and restricted >= original else min(int(restricted), MOST_LANES)
    if management not in _CLOSES_LANES and constriction != "lanesBlocked":
        return 0
    if "allLanesCompleteCarriageway" in traffic_lanes:
        return "some" if management in ("singleAlternateLineTraffic", "contraflow") else "all"
    return min(len(traffic_lanes), MOST_LANES) or "some"


def _lane_numbers(where: Element) -> list[str]:
    """Return the numbers of the lanes that version 3 gives by number alone."""
    lanes = (lane for lane in where.iter("lane") if lane.find("laneUsage") is None)
    return [number for lane in lanes for number in texts(lane, "laneNumber")]


def _description(record: Element) -> str | None:
    """Return the public comments, after the record's kind and cause in words."""
    kinds = [text for each in record if each.tag.endswith("Type") and (text := clean_text(each.text))]
    kinds = [each for each in kinds if each != "other"][:1]
    if not kinds or _kind(record) == "Accident":
        kinds.insert(0, _kind(record))
    words = [
        re.sub("(?<=[a-z])(?=[A-Z])", " ", each).capitalize() for each in kinds + texts(record, "causeType")
    ]
    comments = (
        comment.findtext(".//value")
        for comment in record.iterfind("generalPublicComment")
        if text_in(comment, "commentType") not in ("internalNote", "locationDescriptor")
    )
    return describe(*(each for each in words if each != "Other"), *comments)
