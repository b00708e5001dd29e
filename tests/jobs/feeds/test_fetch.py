"""A user's own feeds, through `fetch` and `serve`."""

import io
import json
import re
import threading
import time
import zipfile

import pytest

from roadcast import Store
from tests.faults.processes import Process
from tests.support.agencies import MovedClock, seconds
from tests.support.following import at, run_until, stored
from tests.support.loopback import NOT_FOUND, Response, static_file
from tests.support.serving import running_site
from tests.support.stores import init

NOON = seconds("2024-05-06 12:00Z")
SECRET = "tok-5f3a9c1d77"


def table(time_s, speed=85):
    return f"time,detector_id,speed_kmh,step_min\n{at(time_s):%Y-%m-%d %H:%M},a,{speed},5\n".encode()


def mark_s():
    return int(time.time()) // 300 * 300 - 300


@pytest.fixture
def store(roadcast, only_loopback, monkeypatch):
    monkeypatch.setenv("CITY_TOKEN", SECRET)
    return init(roadcast)


def configure(roadcast, *lines, **urls):
    tables = [f'[feeds.{name}]\nurl = "{url}"\n' + "\n".join(lines) for name, url in urls.items()]
    roadcast.configure('method = "persistence"\n' + "\n".join(tables))


def test_fetch_stores_what_is_new_with_the_feeds_flags_and_nothing_twice(store, web):
    content = f"Zeit;Stelle;V\n{at(now_s := mark_s()):%Y-%m-%d %H:%M};a;50\n".encode()
    server = web(lambda request: static_file(request, content))
    flags = ['columns = "time=Zeit,detector_id=Stelle,speed=V"', 'speed_unit = "mph"', "step = 5"]
    configure(
        store, *flags, 'headers = { Authorization = "Bearer ${CITY_TOKEN}" }', city=f"{server.url}/now.csv"
    )
    assert "kept 1 row of readings" in store.ok("fetch").out
    assert store.ok("fetch", "city").out == "Feed city: nothing new\n"
    assert stored(store, "speed_kmh") == {(now_s, "a"): 80.47}
    assert server.requests[1].headers["If-None-Match"]
    assert server.requests[1].headers["Authorization"] == f"Bearer {SECRET}"
    assert store.sql("SELECT name, data_until, error, last_success_at IS NULL FROM feeds") == [
        ("city", at(now_s + 300), None, False)
    ]
    store.ok("undo")
    server.answer = lambda _: Response(content)
    store.ok("fetch")
    assert store.column("SELECT count(*) FROM ingests") == [1]


def test_a_failing_feed_costs_only_itself_and_is_named_everywhere_without_its_secret(store, web):
    good = web(lambda _: Response(table(mark_s())))
    bad = web(lambda request: Response(f'{{"error": "no access for {request.path}"}}\n'.encode()))
    configure(store, good=good.url, bad=bad.url + "/now.csv?key=${CITY_TOKEN}")
    result = store("fetch")
    assert (result.status, len(stored(store, "speed_kmh"))) == (1, 1)
    assert "Feed bad failed" in result.err
    assert store.sql("SELECT name, error IS NULL FROM feeds ORDER BY 1") == [("bad", False), ("good", True)]
    status = store("status").out
    assert "Feed bad is failing (last success: never)" in status
    with running_site(store) as site:
        metrics, feeds = site.fetch("metrics")[1].decode(), site.api("feeds")["feeds"]
        assert feeds == site.api("status")["feeds"]
    table_of_feeds = Store(store.home, database_url=store.database_url).feeds()
    assert [feed["name"] for feed in feeds] == list(table_of_feeds["name"]) == ["bad", "good"]
    assert 'roadcast_feed_failing{feed="bad"} 1.0' in metrics
    assert 'roadcast_feed_failing{feed="good"} 0.0' in metrics
    rows = store.sql("SELECT f::text FROM internal.feeds f UNION ALL SELECT i::text FROM internal.ingests i")
    files = [path.read_text() for path in (store.home / "feeds").rglob("*") if path.is_file()]
    assert SECRET not in str([result, status, feeds, rows, files, store("fetch", "--check")])
    bad.answer = good.answer
    store.ok("fetch")
    assert store.column("SELECT count(error) FROM feeds") == [0]
    configure(store, good=good.url)
    store.ok("fetch")
    assert store.column("SELECT name FROM feeds") == ["good"]


def test_fetch_obeys_retry_after_from_one_run_to_the_next(store, web):
    server = web(lambda _: Response(status=503, headers={"Retry-After": "600"}))
    configure(store, city=server.url)
    assert [store("fetch").status for _ in range(2)] == [1, 1]
    assert len(server.requests) == 1


def test_a_refused_file_is_fetched_again_once_the_settings_are_mended(store, web):
    server = web(lambda request: static_file(request, table(mark_s()).replace(b"speed_kmh", b"speed")))
    configure(store, city=server.url)
    assert "no unit" in store("fetch").err
    configure(store, 'speed_unit = "kmh"', city=server.url)
    store.ok("fetch")
    assert list(stored(store, "speed_kmh").values()) == [85]


def test_a_zip_archive_is_stored_file_by_file(store, web):
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for number in (1, 2):
            archive.writestr(f"{number}.csv", table(mark_s() - 300 * number))
    configure(store, city=web(lambda _: Response(packed.getvalue())).url + "/latest.zip")
    store.ok("fetch")
    assert len(stored(store, "speed_kmh")) == 2


