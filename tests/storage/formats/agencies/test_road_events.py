"""Reading closures and incidents, before they are placed."""

import gzip
import io
import json
import zipfile

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sections.errors import InputError
from sections.network.placing import Location
from storage.formats import InputFile, ReadOptions, ReadReport, find_files, identify, read_events
from storage.formats.agencies.datex2.locations import from_belgian_lambert
from tests.support.agencies import seconds
from tests.support.converting import converted
from tests.support.road_events import iris_incident, iris_list, record, situations, tags, work_zone, wzdx

CHP = "7,LAHB,240527,05/06/2024 08:01:00,{},{},East LA,,,34.05,-118.18,7,37,44000,10,E,R20.1,10,,{}\n"
PLAIN = "starts_at,ends_at,road,direction,position_km,lanes_closed\n"


@pytest.fixture(scope="module")
def listed(save):
    def listed(content, report=None, timezone="UTC"):
        file = content if isinstance(content, InputFile) else save(content, "events")
        return read_events(identify(file, ReadOptions(timezone)), report or ReadReport())

    return listed


def spans(event):
    return [(period.start_s, period.end_s) for period in event.periods]


def may(*pairs):
    return [tuple(seconds(f"2024-05-{time}Z") for time in pair) for pair in pairs]


def lanes(**statuses):
    return [{"type": kind, "status": each} for kind, its in statuses.items() for each in its.split()]


def managed(kind, **impact):
    return tags(roadOrCarriagewayOrLaneManagementType=kind, impact=tags(**impact))


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({}, "some"),
        ({"vehicle_impact": "all-lanes-closed"}, "all"),
        ({"vehicle_impact": "all-lanes-open-shift-left"}, 0),
        ({"vehicle_impact": "unknown"}, 0),
        ({"lanes": lanes(shoulder="closed", general="closed merge-left open")}, 2),
        ({"lanes": lanes(shoulder="closed", general="open open")}, 0),
        ({"vehicle_impact": "all-lanes-closed", "lanes": lanes(**{"exit-ramp": "closed"})}, 0),
        ({"vehicle_impact": "all-lanes-closed", "core": {"description": "The exit ramp is closed"}}, 0),
        ({"vehicle_impact": "all-lanes-closed", "core": {"event_type": "detour"}}, 0),
    ],
)
def test_lanes_of_a_work_zone(listed, fields, expected):
    (event,) = listed(wzdx(work_zone(**fields))).events
    assert (event.lanes, event.is_unplanned) == (expected, False)


def test_wzdx_version_3_and_a_parent_that_only_spans_its_nights(listed):
    fields = {"road_name": "I-94", "direction": "westbound", "beginning_milepost": 10, "ending_milepost": "5"}
    fields |= {"start_date": "2024-05-06T22:00:00Z", "vehicle_impact": "all-lanes-closed"}
    night = {
        "road_event_id": "n",
        "relationship": {"parents": ["p"]},
        "creation_date": "2024-05-01T00:00:00Z",
    }
    own = [{"road_event_id": "p"}, night, {"road_event_id": "c", "event_status": "cancelled"}]
    features = [{"properties": fields | each} for each in own]
    parent, child, cancelled = listed(json.dumps({"road_event_feed_info": {}, "features": features})).events
    assert (parent.lanes, child.lanes, cancelled.state) == (0, "all", "cancelled")
    assert child.location == Location(("I-94",), "westbound", 16.09344, 8.04672)
    assert child.announced_s == seconds("2024-05-01 00:00Z")


def test_a_bad_event_costs_only_itself_and_still_counts_as_listed(listed):
    report = ReadReport()
    found = listed(wzdx(work_zone(), work_zone("z2", end_date="soon")), report)
    assert (len(found.events), found.unread_ids) == (1, {"z2"})
    assert str(report.rejected["unreadable time"]) == 'row 2 "soon"'


