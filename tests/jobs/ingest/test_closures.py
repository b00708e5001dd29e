"""Storing closures and incidents from files and feeds, in one store whose readings end at 08:00 on 6 May 2024."""

from datetime import date

import pytest

from storage.database.tables.partitions import expire_history
from tests.support.loopback import Response
from tests.support.road_events import iris_incident, iris_list, work_zone, wzdx
from tests.support.stores import ingest, init
from tests.support.tables import detector, readings, times, write_folder

DETECTORS = [
    detector(f"{direction}{n}", 10 + 0.786 * n, "I-94", direction, latitude=45, longitude=-93.3 + n / 100)
    for direction in "EW"
    for n in range(4)
]
CLOSURE = {"closure_id": "c", "starts_at": "2024-05-06 10:00", "ends_at": "2024-05-06 14:00"}
CLOSURE |= {"road": "I94", "direction": "EB", "position_km": 11, "lanes_closed": 1}
CLOCKS = ", ".join(
    f"to_char({name} AT TIME ZONE 'UTC', 'HH24:MI')"
    for name in ("starts_at", "ends_at", "known_from", "end_known_from")
)


@pytest.fixture(scope="module")
def first_load(open_roadcast, tmp_path_factory):
    """The store, and the closures that came with its readings. Only eastbound has counts."""
    when = times("2024-05-06 06:00", "2024-05-06 08:00")
    rows = readings(["E0", "W0"], when, speed_kmh=90, flow=lambda name, _: 50 if name == "E0" else None)
    closures = [CLOSURE, CLOSURE | {"closure_id": "past", "starts_at": "2024-05-06 07:00"}]
    with open_roadcast() as roadcast:
        folder = write_folder(tmp_path_factory.mktemp("load"), closures=closures, readings=rows)
        init(roadcast, detectors=DETECTORS).ok("ingest", folder)
        yield roadcast, timeline(roadcast)


@pytest.fixture
def store(first_load):
    first_load[0].sql(
        "DELETE FROM internal.closures; DELETE FROM internal.incidents; DELETE FROM internal.feeds"
    )
    return first_load[0]


@pytest.fixture
def poll(store, web):
    """Each call serves a document as a feed, and fetches it."""
    server = web(lambda _: Response(b""))

    def poll(content, *flags, name="city"):
        server.answer = lambda _: Response(content.encode())
        store.configure(f'[feeds.{name}]\nurl = "{server.url}/events"')
        return store.ok("fetch", *flags).out

    return poll


def timeline(store):
    """Return each closure's start and end, and from when each was known."""
    return {row[0]: row[1:] for row in store.sql(f"SELECT closure_id, {CLOCKS} FROM internal.closures")}


def load(store, content):
    (store.home / "events").write_text(content)
    return store.ok("ingest", store.home / "events")


def test_closures_loaded_with_their_readings_are_known_from_their_start_or_the_readings_end(first_load):
    assert first_load[1] == {
        "c": ("10:00", "14:00", "08:00", None),
        "past": ("07:00", "14:00", "07:00", None),
    }


def test_the_report_says_what_fell_on_no_road_and_what_will_change_nothing(store):
    rows = [
        CLOSURE | {"direction": "both", "end_position_km": 12, "lanes_closed": "all"},
        CLOSURE | {"closure_id": "vague", "lanes_closed": ""},
        CLOSURE | {"closure_id": "far", "road": "I-35"},
    ]
    out = ingest(store, rows)
    assert "kept 2 rows of closures, 1 on no road" in out
    assert "The detectors of I-94 W have no counts" in out
    assert "not known for 1 closure (vague)" in out
    assert store.sql(
        "SELECT closure_id, road, direction, position_km, lanes_closed FROM closures ORDER BY 1"
    ) == [
        ("c/E", "I-94", "E", 11, "all"),
        ("c/W", "I-94", "W", 12, "all"),
        ("vague", "I-94", "E", 11, None),
    ]
    ((holds, causes),) = store.sql("SELECT holds, causes FROM ingests ORDER BY ingest_id DESC LIMIT 1")
    assert holds == "closures"
    assert 'on no road: 1 ("far", I-35 EB km 11: the network has no such road)' in causes


