"""From the table of alerts, through the outbox, to a webhook on loopback."""

import threading
from contextlib import ExitStack
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from unittest.mock import patch

import pytest

from jobs.notify.delivery import deliver_in_background, deliver_once
from jobs.notify.outbox import queue_notifications
from jobs.notify.sender import Sender
from storage.notifications.webhook import Webhook
from tests.support.receivers import http_receiver
from tests.support.tables import detector, readings, times
from tests.support.traffic import load

pytestmark = pytest.mark.usefixtures("only_loopback")
LOOPS = [detector("a", 0), detector("b", 2), detector("c", 4, name="Quay"), detector("x", 0, "B2", "E")]
PATIENCE_S = 30


def last_mark():
    return datetime.fromtimestamp(datetime.now(UTC).timestamp() // 300 * 300, UTC)


@pytest.fixture(scope="module")
def store(open_roadcast, tmp_path_factory):
    """A store in which the three loops of A1 have run at 100 km/h for days, and at 15 for the last 20 minutes."""
    end = last_mark()

    def speed_kmh(name, time):
        return 15 if name != "x" and time >= end - timedelta(minutes=20) else 100 + time.minute % 3

    rows = readings("abcx", times(str(end - timedelta(days=4)), str(end)), speed_kmh=speed_kmh)
    with open_roadcast() as roadcast:
        load(roadcast, tmp_path_factory.mktemp("notify"), "Asia/Taipei", detectors=LOOPS, readings=rows)
        with roadcast.workspace() as workspace:
            yield roadcast, workspace


class Scene:
    """Alerts that are written by hand, cycles that queue them, and senders that follow a clock of their own."""

    def __init__(self, roadcast, workspace, new_receiver):
        self.roadcast, self.workspace, self.new_receiver = roadcast, workspace, new_receiver
        self.desk = new_receiver()
        self.at, self.ahead = datetime.now(UTC) - timedelta(minutes=5), timedelta()
        self.configure(desk={"url": self.desk.url})
        self.sender = self.new_sender()

    def configure(self, **tables):
        self.workspace.settings = replace(self.workspace.settings, notify=tables)

    def new_sender(self, url=None):
        webhook = Webhook(url or self.desk.url, None)
        return Sender("desk", webhook, self.workspace.database, lambda: datetime.now(UTC) + self.ahead)

    def measure(self, alert_id, delay_min, head="c"):
        self.roadcast.sql(
            """INSERT INTO internal.alerts AS a (alert_id, raised_at, seen_at, worst_extra_delay_min, extra_delay_min,
                   detector_key, tail_key, queue_km, speed_kmh, usual_speed_kmh)
               SELECT %s, %s, %s, %s, %s, detector_key, detector_key, 4, 20, 100 FROM internal.detectors
               WHERE detector_id = %s
               ON CONFLICT (alert_id) DO UPDATE SET extra_delay_min = excluded.extra_delay_min""",
            *(alert_id, self.at, self.at, delay_min, delay_min, head),
        )

    def clear(self, alert_id, joined=None):
        query = "UPDATE internal.alerts SET cleared_at = %s, joined_alert_id = %s WHERE alert_id = %s"
        self.roadcast.sql(query, self.at, joined, alert_id)

    def queue(self, at=None):
        with self.workspace.database.transaction() as connection:
            queue_notifications(connection, self.workspace, at or self.at)

    def cycle(self):
        self.queue()
        self.at += timedelta(seconds=1)

    def deliver(self, after_s=0):
        self.ahead += timedelta(seconds=after_s)
        self.sender.deliver_due(threading.Event())

    def queued(self, destination="desk"):
        query = "SELECT kind, alert_id FROM internal.notifications WHERE destination = %s ORDER BY notification_id"
        return self.roadcast.sql(query, destination)

    def failing(self):
        return dict(self.roadcast.sql("SELECT job, error FROM internal.jobs WHERE error IS NOT NULL"))


@pytest.fixture
def scene(store):
    tables = ("alerts", "notifications", "notification_destinations", "jobs")
    store[0].sql(";".join(f"DELETE FROM internal.{table}" for table in tables))
    with ExitStack() as stack:
        yield Scene(*store, lambda: stack.enter_context(http_receiver()))


def test_a_cycle_on_the_real_clock_notifies_once_whatever_is_wrong_with_other_destinations(
    scene, monkeypatch
):
    roadcast, broken = scene.roadcast, scene.new_receiver()
    broken.status = 500
    monkeypatch.setenv("HOOK_SECRET", "whsec_czNjcmV0")
    roadcast.configure(f"""
        page_url = "https://roads.example.org/"
        notify.desk = {{ url = "{scene.desk.url}/s3cret", secret = "${{HOOK_SECRET}}", roads = ["A1", "A9"] }}
        notify.broken.url = "{broken.url}/s3cret"
        notify.unset.url = "${{NO_SUCH_VARIABLE}}"
        notify.misspelt.uri = "https://s3cret"
    """)
    # The time is given, since a five-minute mark may have passed since the store was made.
    at = scene.workspace.clock.time(scene.workspace.data_until()).isoformat()
    first, again = (roadcast.ok("cycle", "--at", at, "--method", "persistence") for _ in range(2))
    ((alert_id, raised_at),) = roadcast.sql("SELECT alert_id, raised_at FROM traffic_alerts")
    (post,) = scene.desk.posts
    assert post.is_signed_with(b"s3cret")
    assert (post.json["type"], post.json["data"]["url"]) == (
        "alert.raised",
        f"https://roads.example.org/?alert={alert_id}",
    )
    assert post.json["data"]["title"] == "Unusual queue: A1 N, km 4.0 (Quay)"
    assert (
        post.json["timestamp"] == f"{raised_at.astimezone(UTC) + timedelta(hours=8):%Y-%m-%dT%H:%M}:00+08:00"
    )
    assert len(broken.posts) == 2
    assert len({each.headers["webhook-id"] for each in broken.posts}) == 1
    status = roadcast("status").out
    for problem in ("answered 500", "NO_SUCH_VARIABLE is not set", "no setting notify.misspelt.uri"):
        assert problem in first.err
        assert problem in status
    assert "notify broken is failing (last success: never)" in status
    assert "notify.desk.roads: the network has no road A9" in first.err
    tables = ("notifications", "notification_destinations", "jobs")
    kept = [roadcast.sql(f"SELECT * FROM internal.{table}") for table in tables]
    for hidden in ("s3cret", "czNjcmV0", "127.0.0.1"):
        assert hidden not in repr((first, again, status, kept))


def test_serve_names_a_mistake_at_its_start_and_delivers_what_an_earlier_process_left(scene):
    scene.measure(1, 20)
    scene.cycle()
    scene.roadcast.configure(
        f'page_url = "roads"\nnotify.desk.url = "{scene.desk.url}"\nnotify.other.url = 7'
    )
    with patch("jobs.cli.serving.run_server", lambda *_: scene.desk.arrived.wait(PATIENCE_S)):
        log = scene.roadcast.ok("serve", "--port", "0").err
    assert scene.desk.events == [("raised", 1)]
    assert "Nothing is sent to notify.other. Setting notify.other.url: Input should be a valid string" in log
    assert "Setting page_url must be an http or https address" in log
    assert "Notified desk: alert 1 raised" in log


def test_an_alert_is_told_when_raised_when_much_worse_and_when_cleared(scene):
    # 18 is not ten minutes above 8.5, and 36 is not half as much again as 25.
    for delay_min in (8.5, 18, 25, 12, 36, 38):
        scene.measure(1, delay_min)
        scene.cycle()
    scene.clear(1)
    scene.cycle()
    scene.cycle()
    scene.deliver()
    assert scene.desk.events == [("raised", 1), ("worsened", 1), ("worsened", 1), ("cleared", 1)]
    assert [post.json["data"]["latest_extra_delay_min"] for post in scene.desk.posts[:3]] == [8.5, 25, 38]


def test_a_destination_hears_only_of_its_roads_and_from_its_threshold_on(scene):
    scene.configure(
        desk={"url": "unused", "min_extra_delay_min": 15}, east={"url": "unused", "roads": ["B2"]}
    )
    for alert_id, head in enumerate("acx", 1):
        scene.measure(alert_id, 10, head)
    scene.cycle()
    assert scene.queued() == []
    scene.measure(2, 15)
    scene.cycle()
    for alert_id in (1, 2, 3):
        scene.clear(alert_id)
    scene.cycle()
    assert scene.queued() == [("raised", 2), ("cleared", 2)]
    assert scene.queued("east") == [("raised", 3), ("cleared", 3)]


def test_whoever_heard_of_a_queue_hears_of_the_one_that_it_ran_into(scene):
    scene.configure(desk={"url": "unused", "roads": ["A1"]})
    scene.measure(1, 10, "x")
    scene.measure(2, 10)
    scene.cycle()
    scene.clear(2, joined=1)
    scene.cycle()
    scene.clear(1)
    scene.cycle()
    scene.deliver()
    assert scene.desk.events == [("raised", 2), ("raised", 1), ("joined", 2), ("cleared", 1)]
    assert "ran into an older queue at B2 E, km 0.0" in scene.desk.posts[2].json["data"]["text"]


@pytest.mark.parametrize("minutes", [-16, 5])
def test_a_stale_or_future_cycle_notifies_nobody(scene, minutes):
    scene.at = datetime.now(UTC) + timedelta(minutes=minutes)
    scene.measure(1, 20)
    scene.cycle()
    assert scene.queued() == []


def test_an_end_that_no_cycle_told_is_told_by_the_next(scene):
    scene.measure(1, 20)
    scene.cycle()
    scene.clear(1)
    scene.at += timedelta(minutes=1)
    scene.cycle()
    assert scene.queued() == [("raised", 1), ("cleared", 1)]


def test_an_id_is_the_same_in_a_repeated_cycle_and_differs_between_stores(scene):
    def queue_afresh():
        scene.roadcast.sql("DELETE FROM internal.notifications")
        scene.queue()
        scene.queue()
        return scene.roadcast.column("SELECT message_id FROM internal.notifications")

    scene.measure(1, 20)
    (message_id,) = queue_afresh()
    assert queue_afresh() == [message_id]
    with patch.object(scene.workspace, "store", replace(scene.workspace.store, store_id="1" * 32)):
        assert queue_afresh() != [message_id]


def test_a_failure_to_queue_leaves_the_cycle_to_commit_and_the_next_to_make_up(scene):
    scene.measure(1, 20)
    with (
        patch("jobs.notify.outbox.delete_old_notifications", lambda c, _: c.exec_driver_sql("SELECT 1 / 0")),
        scene.workspace.database.transaction() as connection,
    ):
        queue_notifications(connection, scene.workspace, scene.at)
        assert connection.exec_driver_sql("SELECT count(*) FROM internal.notifications").scalar() == 0
    scene.cycle()
    assert scene.queued() == [("raised", 1)]


def test_retries_back_off_keep_their_id_and_order_and_survive_a_restart(scene):
    scene.desk.status = 503
    scene.measure(1, 20)
    scene.cycle()
    scene.clear(1)
    scene.cycle()
    # A stopped clock, so that a slow machine cannot make a retry due.
    now = datetime.now(UTC)
    sender = Sender("desk", Webhook(scene.desk.url, None), scene.workspace.database, lambda: now)
    counts = []
    for wait_s in (0, 4, 1, 9, 1, 19, 1):
        now += timedelta(seconds=wait_s)
        sender.deliver_due(threading.Event())
        counts.append(len(scene.desk.posts))
    assert counts == [1, 1, 2, 2, 3, 3, 4]
    assert scene.failing() == {"notify desk": "The server answered 503 Service Unavailable."}
    scene.desk.status = 200
    scene.deliver()
    assert scene.desk.events == [("raised", 1)] * 5 + [("cleared", 1)]
    assert len({(post.headers["webhook-id"], post.body) for post in scene.desk.posts}) == 2
    assert scene.failing() == {}


def test_after_two_hours_a_message_is_given_up_and_its_end_is_not_told(scene):
    scene.desk.status = 500
    scene.measure(1, 20)
    scene.measure(2, 20)
    scene.cycle()
    scene.deliver()
    scene.roadcast.sql("UPDATE internal.notifications SET queued_at = queued_at - interval '2 hours'")
    scene.clear(1)
    scene.cycle()
    scene.desk.status = 200
    scene.deliver(10)
    assert len(scene.desk.posts) == 2
    scene.cycle()
    scene.deliver()
    assert scene.desk.events[2:] == [("raised", 2)]


def test_retry_after_pauses_the_whole_destination_even_across_a_restart(scene):
    scene.desk.status, scene.desk.headers = 429, {"Retry-After": "600"}
    scene.measure(1, 20)
    scene.measure(2, 20)
    scene.cycle()
    scene.deliver()
    scene.desk.status, scene.sender = 200, scene.new_sender()
    scene.deliver(500)
    assert len(scene.desk.posts) == 1
    scene.deliver(101)
    assert sorted(scene.desk.events[1:]) == [("raised", 1), ("raised", 2)]


def test_410_stops_a_destination_until_its_url_changes(scene):
    scene.desk.status = 410
    scene.measure(1, 20)
    scene.measure(2, 20)
    for _ in range(2):
        scene.cycle()
        scene.sender = scene.new_sender()
        scene.deliver(60)
    assert len(scene.desk.posts) == 1
    assert "410 Gone" in scene.failing()["notify desk"]
    scene.desk.status, scene.sender = 200, scene.new_sender(f"{scene.desk.url}/new")
    scene.deliver()
    scene.cycle()
    scene.deliver()
    assert scene.desk.events[1:] == [("raised", 1), ("raised", 2)]


def test_the_rate_limit_holds_across_restarts_and_drops_nothing(scene, monkeypatch):
    monkeypatch.setattr("jobs.notify.sender._BURST", 2)
    for alert_id in range(4):
        scene.measure(alert_id, 20)
    scene.cycle()
    start, counts = datetime.now(UTC), []
    for after_s in (0, 4, 5, 10):
        now = start + timedelta(seconds=after_s)
        sender = Sender("desk", Webhook(scene.desk.url, None), scene.workspace.database, lambda now=now: now)
        sender.deliver_due(threading.Event())
        counts.append(len(scene.desk.posts))
    assert counts == [2, 2, 3, 4]


def test_a_hanging_destination_holds_up_no_cycle_and_no_other_and_is_not_sent_to_twice(scene, monkeypatch):
    monkeypatch.setattr("jobs.notify.delivery._POLL_S", 0.02)
    other, release = scene.new_receiver(), threading.Event()
    scene.desk.before_answering = lambda: release.wait(PATIENCE_S)
    scene.configure(desk={"url": scene.desk.url}, other={"url": other.url})
    scene.measure(1, 20)
    scene.cycle()
    with deliver_in_background(scene.workspace):
        assert scene.desk.arrived.wait(PATIENCE_S)
        assert other.arrived.wait(PATIENCE_S)
        other.arrived.clear()
        scene.clear(1)
        scene.cycle()
        assert other.arrived.wait(PATIENCE_S)
        scene.deliver(600)
        assert (scene.desk.events, other.events) == ([("raised", 1)], [("raised", 1), ("cleared", 1)])
        release.set()


def test_a_single_cycle_stops_waiting_for_a_hanging_destination(scene, monkeypatch):
    monkeypatch.setattr("jobs.notify.delivery._ONCE_LIMIT_S", 0.02)
    monkeypatch.setattr("jobs.notify.delivery._GRACE_S", 0.01)
    release = threading.Event()

    def hang(*_):
        release.wait(PATIENCE_S)

    with patch.object(Sender, "deliver_due", hang):
        deliver_once(scene.workspace)
        (waiting,) = [thread for thread in threading.enumerate() if thread.name == "notify desk"]
        release.set()
        waiting.join(PATIENCE_S)
    assert not waiting.is_alive()


def test_old_messages_are_deleted_unless_their_alert_is_open_and_a_removed_destination_stops_failing(scene):
    scene.desk.status = 500
    scene.measure(1, 20)
    scene.measure(2, 20)
    scene.cycle()
    scene.clear(1)
    scene.cycle()
    scene.deliver()
    scene.roadcast.sql(
        """UPDATE internal.notifications SET queued_at = queued_at - interval '8 days';
           UPDATE internal.alerts SET cleared_at = cleared_at - interval '8 days'"""
    )
    scene.queue()
    assert (scene.queued(), list(scene.failing())) == ([("raised", 2)], ["notify desk"])
    scene.configure()
    deliver_once(scene.workspace)
    assert scene.failing() == {}