@pytest.mark.parametrize(
    ("body", "where", "expected"),
    [
        (managed("laneClosures"), "", "some"),
        (managed("laneClosures", numberOfLanesRestricted=2), "", 2),
        (managed("laneClosures", numberOfLanesRestricted=0), "", 0),
        (managed("laneClosures", originalNumberOfLanes=3, numberOfOperationalLanes=2), "", 1),
        (managed("laneClosures"), tags(lane="lane1") + tags(lane="lane2") + tags(lane="hardShoulder"), 2),
        (managed("laneClosures", numberOfLanesRestricted=1), tags(lane=tags(laneUsage="hardShoulder")), 0),
        (managed("narrowLanes", numberOfLanesRestricted=2), "", 0),
        (managed("carriagewayClosures"), tags(carriageway=tags(carriageway="mainCarriageway")), "all"),
        (managed("carriagewayClosures"), tags(carriageway=tags(carriageway="exitSlipRoad")), 0),
        (managed("roadClosed") + tags(forVehiclesWithCharacteristicsOf=tags(vehicleType="lorry")), "", 0),
        (managed("overnightClosures"), "", "some"),
    ],
)
def test_lanes_of_a_situation(listed, body, where, expected):
    assert listed(situations(record(body, where=where))).events[0].lanes == expected


def test_only_unplanned_situations_are_incidents_and_each_once(listed):
    def kinds(*records):
        return [(each.is_unplanned, each.lanes) for each in listed(situations(*records)).events]

    blocking = tags(impact=tags(numberOfLanesRestricted=1))
    caused = managed("laneClosures", numberOfLanesRestricted=1) + tags(cause=tags(causeType="accident"))
    assert kinds(record(blocking, "Accident"), record(caused, name="r2")) == [(True, 1), (False, 0)]
    assert kinds(record(caused)) == [(True, 1)]
    assert kinds(record(blocking, "MaintenanceWorks")) == [(False, 1)]
    trailer = tags(vehicleType="constructionOrMaintenanceVehicle")
    assert kinds(record(trailer, "VehicleObstruction")) == [(False, 0)]


def test_recurring_nights_are_in_local_time_and_skip_other_days_and_exceptions(listed):
    nights = tags(
        recurringTimePeriodOfDay=tags(startTimeOfPeriod="22:00:00", endTimeOfPeriod="05:00:00"),
        recurringDayWeekMonthPeriod=tags(applicableDay="monday") + tags(applicableDay="wednesday"),
    )
    pause = tags(startOfPeriod="2024-05-08T00:00:00Z", endOfPeriod="2024-05-09T01:00:00Z")
    validity = tags(overallEndTime="2024-05-13T23:00:00Z", validPeriod=nights, exceptionPeriod=pause)
    (event,) = listed(situations(record(validity=validity)), timezone="Europe/Paris").events
    assert spans(event) == may(("06 20:00", "07 03:00"), ("09 01:00", "09 03:00"), ("13 20:00", "13 23:00"))


