from datetime import date

import pytest

from sections.errors import InputError
from storage.formats import ReadOptions, ReadReport, identify, read_holidays, read_incidents, read_weather


@pytest.fixture
def source(save):
    return lambda content: identify(save(content), ReadOptions("America/Los_Angeles"))


def test_daily_weather_spans_the_local_day(source):
    weather = read_weather(source("date,weather\n2023-03-12,Rain\n"), ReadReport())
    assert weather.rows() == [("", 1_678_608_000, 1_678_608_000 + 23 * 3600, True, "rain", None, None)]


@pytest.mark.parametrize(
    ("times", "span_s"), [(["00:00"], 3600), (["00:00", "00:10", "00:20", "03:00"], 600)]
)
def test_timed_weather_spans_the_usual_spacing(source, times, span_s):
    rows = "".join(f"2024-01-01 {time},{road},0.5\n" for time in times for road in "AB")
    weather = read_weather(source("time,road,precipitation_mm\n" + rows), ReadReport())
    assert set(weather["end_s"] - weather["start_s"]) == {span_s}


def test_unknown_weather_is_reported(source):
    report = ReadReport()
    weather = read_weather(source("date,weather\n2024-01-01,dry\n2024-01-02,fog\n2024-01-03,\n"), report)
    assert (weather.height, report.rows_kept, report.rows_empty) == (1, 1, 1)
    assert report.rejected["unknown weather"].examples == [(3, "fog")]


def test_holidays_keep_their_readable_dates(source):
    report = ReadReport()
    assert read_holidays(source("date\n2024-07-04\nJuly\n"), report).rows() == [
        (date(2024, 7, 4), None, False)
    ]
    assert report.rejected["unreadable date"].examples == [(3, "July")]


def test_working_days_are_read_and_unclear_marks_are_rejected(source):
    report = ReadReport()
    text = "Date,Working day\n2024-02-01, Y\n2024-02-02,\n2024-02-03,0\n2024-02-04,half\n2024-02-05,1\n2024-02-05,no\n"
    found = read_holidays(source(text), report)
    assert [(day.day, working) for day, _, working in found.rows()] == [(1, True), (2, False), (3, False)]
    assert report.rejected["unreadable working_day"].examples == [(5, "half")]
    assert [row for row, _ in report.rejected["both a holiday and a working day"].examples] == [6, 7]


def test_dates_that_may_be_day_or_month_first_are_refused(source):
    with pytest.raises(InputError, match="year first"):
        read_holidays(source("date\n04/07/2024\n"), ReadReport())


def test_incident_outlives_its_impossible_duration(source):
    report = ReadReport()
    content = "time,road,direction,position_mi,duration_min\n2024-01-01T00:00Z,I-5,N,10,-8\n"
    (incident,) = read_incidents(source(content), report).rows()
    assert incident[1:] == (1_704_067_200, None, "I-5", "N", pytest.approx(16.09344), None)
    assert (report.rows_kept, list(report.rejected)) == (1, ["impossible duration"])


def test_made_incident_ids_do_not_depend_on_the_row(source):
    header, rows = "time,road,direction,position_km\n", ["2024-01-01,A,N,1\n", "2024-01-01,A,N,2\n"]
    ids, reversed_ids = (
        read_incidents(source(header + "".join(order)), ReadReport())["incident_id"].to_list()
        for order in (rows, rows[::-1])
    )
    assert ids == reversed_ids[::-1] != reversed_ids


def test_header_alone_gives_no_rows(source):
    assert read_weather(source("time,weather\n"), ReadReport()).is_empty()
    assert read_incidents(source("time,road,direction,position_km\n"), ReadReport()).is_empty()
    assert read_holidays(source("date\n"), ReadReport()).is_empty()