def test_updates_change_the_row_and_never_make_it_known_later(store):
    unnamed = CLOSURE | {"closure_id": ""}
    ingest(store, [CLOSURE | {"announced_at": "2024-05-06 05:00"}, unnamed])
    ingest(store, [CLOSURE | {"ends_at": "2024-05-06 16:00"}, unnamed | {"road": "94"}])
    made_id = "20240506T100000Z/I-94/E/11"
    assert timeline(store) == {
        "c": ("10:00", "16:00", "05:00", "08:00"),
        made_id: ("10:00", "14:00", "08:00", None),
    }
    ingest(store, [CLOSURE | {"lanes_closed": 0}])
    assert list(timeline(store)) == [made_id]


def test_plain_incidents_are_respelt_and_those_on_no_road_are_named_but_stored(store):
    crash = {
        "incident_id": "1",
        "time": "2024-05-06 07:00",
        "road": "I94",
        "direction": "EB",
        "position_km": 11,
    }
    out = ingest(store, [crash, crash | {"incident_id": "2", "road": "I-35"}])
    assert 'on no road: 1 ("2", I-35 EB km 11' in out
    assert "shown on the page and named in alerts" in out
    assert store.sql("SELECT road, direction FROM incidents ORDER BY incident_id") == [
        ("I-94", "E"),
        ("I-35", "EB"),
    ]


def test_a_crash_is_edited_and_cleared_and_an_old_file_does_not_reopen_it(store):
    works = iris_incident("w", "ROADWORK")
    first = iris_list(iris_incident(), works)
    edit = {"name": "2", "time": "08:10", "replaces": "1", "impact": ".!!.."}
    load(store, first)
    load(store, iris_list(iris_incident(**edit, cleared="true"), time="08:30"))
    load(store, iris_list(iris_incident(**edit, cleared="true"), time="08:33"))
    assert "later version of 1 event" in load(store, first).out
    assert timeline(store) == {"1": ("08:00", "08:30", "08:00", "08:30"), "w": ("08:00", None, "08:00", None)}
    assert store.column("SELECT lanes_closed FROM closures ORDER BY closure_id") == ["2", "1"]
    assert store.sql("SELECT incident_id, duration_min, position_km FROM incidents") == [
        ("1", 30, pytest.approx(11.572, abs=0.01))
    ]


def test_what_leaves_a_feeds_list_has_ended_or_is_cancelled_unless_it_is_only_unreadable(store, poll):
    ingest(store, [CLOSURE])
    later, elsewhere = work_zone("later", start_date="2024-05-06T13:00:00Z"), work_zone("x", [(-80, 40)])
    assert "It would keep 1 row, 1 on no road." in poll(wzdx(later, elsewhere), "--check")
    poll(wzdx(work_zone("begun"), work_zone("garbled"), later))
    out = poll(
        wzdx(work_zone("garbled", end_date="?"), elsewhere, elsewhere, published="2024-05-06T11:00:00Z")
    )
    assert "Ended 1 closure" in out
    untouched = ("10:00", "14:00", "08:00", None)
    assert timeline(store) == {
        "c": untouched,
        "garbled": untouched,
        "begun": ("10:00", "11:00", "08:00", "11:00"),
    }
    assert store.column("SELECT error FROM feeds") == [None]


def test_two_feeds_may_use_one_id_and_an_empty_list_ends_only_its_own(store, poll):
    poll(iris_list(iris_incident(lon=-93.3)), name="north")
    poll(iris_list(iris_incident(lon=-93.27)), name="south")
    poll(iris_list(time="08:20"), name="south")
    assert store.sql("SELECT incident_id, duration_min FROM incidents ORDER BY 1") == [
        ("1", None),
        ("south/1", 20),
    ]


def test_retention_deletes_only_the_closures_that_have_ended(store):
    old = CLOSURE | {"starts_at": "2024-04-01 10:00", "ends_at": "2024-04-02 10:00"}
    ingest(store, [old, old | {"closure_id": "open", "ends_at": ""}])
    with store.workspace() as workspace, workspace.database.transaction() as connection:
        expire_history(connection, date(2024, 5, 1))
    assert list(timeline(store)) == ["open"]
