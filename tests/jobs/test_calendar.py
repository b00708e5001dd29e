from datetime import date

import holidays
import numpy as np
import pytest

from jobs.runtime.locale import country_calendar
from sections.clock import date_of, day_of
from sections.history.date_list import DAY_TYPES
from tests.support.demand import od_rows
from tests.support.tables import readings, times, write_table
from tests.support.traffic import PAIR, load

ORDINARY = ["mon_thu", "friday", "saturday", "sunday"]
WORKED_SATURDAY = ["mon_thu", "mon_thu", "friday", "sunday"]


def types_from(code, first, count=4):
    days = day_of(date.fromisoformat(first)) + np.arange(count)
    return [DAY_TYPES[index] for index in country_calendar(code, 2027)[0].day_types(days)]


@pytest.mark.parametrize(
    ("code", "thursday", "wanted"),
    [
        ("US", "2024-02-15", ORDINARY),
        ("KR", "2024-02-15", ORDINARY),
        ("TW", "2024-02-15", WORKED_SATURDAY),
        ("AE", "2021-11-11", ["friday", "saturday", "sunday", "mon_thu"]),
        ("AE", "2022-01-06", ORDINARY),
        ("IR", "2024-01-11", ["friday", "sunday", "mon_thu", "mon_thu"]),
        ("IL", "2060-01-08", ["friday", "saturday", "sunday", "mon_thu"]),
    ],
)
def test_each_country_has_the_weekend_of_the_time(code, thursday, wanted):
    assert types_from(code, thursday) == wanted


@pytest.mark.parametrize("code", ["TW", "CN", "SA", "BN", "MY-01"])
def test_days_off_are_those_of_the_holidays_package(code):
    theirs = holidays.country_holidays(*code.split("-"), years=range(1998, 2028))
    days = np.arange(day_of(date(1998, 1, 1)), day_of(date(2028, 1, 1)))
    wanted = [not theirs.is_working_day(date_of(day)) for day in days]
    assert country_calendar(code, 2027)[0].is_day_off(days).tolist() == wanted


@pytest.mark.parametrize("day", ["02-15", "02-20", "05-01", "09-28", "10-25", "10-26", "12-25"])
def test_taiwan_has_the_holidays_of_its_law_of_2025(day):
    assert types_from("TW", f"2026-{day}", 1) == ["holiday"]


def load_days(roadcast, folder, first, stop, country):
    rows = readings("ab", times(first, stop, 60, "UTC"), speed_kmh=90)
    load(roadcast, folder, "UTC", "--country", country, detectors=PAIR, readings=rows)
    roadcast.ok("ingest", write_table(folder / "od" / "demand.csv", od_rows(first, stop)))
    roadcast.ok("daily")


def listed_types(roadcast):
    """Return the day types, which must be the same for speeds and for demand."""
    speeds, demand = roadcast.column(
        "SELECT array_agg(day_type ORDER BY date) FROM date_list GROUP BY section_id"
    )
    assert speeds == demand
    return speeds


def test_init_corrects_a_date_list_that_was_made_without_weekends_and_working_days(roadcast, tmp_path):
    load_days(roadcast, tmp_path, "2024-02-15", "2024-02-19", "US")
    assert listed_types(roadcast) == ORDINARY
    roadcast.ok("init", "--country", "TW")
    assert listed_types(roadcast) == WORKED_SATURDAY
    assert roadcast.sql("SELECT * FROM holidays WHERE date = '2024-02-17'") == []
    roadcast.ok("init", "--country", "IL")
    assert "4 rows" in roadcast.ok("daily").out
    assert listed_types(roadcast) == ["friday", "saturday", "sunday", "mon_thu"]
    roadcast.ok("init", "--country", "US")
    assert listed_types(roadcast) == ORDINARY


def test_a_store_moves_from_britain_to_england_and_gains_easter_monday(roadcast, tmp_path):
    load_days(roadcast, tmp_path, "2024-03-31", "2024-04-03", "GB")
    assert listed_types(roadcast) == ["sunday", "mon_thu", "mon_thu"]
    roadcast.ok("init", "--country", "gb-eng")
    assert listed_types(roadcast) == ["sunday", "holiday", "mon_thu"]


def test_the_holidays_table_overrides_the_country_and_can_be_corrected(roadcast, tmp_path):
    load_days(roadcast, tmp_path, "2024-07-04", "2024-07-08", "US")
    july = "SELECT extract(day FROM date) FROM holidays WHERE date::text LIKE '2024-07%' ORDER BY 1"
    worked = [{"date": day, "working_day": "true"} for day in ("2024-07-04", "2024-07-06")]
    roadcast.ok("ingest", write_table(tmp_path / "later" / "worked.csv", worked))
    assert (listed_types(roadcast), roadcast.column(july)) == (WORKED_SATURDAY, [])
    roadcast.ok(
        "ingest", write_table(tmp_path / "later" / "off.csv", [{"date": "2024-07-06", "name": "Fair"}])
    )
    assert (listed_types(roadcast), roadcast.column(july)) == (
        ["mon_thu", "friday", "holiday", "sunday"],
        [6],
    )