@given(*[st.lists(st.tuples(st.integers(0, 17), st.integers(1, 6)), min_size=1, max_size=4)] * 2)
def test_periods_cover_exactly_the_valid_hours_that_are_not_excepted(listed, valid, excepted):
    def written(tag, periods):
        hours = (
            [f"2024-05-06T{hour:02}:00:00Z" for hour in (start, start + length)] for start, length in periods
        )
        return "".join(tags(**{tag: tags(startOfPeriod=start, endOfPeriod=end)}) for start, end in hours)

    def hours(periods):
        return {start + hour for start, length in periods for hour in range(length)}

    validity = written("validPeriod", valid) + written("exceptionPeriod", excepted)
    (event,) = listed(situations(record(validity=validity))).events
    covered = [time_s % 86_400 // 3600 for span in spans(event) for time_s in range(*span, 3600)]
    assert covered == sorted(hours(valid) - hours(excepted))


def test_life_cycle_and_updates_that_are_no_snapshot(listed):
    records = [
        record(tags(management=tags(lifeCycleManagement=tags(**{flag: "true"}))))
        for flag in ("end", "cancel")
    ]
    found = listed(situations(*records, head=tags(updateMethod="singleElementUpdate")))
    assert ([each.state for each in found.events], found.is_complete) == (["ended", "cancelled"], False)


def test_a_situation_lies_at_its_own_line_and_not_at_its_diversion(listed):
    line = '<gmlLineString srsName="WGS 84"><posList>{} 4.5 52.1 4.6</posList></gmlLineString>'
    where = line.format(52) + tags(roadNumber="A4", tpegDirection="bothWays")
    (event,) = listed(situations(record(tags(alternativeRoute=line.format(50)), where=where))).events
    assert event.location == Location(("A4",), "both", line=((4.5, 52), (4.6, 52.1)))


def test_belgian_lambert_agrees_with_proj():
    assert from_belgian_lambert(60_416.36, 167_862.12) == pytest.approx((3.097538, 50.814306), abs=1e-4)


def test_minnesotas_xml_and_json_agree(listed):
    fields = {"name": "1", "event_date": "2024-05-06T03:00:00-05:00", "description": "Incident CRASH"}
    fields |= {
        "road": "I-94",
        "direction": "EB",
        "lane_type": "Mainline",
        "impact": "!!?!.",
        "lon": -93.28,
        "lat": 45,
    }
    (event,) = listed(json.dumps([fields])).events
    assert [event] == listed(iris_list(iris_incident(impact="!!?!."))).events
    assert (event.lanes, event.is_unplanned, event.description) == (2, True, "Crash")
    assert listed(iris_list(iris_incident(lane_code="X"))).events[0].lanes == 0
    assert (listed("[]").events, listed("[]").is_complete) == ([], True)


def test_a_chain_of_edits_is_one_event_from_its_first_start(listed):
    edits = [iris_incident("3", time="08:04", impact=".!!.", replaces="2"), iris_incident(cleared="true")]
    (event,) = listed(iris_list(*edits, iris_incident("2", time="08:02", replaces="1"))).events
    assert (event.event_id, event.replaces, event.lanes, event.state) == ("3", "1", "all", "current")
    assert spans(event) == [(seconds("2024-05-06 08:00Z"), None)]


def test_chp_zip_as_downloaded(save, listed):
    rows = CHP.format("1125-Traffic Hazard", "I10 E, at Soto", 30) + CHP.format("MZP-Assist CT", "", "")
    notes = b"22394095,110011301,05/06/2024 08:20:00,[6] 2 VEHS BLKG #1 LN\n"
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        archive.writestr("all_text_chp_incident_day_2024_05_06.txt.gz", gzip.compress(rows.encode()))
        archive.writestr("all_text_chp_incident_det_day_2024_05_06.txt.gz", gzip.compress(notes))
    (file,) = find_files([save(packed.getvalue(), "all_text_chp_incidents_day_2024_05_06.txt.zip").name])
    hazard, works = listed(file).events
    assert hazard.location == Location(("10",), "E", 16.09344, line=((-118.18, 34.05),))
    assert spans(hazard) == may(("06 15:01", "06 15:31"))
    assert (hazard.description, works.is_unplanned) == ("1125-Traffic Hazard; I10 E, at Soto", False)
    assert listed(notes).events == []


@pytest.mark.parametrize(
    "content",
    [
        wzdx(work_zone(core={"description": "Québec"})),
        iris_list(iris_incident(location="Québec")),
        situations(record(tags(generalPublicComment=tags(value="Québec")))),
    ],
    ids=["wzdx", "mndot", "datex2"],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252", "utf-16"])
def test_text_in_any_usual_encoding(listed, content, encoding):
    assert listed(content.encode(encoding)).events[0].description.endswith("Québec")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (wzdx(work_zone())[:-9], "line 1, column .*the JSON is damaged"),
        ('{"feed_info": {}}', 'no list "features"'),
        ('{"feed_info": ' + "[" * 50_000, "nested too deeply"),
        (wzdx(work_zone(end_date="2024-05-01T00:00:00Z")), "ends before it starts"),
        (situations(record())[:-9], "the XML is damaged"),
        ('<!DOCTYPE a [<!ENTITY b "c">]>' + situations(record()), "entity declaration"),
        ('<!DOCTYPE a [<!ENTITY b "c">]>' + iris_list(), "entity declaration"),
        (situations(record(where='<gmlLineString srsName="EPSG:28992"/>')), "unknown system"),
        (PLAIN + "2024-05-06 10:00,,A1,N,1,left", "unreadable lanes_closed"),
        (PLAIN + "2024-05-06 10:00,14:00,A1,N,1,1", "unreadable time"),
        (PLAIN + "2024-05-06 10:00,2024-05-06 09:00,A1,N,1,1", "does not end after it starts"),
    ],
    ids=range(11),
)
def test_bad_files_name_the_cause(listed, content, cause):
    with pytest.raises(InputError, match=cause):
        listed(content)