def test_check_tells_what_came_and_how_it_was_read_and_stores_nothing(store, web):
    content = table(NOON) + b"2024-05-06 12:00,zz,70,5\n"
    server = web(lambda _: Response(content, headers={"Content-Type": "text/csv"}))
    configure(store, city=server.url)
    out = store.ok("fetch", "--check").out
    for part in (f"{len(content)} bytes of text/csv", "Read as readings", "2024-05-06 12:00:00 UTC", '"zz"'):
        assert part in out
    assert "It would keep 1 row, 1 rejected." in out
    server.answer = lambda _: Response(b"Zeit;Stelle;V\n06.05.2024 12:00;a;85\n")
    result = store("fetch", "--check")
    assert (result.status, "Zeit;Stelle;V" in result.out, "--columns" in result.err) == (1, True, True)
    assert store.sql("SELECT (SELECT count(*) FROM ingests), (SELECT count(*) FROM feeds)") == [(0, 0)]


@pytest.mark.parametrize(
    ("toml", "message"),
    [
        ("", "There are no feeds"),
        ('[feeds]\nurl = "http://127.0.0.1"', "needs a table of its own"),
        ("[feeds.city]\nevery_s = 5", "feeds.city.url"),
        ('[feeds.city]\nurl = "file:///readings.csv"', "must start with http"),
        ('[feeds.city]\nurl = "http://127.0.0.1/{date}"', "must hold a time"),
        ('[feeds.city]\nurl = "http://127.0.0.1"\nevery = 5', "Did you mean feeds.city.every_s?"),
        ('[feeds.city]\nurl = "http://127.0.0.1"\nevery_s = 0', "every_s must be from 1"),
        (
            '[feeds.city]\nurl = "http://127.0.0.1"\nformat = "datex"',
            'feeds.city.format: there is no "datex"',
        ),
        ('[feeds."../up"]\nurl = "http://127.0.0.1"', "a feed's name"),
    ],
)
def test_a_mistake_in_the_settings_is_named(roadcast, only_loopback, toml, message):
    roadcast.configure(toml)
    assert message in roadcast.refused("fetch")


def test_after_downtime_the_files_that_were_missed_are_fetched(store, web):
    clock = MovedClock(NOON)

    def answer(request):
        time_s = seconds(request.path[1:] + "Z")
        return Response(table(time_s, 50 + time_s // 900 % 40)) if time_s + 1000 <= clock.at_s else NOT_FOUND

    configure(store, "every_s = 900", city=web(answer).url + "/{time:%Y%m%dT%H%M}")
    run_until(store, clock, NOON + 120, "serve")
    clock.at_s = NOON + 3 * 3600 + 120
    run_until(store, clock, clock.at_s + 120, "serve")
    times_s = range(NOON - 3600, NOON + 3 * 3600, 900)
    assert stored(store, "speed_kmh") == {(time_s, "a"): 50 + time_s // 900 % 40 for time_s in times_s}
    assert store.column("SELECT count(*) FROM ingests") == [len(times_s)]


def test_a_feed_that_keeps_sending_the_same_file_is_stale_until_it_moves_on(store, web):
    clock, server = MovedClock(NOON), web(lambda request: static_file(request, table(NOON - 900)))
    configure(store, city=server.url)
    run_until(store, clock, NOON + 240, "serve")
    assert store.column("SELECT error FROM feeds") == [None]
    run_until(store, clock, NOON + 420, "serve")
    assert "stale, with no reading after 2024-05-06 11:50" in store.column("SELECT error FROM feeds")[0]
    server.answer = lambda _: Response(table(NOON))
    run_until(store, clock, NOON + 540, "serve")
    assert store.column("SELECT error FROM feeds") == [None]


def test_serve_forecasts_from_one_feed_while_another_hangs_and_keeps_files_while_the_store_is_away(
    store, web
):
    released, now_s = threading.Event(), mark_s()
    hanging = web(lambda _: released.wait(60) and NOT_FOUND)
    good = web(lambda _: Response(table(now_s - 300)))
    configure(store, "every_s = 1", good=good.url, hanging=hanging.url)
    patches = {
        "storage.feeds.client.SILENCE_S": 3,
        "jobs.feeds.follower._RETRY_S": 0.2,
        "jobs.serve._RETRY_S": 0.2,
    }
    logs = {"ROADCAST_LOG_FORMAT": "json"}
    server = Process(*store.flags, "serve", "--port", "0", patches=patches, environment=logs)
    try:
        server.wait_for_output('"status": "complete"')
        assert "Another Roadcast process is polling" in store("fetch", "good").err
        server.until(
            lambda: store.sql("SELECT 1 FROM feeds WHERE name = 'hanging' AND error LIKE '%silent%'")
        )
        with store.workspace() as workspace, workspace.database.lock("writing"):
            for speed in (61, 62):
                good.answer, count = lambda _, speed=speed: Response(table(now_s, speed)), len(good.requests)
                server.until(lambda count=count: len(good.requests) > count + 1)
        server.until(lambda: store.column("SELECT count(*) FROM ingests WHERE error IS NULL") == [3])
    finally:
        released.set()
        status = server.end(15)
    assert status == 0
    assert stored(store, "speed_kmh")[now_s, "a"] == 62
    events = [json.loads(line) for line in re.findall(r"^{.*", server.output, re.M)]
    assert {each["feed"] for each in events if each.get("event") == "feed_failed"} == {"hanging"}
