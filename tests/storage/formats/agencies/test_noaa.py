import csv
from datetime import datetime, timedelta

import pytest

from storage.formats import ReadOptions, ReadReport, identify, read_weather
from tests.support.converting import column, converted, refusal

ZONE = ("--timezone", "America/Los_Angeles")
LCD = "STATION,DATE,REPORT_TYPE,HourlyPrecipitation,HourlyPresentWeatherType\n"


def daily(*amounts):
    return "STATION,DATE,PRCP\n" + "".join(f"US1,2024-01-{day:02},{x}\n" for day, x in enumerate(amounts, 1))


def test_routine_reports_are_the_hours_in_which_they_were_made(real_data):
    path = real_data / "formats" / "weather" / "noaa_lcd_san_jose.csv"
    expected = {
        datetime.fromisoformat(row["DATE"] + "-08:00") - timedelta(minutes=53): float(inches) * 25.4
        for row in csv.DictReader(path.read_text().splitlines())
        if row["REPORT_TYPE"] == "FM-15"
        and (inches := row["HourlyPrecipitation"].replace("T", "0").rstrip("s"))
    }
    rows, _ = converted(path)
    assert [datetime.fromisoformat(row["time"]) for row in rows] == list(expected)
    assert column(rows, "precipitation_mm") == pytest.approx(list(expected.values()))


def test_daily_inches(real_data):
    path = real_data / "formats" / "weather" / "noaa_ghcnd_san_francisco.csv"
    raw = [row for row in csv.DictReader(path.read_text().splitlines()) if row["PRCP"]]
    rows, _ = converted(path, *ZONE)
    assert [row["date"] for row in rows] == [row["DATE"] for row in raw]
    assert column(rows, "precipitation_mm") == pytest.approx([float(row["PRCP"]) * 25.4 for row in raw])


def test_summer_stamps_are_in_standard_time_and_never_known_early(save):
    file = save(LCD + "1,2024-07-01T10:53:00,FM-15,0.10,\n1,2024-07-01T14:00:00,FM-15,0.02,\n")
    weather = read_weather(identify(file, ReadOptions("America/Los_Angeles")), ReadReport())
    ends = [datetime.fromisoformat(f"2024-07-01T{hour}:00-08:00").timestamp() for hour in (11, 14)]
    assert weather["end_s"].to_list() == ends
    assert "--timezone" in refusal(file)


def test_metric_reports_within_an_hour_count_once_and_tell_snow(save):
    reports = ["10:15,FM-15,0.3,", "10:40,FM-16,0.5,", "10:55,FM-15,0.8,-SN:03 |SN |", "11:55,FM-15,0.3,BLSN"]
    rows, _ = converted(save(LCD + "".join(f"USW1,2024-01-01T{report}\n" for report in reports)), *ZONE)
    assert [(row["precipitation_mm"], row["weather"]) for row in rows] == [("0.8", "snow"), ("0.3", "")]


@pytest.mark.parametrize(
    ("amounts", "expected_mm"),
    [(("0.00", "0.50"), 12.7), (("0", "0.05"), 1.27), (("0.0", "12.7"), 12.7), (("    0", "  127"), 12.7)],
)
def test_the_spelling_tells_the_unit(save, amounts, expected_mm):
    assert column(converted(save(daily(*amounts)), *ZONE)[0], "precipitation_mm") == [0, expected_mm]


def test_a_unit_that_is_not_shown_is_asked_for(save):
    file = save(daily("0", "0.5", "1"))
    assert "--precipitation-unit" in refusal(file, *ZONE)
    assert column(converted(file, *ZONE, "--precipitation-unit", "in")[0], "precipitation_mm") == [
        0,
        12.7,
        25.4,
    ]


def test_stations_are_averaged_without_values_that_failed_a_check(save):
    file = save(
        "STATION,DATE,PRCP,PRCP_ATTRIBUTES,SNOW\n"
        'A,2024-01-01,2.0,",,W",10.0\nB,2024-01-01,4.0,"T,,W",\nC,2024-01-01,900.0,",X,W",\n'
    )
    assert converted(file, *ZONE)[0] == [{"date": "2024-01-01", "precipitation_mm": "3.0", "snow_mm": "10.0"}]
    assert column(converted(file, *ZONE, "--detector", "B")[0], "precipitation_mm") == [4]


