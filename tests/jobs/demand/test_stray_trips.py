"""Rows of demand whose year is mistyped."""

from datetime import UTC, date, datetime

import pytest

from tests.support.demand import od_rows
from tests.support.stores import write_input_file

TABLE = [row | {"time": f"{row['time']:%Y-%m-%d %H:%M}"} for row in od_rows("2024-05-01", "2024-05-03")]
RECORDS = [{"started_at": row["time"], "origin": "a", "destination": "b"} for row in TABLE]
DATES = [date(2024, 5, 1), date(2024, 5, 2)]


def load(roadcast, *files):
    paths = [write_input_file(roadcast, rows) for rows in files]
    result = roadcast("demand", "ingest", *paths, "--timezone", "UTC")
    return result.out + result.err


def one_row(time, origin="a"):
    return [{"time": time, "origin": origin, "destination": "b", "trips": 7}]


def stored_dates(roadcast):
    return roadcast.column("SELECT date FROM internal.demand_days ORDER BY date")


@pytest.mark.parametrize(
    ("rows", "year", "trips"), [(TABLE, 2025, 840), (TABLE, 2014, 840), (RECORDS, 2025, 96)]
)
def test_a_row_with_a_mistyped_year_is_reported_and_moves_nothing(roadcast, rows, year, trips):
    stamp = next(iter(rows[0]))
    said = load(roadcast, [rows[0] | {stamp: f"{year}-05-01 08:00", "origin": "typo"}, *rows])
    assert f"1 row of {year}-05-01 lies more than 30 days from the rest" in said
    assert f"to 2024-05-03 00:00: {trips} trips between 2 zones" in said
    assert stored_dates(roadcast) == DATES
    assert roadcast.sql("SELECT rows_kept, rows_rejected FROM ingests") == [(96, 1)]
    assert "issued at 2024-05-03 00:00" in roadcast.ok("demand", "forecast").out


def test_a_file_of_one_stray_row_is_refused_but_a_feed_may_resume_today(roadcast):
    stray = one_row("2025-05-03 00:00")
    assert "Check the year" in load(roadcast, TABLE, stray)
    assert "Check the year" in load(roadcast, stray)
    now = datetime.now(UTC)
    load(roadcast, one_row(f"{now:%Y-%m-%d %H}:00"))
    assert stored_dates(roadcast) == [*DATES, now.date()]


def test_two_surveys_a_year_apart_are_both_stored_and_either_may_be_corrected(roadcast):
    later = [row | {"time": row["time"].replace("2024", "2025")} for row in TABLE]
    assert "from the rest" not in load(roadcast, TABLE + later[:48])
    assert stored_dates(roadcast) == [*DATES, date(2025, 5, 1)]
    said = load(roadcast, later[:48] + one_row("2024-05-01 00:00"))
    assert "1 row of 2024-05-01 lies far from the rest of the file" in said
    assert f"{840 + 420 + 6:,} trips" in said