@pytest.mark.parametrize(
    ("limit", "cause"), [("EVENTS", "more than 1 closures"), ("JSON_BYTES", "MB of JSON")]
)
def test_limits(listed, monkeypatch, limit, cause):
    monkeypatch.setattr(f"storage.formats.limits.{limit}", 1)
    with pytest.raises(InputError, match=cause):
        listed(wzdx(work_zone(), work_zone("z2")))


ANY_JSON = st.sampled_from(
    [
        None,
        True,
        -1,
        1e999,
        "",
        "x\0",
        "9999-12-31",
        [],
        {},
        [None, [{}, 1]],
        [{"type": []}],
        {"parents": [[]]},
    ]
)
FIELDS = [
    "lanes",
    "relationship",
    "start_date",
    "end_date",
    "beginning_milepost",
    "line",
    "name",
    "core_details",
]


@given(st.dictionaries(st.sampled_from(FIELDS), ANY_JSON, min_size=1))
def test_a_work_zone_with_any_values_is_read_or_rejected_and_spares_the_others(listed, fields):
    report = ReadReport()
    found = listed(wzdx(work_zone("good"), work_zone(**fields)), report)
    assert (found.events[0].event_id, len(found.events) + report.rows_rejected) == ("good", 2)


@pytest.mark.parametrize(
    ("columns", "name", "table"),
    [
        ("starts_at", "a.csv", "closures"),
        ("time,starts_at", "a.csv", "incidents"),
        ("time,starts_at,lanes_closed", "a.csv", "closures"),
        ("time,starts_at", "closures.csv", "closures"),
        ("time,starts_at,ends_at", "incidents.csv", "incidents"),
        ("starts_at,incident_id,duration_min", "a.csv", "incidents"),
    ],
)
def test_closures_are_told_from_incidents(save, columns, name, table):
    assert identify(save(f"road,direction,position_km,{columns}\n", name), ReadOptions()).table == table


def test_plain_table_as_a_spreadsheet_saves_it_converts_to_a_table_that_reads_the_same(save):
    content = (
        PLAIN.replace(",", ";")
        + "06.05.2024 22:00;13.05.2024 05:00;A1;N;1,5;All\n07.05.2024 22:00;;A1;N;2;\n"
    )
    rows, _ = converted(save(content), "--timezone", "Europe/Berlin")
    assert [(row["starts_at"], row["ends_at"], row["position_km"], row["lanes_closed"]) for row in rows] == [
        ("2024-05-06T22:00:00+02:00", "2024-05-13T05:00:00+02:00", "1.5", "all"),
        ("2024-05-07T22:00:00+02:00", "", "2.0", ""),
    ]
    again = "\n".join(",".join(row) for row in [rows[0], *(row.values() for row in rows)])
    assert converted(save(again), "--timezone", "Europe/Berlin")[0] == rows


@pytest.mark.parametrize(
    ("pattern", "events", "closures", "incidents"),
    [
        ("wzdx/modot*", 2, 2, 0),
        ("wzdx/quebec*", 2, 1, 0),
        ("datex2-situations/france*", 8, 4, 0),
        ("datex2-situations/spain*", 9, 1, 0),
        ("flanders/*", 4, 1, 0),
        ("ndw/srti*", 1, 0, 0),
        ("mndot/incident*", 16, 7, 9),
        ("caltrans/all_text*", 906, 0, 906),
    ],
)
def test_recorded_files_give_what_was_counted_in_them(
    listed, real_data, pattern, events, closures, incidents
):
    found = listed(InputFile(str(next((real_data / "feeds" / "samples").glob(pattern))))).events
    counts = len(found), sum(bool(each.lanes) for each in found), sum(each.is_unplanned for each in found)
    assert counts == (events, closures, incidents)
    assert all(each.location.line or each.location.roads for each in found)
