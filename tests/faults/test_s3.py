"""S3 that refuses an object, keeps doubled slashes or reports a conflict; and late writes of demand to S3."""

import contextvars

import pytest
import s3fs
import xarray

from jobs.ingest.inbox import ingest_inbox
from sections.errors import RoadcastError
from storage import inbox as inbox_storage
from storage import objects as objects_module
from storage.formats import ReadOptions
from storage.inbox import Inbox
from storage.objects import ObjectStore
from tests.s3_proxy import Fault, proxied_s3
from tests.s3_server import s3_bucket, s3_variables  # noqa: F401 (fixtures)
from tests.support.demand import stored_trips
from tests.support.stores import ingest, init, write_input_file
from tests.support.tables import detector, readings, times

CSV = b"time,detector_id,speed_kmh\n2024-05-06 09:00,a,77\n"
_END_LOCKS = """SELECT pg_terminate_backend(pid, 60000) FROM (
                    SELECT DISTINCT pid FROM pg_locks JOIN pg_database d ON d.oid = database
                    WHERE locktype = 'advisory' AND datname = current_database()) holders"""


@pytest.fixture
def bucket(s3_bucket):  # noqa: F811
    return s3_bucket


@pytest.fixture
def proxy(bucket, s3_variables, monkeypatch):  # noqa: F811
    with proxied_s3(s3_variables, monkeypatch) as proxy:
        yield proxy


@pytest.fixture(scope="module")
def store(open_roadcast):
    with open_roadcast() as roadcast:
        ingest(init(roadcast), readings("a", times("2024-05-06 08:00", "2024-05-06 09:00"), speed_kmh=70))
        yield roadcast


def take(store, inbox):
    """Ingest the inbox. Return the names of the files that were stored, and the errors of the others."""
    with store.workspace() as workspace:
        outcomes = ingest_inbox(workspace, inbox, ReadOptions("UTC"))
    stored = [outcome.name.removeprefix(f"{inbox.url}/") for outcome in outcomes if outcome.stored]
    return sorted(stored), [outcome.error for outcome in outcomes if outcome.error]


def places(objects):
    return sorted((key.split("/")[0], key.split("/")[-1]) for key in objects.list_objects(""))


@pytest.mark.parametrize(
    ("fault", "place"),
    [
        (Fault(r"(HEAD|GET) .*/bad\.csv", 403, "AccessDenied"), "bad.csv"),
        (Fault(r" from .*/bad\.csv", 403, "InvalidObjectState"), "bad.csv"),
        (Fault(r" from .*/bad\.csv", 400, "KMS.DisabledException"), "bad.csv"),
        (Fault(r"DELETE .*/in/bad\.csv", 403, "AccessDenied"), "bad.csv"),
        (Fault(r"GET .*/_taking/.*/bad\.csv", 403, "AccessDenied"), "_taking"),
    ],
    ids=["forbidden", "archived", "key disabled", "undeletable", "forbidden once claimed"],
)
def test_a_refused_object_is_named_holds_up_no_other_and_is_taken_once_it_can_be(
    store, proxy, bucket, fault, place
):
    objects, inbox = ObjectStore(f"{bucket}/in"), Inbox(f"{bucket}/in")
    objects.put_in_order([{"bad.csv": CSV}, {"good.csv": CSV}])
    proxy.faults.append(fault)
    stored, (error,) = take(store, inbox)
    assert stored == ["good.csv"]
    assert error.startswith(f"{bucket}/in/{place}")
    assert "bad.csv: cannot be read or moved" in error
    assert places(objects) == sorted([("_done", "good.csv"), (place, "bad.csv")])
    assert take(store, inbox) == ([], [])
    assert store.column("SELECT count(*) FROM ingests WHERE error = %s", error) == [1]
    proxy.faults.clear()
    assert take(store, Inbox(inbox.url)) == (["bad.csv"], [])


def test_copies_do_not_pile_up_where_nothing_may_be_deleted(store, proxy, bucket, monkeypatch):
    monkeypatch.setattr(inbox_storage, "RETRY_REFUSED_S", 0)
    objects, inbox = ObjectStore(f"{bucket}/in"), Inbox(f"{bucket}/in")
    objects.put({"a.csv": CSV, "_done/2020-01-01/1/old.csv": CSV})
    proxy.faults.append(Fault("DELETE ", 403, "AccessDenied"))
    assert [len(take(store, inbox)[1]) for _ in range(3)] == [1, 1, 1]
    assert len(objects.list_objects("_taking")) == 1


@pytest.mark.parametrize(("status", "code"), [(400, "ExpiredToken"), (501, "NotImplemented")])
def test_a_failure_of_the_whole_service_is_not_blamed_on_a_file(store, proxy, bucket, status, code):
    ObjectStore(f"{bucket}/in").put({"a.csv": CSV})
    proxy.faults.append(Fault(" from ", status, code))
    with pytest.raises(RoadcastError, match=f"Cannot write the inbox.*{code}"):
        take(store, Inbox(f"{bucket}/in"))


def test_keys_with_a_doubled_slash_are_taken(store, proxy, bucket):
    objects, keys = ObjectStore(f"{bucket}/in"), ["/a.csv", "north//b.csv", "north///c.csv", "/.hidden"]
    objects.put(dict.fromkeys(keys, CSV))
    assert sorted(objects.list_objects("")) == sorted(keys)
    assert take(store, Inbox(f"{bucket}/in")) == (["a.csv", "north/b.csv", "north/c.csv"], [])
    assert places(objects) == [("", ".hidden"), *(("_done", f"{name}.csv") for name in "abc")]


