import re
from pathlib import Path

import pytest

SPEEDS = "issued_at detector_id target_time horizon_min speed_kmh speed_p10_kmh speed_p90_kmh"
TRAVEL_TIMES = "issued_at route_id depart_at minutes minutes_p10 minutes_p90 free_flow_minutes"
PROMISED = {
    "detectors": "detector_id kind road direction position_km length_km latitude longitude "
    "local_section global_section region",
    "date_list": "section_id date day_type weather health usable",
    "cycles": "issued_at method status started_at finished_at sections_done sections_failed",
    "matches": "issued_at section_id rank matched_date distance weight",
    "speed_forecasts": SPEEDS,
    "latest_speed_forecasts": SPEEDS,
    "travel_time_forecasts": TRAVEL_TIMES,
    "latest_travel_time_forecasts": TRAVEL_TIMES,
    "detector_health": "detector_id date health fault",
}
PUBLIC_COLUMNS = """FROM pg_class c JOIN pg_attribute a ON a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped
                    WHERE c.relnamespace = 'public'::regnamespace AND c.relkind IN ('r', 'p', 'v', 'm')"""


@pytest.mark.parametrize("view", PROMISED)
def test_view_has_the_promised_columns_and_rows(evening_peak, view):
    assert evening_peak.sql(f"SELECT {', '.join(PROMISED[view].split())} FROM {view} LIMIT 1")


def test_every_view_and_column_has_a_comment(evening_peak):
    found = evening_peak.sql(
        f"SELECT relname, attname, obj_description(c.oid, 'pg_class'), col_description(c.oid, attnum) {PUBLIC_COLUMNS}"
    )
    assert {row[0] for row in found} >= PROMISED.keys()
    assert [row for row in found if not all(row)] == []


def test_the_manual_lists_every_view_with_all_its_columns(evening_peak):
    page = (Path(__file__).parents[3] / "docs" / "sql.md").read_text(encoding="utf-8")
    listed = {
        view: columns.split(", ")
        for views, columns in re.findall(r"^\| (`.*?) \| .* \| `(.*)` \|$", page, re.MULTILINE)
        for view in re.findall(r"`(\w+)`", views)
    }
    query = f"SELECT relname, array_agg(attname::text ORDER BY attnum) {PUBLIC_COLUMNS} GROUP BY relname"
    assert listed == dict(evening_peak.sql(query))


def test_times_carry_a_zone(evening_peak):
    query = f"SELECT DISTINCT atttypid::regtype::text {PUBLIC_COLUMNS} AND attname ~ '_(at|time)$'"
    assert evening_peak.column(query) == ["timestamp with time zone"]


def test_steps_are_stamped_with_their_start_and_horizons_with_their_end(evening_peak):
    steps = evening_peak.sql(
        """SELECT DISTINCT to_char(target_time AT TIME ZONE 'Asia/Taipei', 'HH24:MI'), horizon_min
           FROM latest_speed_forecasts ORDER BY 2"""
    )
    assert (len(steps), steps[0], steps[-1]) == (72, ("16:00", 5), ("21:55", 360))
