import numpy as np
import pytest
from numpy import nan

from sections.history.weather import DRY, RAIN, SNOW, UNKNOWN, Weather


def hourly_report(ends_at, mm=nan, snow_mm=nan, given=UNKNOWN, road=0):
    return 0, road, 12 * ends_at, False, given, mm, snow_mm


def daily_report(mm=nan, snow_mm=nan, given=UNKNOWN, day=0):
    return day, 0, 288 * (day + 1), True, given, mm, snow_mm


def weather_known_at(hour_of_day, *reports):
    weather = Weather(*map(np.array, zip(*reports, strict=True)))
    return weather.classify_day(0, now=12 * hour_of_day, wet_mm=1.0)


def test_weather_is_unknown_without_a_report_for_the_date():
    assert Weather.none().classify_day(0, 288, 1.0) == UNKNOWN
    assert weather_known_at(48, daily_report(given=RAIN, day=-1), daily_report(given=RAIN, day=1)) == UNKNOWN


@pytest.mark.parametrize(("at", "expected"), [(7, UNKNOWN), (8, DRY), (9, RAIN), (10, SNOW)])
def test_only_the_hours_that_have_ended_count(at, expected):
    assert (
        weather_known_at(
            at, hourly_report(8, mm=0.9), hourly_report(9, mm=0.1), hourly_report(10, given=SNOW)
        )
        == expected
    )


def test_ten_tenths_of_a_millimetre_are_rain():
    assert weather_known_at(12, *(hourly_report(end, mm=0.1) for end in range(1, 11))) == RAIN


@pytest.mark.parametrize(("at", "expected"), [(23, UNKNOWN), (24, RAIN)])
def test_a_daily_total_is_known_only_when_its_day_has_ended(at, expected):
    assert weather_known_at(at, daily_report(mm=20)) == expected


def test_a_class_given_for_the_date_is_a_forecast_known_from_midnight():
    assert weather_known_at(0, daily_report(given=SNOW)) == SNOW


def test_snow_outranks_rain():
    assert weather_known_at(24, daily_report(mm=20, snow_mm=1)) == SNOW


def test_a_daily_total_is_not_added_to_its_own_hours():
    assert weather_known_at(24, daily_report(mm=0.6), hourly_report(8, mm=0.6)) == DRY


def test_a_daily_report_leaves_standing_what_only_the_hours_tell():
    assert weather_known_at(24, daily_report(snow_mm=0), hourly_report(8, mm=5)) == RAIN
    assert weather_known_at(24, daily_report(mm=5), hourly_report(8, snow_mm=30)) == SNOW
    assert weather_known_at(24, daily_report(mm=5), hourly_report(8, given=SNOW)) == SNOW


def test_roads_are_not_added_up_and_the_worst_counts():
    assert weather_known_at(12, hourly_report(8, mm=0.6), hourly_report(8, mm=0.6, road=1)) == DRY
    assert weather_known_at(12, hourly_report(8, mm=0), hourly_report(8, mm=3, road=1)) == RAIN
