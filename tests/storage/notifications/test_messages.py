"""What a notification says, and which `[notify.NAME]` tables are sound."""

import json
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

from jobs.notify.outbox import page_url
from jobs.runtime.settings import Settings, load_settings
from storage.database.tables.live.alerts import TrafficAlert
from storage.notifications.messages import AlertEvent, alert_link, message_body
from storage.notifications.settings import NotifySettings, read_destinations

AT = datetime(2024, 5, 31, 8, tzinfo=UTC)
ALERT = TrafficAlert(
    alert_id=41,
    detector_id="01F1774N",
    road="N1",
    direction="N",
    position_km=177.4,
    name="Taichung",
    tail_detector_id="01F1839N",
    raised_at=AT,
    cleared_at=None,
    joined_alert_id=None,
    extra_delay_min=14.26,
    worst_extra_delay_min=14.26,
    queue_km=7.4,
    speed_kmh=23.0,
    usual_speed_kmh=89.0,
    expected_end_at=AT + timedelta(minutes=70),
    cause="Crash, two lanes closed",
)


def data(kind="raised", told_delay_min=None, older=None, at=AT, **changes):
    event = AlertEvent(kind, replace(ALERT, **changes), at, told_delay_min, older)
    return json.loads(message_body(event, "Asia/Taipei", "https://roads.example.org/"))["data"]


def test_the_manual_shows_the_body_that_is_sent():
    manual = (Path(__file__).parents[3] / "docs" / "notifications.md").read_text(encoding="utf-8")
    shown = json.loads(manual[manual.index('{\n  "type"') :].partition("```")[0])
    body = message_body(AlertEvent("raised", ALERT, AT), "Asia/Taipei", "https://roads.example.org/")
    assert json.loads(body) == shown
    assert shown["data"]["text"] in manual


def test_a_worse_queue_is_compared_with_the_last_message():
    said = data(
        "worsened", 14.3, extra_delay_min=31, worst_extra_delay_min=31, expected_end_at=None, cause=None
    )
    assert said["title"] == "Queue much worse: N1 N, km 177.4 (Taichung)"
    assert said["text"].splitlines()[::2] == [
        "At 16:00 CST the delay is 31 min more than usual, up from 14.",
        "It is not expected to clear within the six hours of the forecast.",
    ]


def test_an_end_after_local_midnight_has_its_weekday():
    late = AT + timedelta(hours=7)
    said = data(at=late, expected_end_at=late + timedelta(hours=2))
    assert "It should last about 2 h more, until Sat 01:00 CST." in said["text"]


def test_an_alert_that_ran_into_another_is_not_called_clear():
    end, older = AT + timedelta(minutes=45), replace(ALERT, alert_id=40, position_km=170, name=None)
    cleared = data("cleared", at=end, cleared_at=end)
    assert cleared["text"].startswith(
        "The alert cleared at 16:45 CST, after 45 min.\nAt its worst the delay was 14"
    )
    assert (cleared["cleared_at"], cleared["expected_end_at"]) == ("2024-05-31T16:45:00+08:00", None)
    joined = data("joined", older=older, at=end, cleared_at=end, joined_alert_id=40)
    assert joined["text"].splitlines()[0] == (
        "The queue has not cleared. At 16:45 CST it ran into an older queue at N1 N, km 170.0, "
        "and goes on as alert 40."
    )


def test_a_name_cannot_add_a_line_or_make_a_message_too_long_for_teams():
    said = data(name="x\r\nBcc: y\u202e" * 99, cause="a\nb\x1b" * 999, usual_speed_kmh=float("nan"))
    assert said["title"].isprintable()
    assert len(said["text"].splitlines()) == 4
    assert len(said["title"] + said["text"]) < 700
    assert said["usual_speed_kmh"] is None


@pytest.mark.parametrize(
    ("settings", "link"),
    [
        ({}, "http://127.0.0.1:8000/?alert=7"),
        ({"host": "::1", "port": 81}, "http://[::1]:81/?alert=7"),
        ({"host": "0.0.0.0"}, "http://this-machine:8000/?alert=7"),
        (
            {"page_url": "https://example.org/roads/?wall=1#map"},
            "https://example.org/roads/?wall=1&alert=7#map",
        ),
        ({"page_url": "https://me:password@example.org/"}, "http://127.0.0.1:8000/?alert=7"),
    ],
)
def test_the_link_leads_to_the_page(settings, link, monkeypatch):
    monkeypatch.setattr("socket.gethostname", lambda: "this-machine")
    assert alert_link(page_url(Settings(**settings)), 7) == link


@pytest.mark.parametrize(
    ("lines", "mistake"),
    [
        ('[notify.desk]\nsecret = "s3cret"', "Setting notify.desk.url: Field required."),
        (
            '[notify.desk]\nurl = "x"\nsecrt = "s3cret"',
            "There is no setting notify.desk.secrt. Did you mean secret?",
        ),
        ('[notify.desk]\nurl = "x"\nroads = "N1"', 'notify.desk.roads: it must be a list, such as ["N1"].'),
        ('[notify.desk]\nurl = "x"\nroads = []', "roads is empty"),
        ('[notify.desk]\nurl = "x"\nmin_extra_delay_min = nan', "min_extra_delay_min must be from 0 to 1440"),
        ('[notify.desk]\nurl = "x"\nsecret = "${s3cret"', "a variable must be written like ${HOOK_URL}"),
        ('[notify]\nurl = "https://s3cret"', "notify.url needs a table of its own"),
        ('[notify."a desk"]\nurl = "x"', "name must have 1 to 60 letters"),
    ],
)
def test_a_mistake_is_named_and_spoils_only_its_own_table(lines, mistake, tmp_path):
    (tmp_path / "roadcast.toml").write_text(
        f'{lines}\n[notify.sound]\nurl = "https://s3cret"\nsecret = "s3cret"'
    )
    settings = load_settings({"home": tmp_path})
    sound, mistakes = read_destinations(settings.notify)
    assert list(sound) == ["sound"]
    assert mistake in "".join(mistakes.values())
    assert "s3cret" not in repr((settings, sound, mistakes))


def test_a_password_from_the_environment_may_hold_any_character(monkeypatch):
    monkeypatch.setenv("WORD", "a@b/c?d")
    destination = NotifySettings("mailtos://me:${WORD}@example.org?x=${WORD}", "${WORD}")
    assert destination.resolved_url() == "mailtos://me:a%40b%2Fc%3Fd@example.org?x=a%40b%2Fc%3Fd"
    assert destination.resolved_secret() == "a@b/c?d"
