import csv

import pytest


def _csv(roadcast, query):
    return list(csv.reader(roadcast.ok("sql", query, "--csv").out.splitlines(keepends=True)))


def test_table_aligns_numbers_to_the_right(evening_peak):
    query = "select detector_id, position_km from detectors where detector_id in ('a2', 'a4') order by 1;"
    assert evening_peak.ok("sql", query).out.splitlines() == [
        "detector_id  position_km",
        "-----------  -----------",
        "a2                   4.0",
        "a4                  10.0",
    ]


@pytest.mark.parametrize(
    ("expression", "text"),
    [
        ("'100% :name %s %(x)s'", "100% :name %s %(x)s"),
        ("7 % 4", "3"),
        ("'5'::integer", "5"),
        ("E'a,\"b\"\\nc'", 'a,"b"\nc'),
        ("null", ""),
        ("1 < 2", "true"),
        ("""'{"a": [1, null]}'::jsonb""", '{"a": [1, null]}'),
        ("interval '1 month -5 minutes'", "1 mon -00:05:00"),
        ("(select issued_at from cycles)", "2024-05-09T16:00:00+08:00"),
        ("(select count(*) from cycles where issued_at = '2024-05-09 16:00')", "1"),
    ],
)
def test_csv_gives_values_whole_and_times_in_the_networks_zone(evening_peak, expression, text):
    assert _csv(evening_peak, f"select {expression} as value") == [["value"], [text]]


def test_empty_answer_keeps_its_header(evening_peak):
    assert _csv(evening_peak, "select detector_id, road from detectors where false") == [
        ["detector_id", "road"]
    ]


def test_long_answer_is_whole_as_csv_and_cut_with_a_warning_as_a_table(evening_peak):
    query = "select generate_series(1, 10001)"
    assert _csv(evening_peak, query)[1:] == [[str(number)] for number in range(1, 10002)]
    assert "Only the first 10,000 rows" in evening_peak.ok("sql", query).err


@pytest.mark.parametrize(
    "query",
    [
        "delete from date_list",
        "delete from date_list returning date",
        "with gone as (delete from date_list returning date) select * from gone",
        "select 1; delete from date_list",
        "commit; delete from date_list",
        "set transaction read write; delete from date_list; commit",
        "drop table date_list cascade",
        "select * into copied from date_list",
        "",
    ],
)
def test_query_can_change_nothing(evening_peak, query):
    assert "one statement that only reads" in evening_peak.refused("sql", query)
    assert evening_peak.column("SELECT count(*) FROM date_list") == [4 * 3]


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ("selct 1", 'at character 1: syntax error at or near "selct"'),
        ("select * from forecasts", 'relation "forecasts" does not exist'),
        ("select speed_km from speed_forecasts", "speed_forecasts.speed_kmh"),
        ("select 1 / (10005 - n) from generate_series(1, 10010) n", "division by zero"),
        ("select date '12024-05-09'", "out of range"),
    ],
)
def test_failing_query_is_explained(evening_peak, query, message):
    assert message in evening_peak.refused("sql", query, "--csv")