def test_the_archive_has_a_row_for_each_element_in_tenths(save):
    file = save(
        "".join(f"USW00023272,20240101,{each},,,W,2400\n" for each in ("TMAX,111", "PRCP,13", "SNOW,5"))
    )
    assert converted(file, *ZONE)[0] == [{"date": "2024-01-01", "precipitation_mm": "1.3", "snow_mm": "5.0"}]


def test_a_whole_record_is_read_from_the_first_year_that_is_stored(save):
    rows, report = converted(save(daily("  127") + "US1,1895-03-01,   51\n"), *ZONE)
    assert rows == [{"date": "2024-01-01", "precipitation_mm": "12.7"}]
    assert "unreadable" not in report


def test_tenths_that_were_saved_as_floats_do_not_pass_for_millimetres(save):
    assert "--precipitation-unit" in refusal(save(daily(*(f"{7 * day}.0" for day in range(12)))), *ZONE)


def test_pressure_in_hectopascals_tells_a_metric_file_and_the_raw_report_its_zone(save):
    file = save(
        "STATION,DATE,REPORT_TYPE,HourlyAltimeterSetting,HourlyPrecipitation,REM\n"
        "USW1,2024-07-01T00:00:00,SOD,,,\n"
        "USW1,2024-07-01T09:52:00,FM-15,1009.1,2,METAR KXYZ 011552Z 6SM RA\n"
    )
    assert converted(file)[0] == [{"time": "2024-07-01T15:00:00+00:00", "precipitation_mm": "2.0"}]


def observed(*days):
    rows = "".join(f'{station},{date},{inches},",,7,{hour}"\n' for station, date, inches, hour in days)
    return "STATION,DATE,PRCP,PRCP_ATTRIBUTES\n" + rows


def by_date(file, *flags):
    return {row["date"]: float(row["precipitation_mm"]) for row in converted(file, *ZONE, *flags)[0]}


def test_a_gauge_that_is_read_in_the_morning_holds_the_rain_of_the_day_before(save):
    airport = [("A", "2023-03-01", "0.50", "2400"), ("A", "2023-03-02", "0.00", "2400")]
    farm = [("B", "2023-03-01", "0.00", "0800"), ("B", "2023-03-02", "0.50", "")]
    file = save(observed(*airport, *farm))
    assert by_date(file) == {"2023-03-01": 12.7, "2023-03-02": 0}
    assert by_date(file, "--detector", "B") == {"2023-02-28": 0, "2023-03-01": 12.7}
    assert "2 amounts that were read in the morning" in converted(file, *ZONE)[1]


def test_the_archive_gives_its_observation_hour_too(save):
    file = save("USC00010008,20230302,PRCP,50,,,7,0700\nUSC00010008,20230305,PRCP,20,,,7,1800\n")
    assert by_date(file) == {"2023-03-01": 5, "2023-03-05": 2}


def test_a_volunteers_station_without_an_hour_and_an_unknown_station_are_reported(save):
    _, report = converted(save("STATION,DATE,PRCP\nUSC00010008,2023-03-02,0.25\n"), *ZONE, "--detector", "X")
    assert "a day late" in report
    assert "--detector has no effect" in report


def test_the_last_row_settles_day_and_month_before_a_morning_is_moved(save):
    file = save(observed(("A", "02/03/2023", "0.50", "700"), ("A", "14/03/2023", "1.00", "700")))
    assert by_date(file) == {"2023-03-01": 12.7, "2023-03-13": 25.4}


@pytest.mark.parametrize("mark", ["999999", "9999.9", "999.99", "-9999.00", "inf"])
def test_a_mark_for_no_value_is_not_averaged(save, mark):
    assert by_date(save(f"STATION,DATE,PRCP\nA,2023-03-01,0.50\nB,2023-03-01,{mark}\n")) == {
        "2023-03-01": 12.7
    }
