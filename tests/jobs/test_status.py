"""Stale input, and how it is told."""

import json
from datetime import UTC, datetime

import pytest
from sqlalchemy import make_url

from dashboard.monitoring import metrics_text
from storage.database.tables.status import load_status
from tests.support.commands import call
from tests.support.stores import IDS, ingest, init
from tests.support.tables import readings, times


def flags_at(roadcast, time):
    roadcast.ok("cycle", "--at", f"2024-05-06 {time}", "--method", "persistence")
    at = f"2024-05-06 {time}Z"
    sections = roadcast.column(
        "SELECT section_id FROM cycle_sections WHERE issued_at = %s AND stale ORDER BY 1", at
    )
    assert roadcast.column("SELECT stale FROM cycles WHERE issued_at = %s", at) == [bool(sections)]
    return sections


def test_a_section_is_stale_by_what_was_known_at_the_issue_time(roadcast):
    ingest(init(roadcast), readings(IDS, times("2024-05-06 08:00", "2024-05-06 09:00"), speed_kmh=80))
    ingest(roadcast, readings("a", times("2024-05-06 09:00", "2024-05-06 10:00"), speed_kmh=80))
    ingest(roadcast, readings(IDS, times("2024-05-06 12:00", "2024-05-06 13:00"), speed_kmh=80))
    assert [flags_at(roadcast, time) for time in ("09:15", "09:20", "11:00")] == [
        [],
        ["east"],
        ["east", "west"],
    ]
    assert roadcast.sql("SELECT data_until, notes[1] FROM cycles ORDER BY issued_at DESC LIMIT 1") == [
        (
            datetime(2024, 5, 6, 10, tzinfo=UTC),
            "stale input: 2 of 2 sections have had no speed since 2024-05-06 10:00",
        )
    ]


def test_an_hourly_source_is_not_stale_within_its_hour(roadcast):
    ingest(init(roadcast), readings(IDS, times("2024-05-05 08:00", "2024-05-06 09:00", 60), speed_kmh=80))
    assert [flags_at(roadcast, time) for time in ("10:10", "10:15")] == [[], ["east", "west"]]


def test_status_exits_1_for_an_empty_store_and_for_old_data(roadcast, evening_peak):
    empty, result = init(roadcast)("status"), evening_peak("status", "--json")
    assert (empty.status, result.status) == (1, 1)
    assert "never: STALE" in empty.out
    shown = json.loads(result.out)
    assert datetime.fromisoformat(shown["forecast_issued_at"]) == datetime(2024, 5, 9, 8, tzinfo=UTC)
    assert {(region["workers"], region["sections_failed"]) for region in shown["regions"]} == {(2, 0)}


def test_metrics_give_ages_in_seconds(evening_peak):
    with evening_peak.workspace() as workspace, workspace.database.snapshot() as connection:
        status = load_status(connection, datetime(2024, 5, 9, 8, 2, tzinfo=UTC), 15)
    lines = metrics_text(status).decode().splitlines()
    assert {"roadcast_data_age_seconds 120.0", "roadcast_forecast_age_seconds 120.0"} <= set(lines)
    assert not status.data_is_stale
    assert [line for line in metrics_text(None).decode().splitlines() if line[0] != "#"] == [
        "roadcast_database_up 0.0"
    ]


def test_an_analyst_can_read_every_view_and_change_nothing(evening_peak):
    evening_peak.sql("CREATE ROLE analyst LOGIN IN ROLE roadcast_reader")
    url = make_url(evening_peak.database_url).update_query_dict({"user": "analyst"}).render_as_string()
    analyst = type(evening_peak)(evening_peak.home, url, evening_peak.scheduler)
    for view in evening_peak.column(
        "SELECT table_name FROM information_schema.tables WHERE table_schema = 'public'"
    ):
        assert analyst.sql(f"SELECT count(*) FROM {view}") == evening_peak.sql(f"SELECT count(*) FROM {view}")
    assert "minutes" in analyst.ok("route", "a1", "a4").out
    for table in ("cycles", "date_list", "internal.speeds"):
        with pytest.raises(Exception, match="permission denied"):
            analyst.sql(f"DELETE FROM {table}")


@pytest.mark.parametrize(
    "flags",
    [
        ["--database-url", "postgresql://user:hunter2@/name?host=/nowhere&port=x"],
        ["--store-url", "s3://key:hunter2@bucket/prefix"],
    ],
)
def test_a_secret_in_a_url_stays_out_of_the_log(evening_peak, flags, monkeypatch):
    monkeypatch.setenv("ROADCAST_LOG_FORMAT", "json")
    result = call(*evening_peak.flags, "cycle", *flags)
    assert result.status
    assert "hunter2" not in result.out + result.err
    assert [json.loads(line).get("event") for line in result.err.splitlines()][-1] == "command_failed"
    assert "hunter2" not in str(evening_peak.sql("DELETE FROM internal.jobs RETURNING error"))