def test_a_listing_of_several_pages_is_whole(bucket, monkeypatch):
    objects, keys = ObjectStore(bucket), ["a", "b", "c/d", "e", "f/g"]
    objects.put(dict.fromkeys(keys, b"1"))
    real = s3fs.S3FileSystem.call_s3
    monkeypatch.setattr(s3fs.S3FileSystem, "call_s3", lambda *call, **more: real(*call, **more, MaxKeys=2))
    assert sorted(objects.list_objects("")) == keys


def test_a_conflict_is_retried_on_the_same_condition_but_not_for_ever(proxy, bucket, monkeypatch):
    monkeypatch.setattr(objects_module, "_CONFLICT_PAUSES_S", (0, 0))
    objects = ObjectStore(bucket)
    late = objects.prepare_put({"key": b"late"})
    proxy.faults.append(conflict := Fault("PUT ", 409, "ConditionalRequestConflict", times=2))
    objects.prepare_put({"key": b"next"})()
    for conflict.times, cause in ((1, "another process has written"), (3, "ConditionalRequestConflict")):
        with pytest.raises(RoadcastError, match=cause):
            late()
    assert objects.get(["key"]) == [b"next"]


@pytest.mark.parametrize("asked_in", [None, "environment", "profile"])
def test_checksums_are_sent_only_if_the_user_asks(proxy, bucket, monkeypatch, tmp_path, asked_in):
    monkeypatch.delenv("AWS_REQUEST_CHECKSUM_CALCULATION", raising=False)
    if asked_in == "environment":
        monkeypatch.setenv("AWS_REQUEST_CHECKSUM_CALCULATION", "when_supported")
    elif asked_in == "profile":
        (tmp_path / "config").write_text("[default]\nrequest_checksum_calculation = when_supported\n")
        monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    objects = ObjectStore(bucket)
    objects.put({"key": b"1"})
    assert objects.get(["key"]) == [b"1"]
    sent = [line.split()[0] for line, headers in proxy.requests if "checksum" in str(headers.keys()).lower()]
    assert sent == (["PUT"] if asked_in else [])


@pytest.fixture
def overtake(roadcast, bucket, monkeypatch):
    """Return a function that makes the next writer lose its lock to another, just before it writes a key."""
    roadcast.configure(f'store_url = "{bucket}/store"')

    def overtake_at(key, next_writer):
        waiting = [next_writer]

        def pause(objects):
            if waiting and any(key in each for each in objects):
                roadcast.sql(_END_LOCKS)
                contextvars.Context().run(waiting.pop())

        def put(self, objects):
            pause(objects)
            real_put(self, objects)

        def prepare_put(self, objects):
            write = real_prepare_put(self, objects)
            return lambda: (pause(objects), write())

        real_put, real_prepare_put = ObjectStore.put, ObjectStore.prepare_put
        monkeypatch.setattr(ObjectStore, "put", put)
        monkeypatch.setattr(ObjectStore, "prepare_put", prepare_put)

    return overtake_at


@pytest.mark.parametrize("key", ["/parts/", "/trips/c.", "/origin/c.0"])
def test_a_late_write_of_trips_does_not_undo_the_next_writers(roadcast, bucket, overtake, key):
    def load(origin, minute):
        trip = {"started_at": f"2024-05-01 08:{minute}", "origin": origin, "destination": "b"}
        return roadcast("demand", "ingest", write_input_file(roadcast, [trip]), "--timezone", "UTC")

    load("a", 10)
    overtake(key, lambda: load("next", 30))
    assert load("a", 20).status != 0
    assert stored_trips(roadcast)["05-01 08:00", "next", "b"] == 1
    assert "next" in xarray.open_zarr(f"{bucket}/store/demand/2024-05").origin.values
    load("a", 20)
    assert stored_trips(roadcast) == {("05-01 08:00", "a", "b"): 2, ("05-01 08:00", "next", "b"): 1}


def test_a_writer_that_lost_its_lock_before_noting_the_etags_writes_nothing(roadcast, bucket, monkeypatch):
    def load(trips):
        row = {"time": "2024-05-01 08:00", "origin": "a", "destination": "b", "trips": trips}
        return roadcast("demand", "ingest", write_input_file(roadcast, [row]), "--timezone", "UTC")

    def prepare_late(self, objects):
        monkeypatch.setattr(ObjectStore, "prepare_put", real)
        roadcast.sql(_END_LOCKS)
        contextvars.Context().run(load, 3)
        return real(self, objects)

    roadcast.configure(f'store_url = "{bucket}/store"')
    load(1)
    real = ObjectStore.prepare_put
    monkeypatch.setattr(ObjectStore, "prepare_put", prepare_late)
    assert "lost the connection that held its lock" in load(2).err
    assert stored_trips(roadcast) == {("05-01 08:00", "a", "b"): 3}


def test_a_late_write_of_an_estimate_does_not_undo_the_next_writers(roadcast, bucket, overtake):
    def estimate(flow):
        ingest(
            roadcast, readings("ab", times("2024-05-01 08:00", "2024-05-01 10:00"), flow=flow, speed_kmh=100)
        )
        return roadcast("demand", "estimate", "--from", "2024-05-01", "--to", "2024-05-01")

    init(roadcast, "UTC", [detector("a", 0), detector("b", 2)])
    overtake("estimates/2024-05/trips/c.", lambda: estimate(100))
    assert estimate(50).status != 0
    trips = xarray.open_zarr(f"{bucket}/store/estimates/2024-05").trips
    in_sql = roadcast.column("SELECT sum(trips) FROM od_estimates")
    assert in_sql == [pytest.approx(float(trips.sum()), rel=1e-3)]
    # All that the first loop counted, in 24 intervals, came from the first zone.
    assert float(trips.isel(origin=0).sum()) == pytest.approx(24 * 100, rel=0.1)
