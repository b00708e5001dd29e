"""INRIX XD exports, and the columns that change the meaning of a row in any export from RITIS."""

import pytest

from storage.formats import ReadOptions, read_network
from tests.support.converting import column, converted, refusal

MILE = 1.609344
ZONE = ("--timezone", "America/Denver")
BOTH, CARS, TRUCKS = (
    f"NPMRDS ({who})" for who in ("Trucks and passenger vehicles", "Passenger vehicles", "Trucks")
)
SEGMENTS = """\
xd,road-name,road-num,bearing,miles,start_latitude,start_longitude,end_latitude,end_longitude,timezone_name
187000003,I-25 N,25,N,0.691,39.03,-105,39.04,-105,America/Denver
187000002,I-25 N,25,O,0.691,39.01,-105,39.02,-105,America/Denver
187000001,I-25 N,25,N,0.691,39.00,-105,39.01,-105,America/Denver
187000004,I-25 S,25,S,0.691,39.01,-105.001,39.00,-105.001,America/Denver
187000005,,86,E,0.5,39.5,-105,39.5,-104.99,America/Denver
187000006,,86,E,999999,39.5,-104.99,39.5,-104.98,America/Denver
"""


def by_source(*speeds):
    rows = "".join(f"{source},116+04100,2023-06-01 07:00:00,{mph}\n" for source, mph in speeds)
    return "datasource,tmc_code,measurement_tstamp,speed\n" + rows


def test_of_several_vehicle_sources_the_one_for_all_vehicles_is_read(save):
    rows, report = converted(save(by_source((TRUCKS, 45), (BOTH, 60), (CARS, 68))), *ZONE)
    assert column(rows, "speed_kmh") == [96.561]
    assert "2 rows of NPMRDS (Passenger vehicles), NPMRDS (Trucks) were passed over" in report


def test_trucks_and_cars_without_their_combination_are_refused(save):
    assert "Export one source" in refusal(save(by_source((TRUCKS, 45), (CARS, 68))), *ZONE)


def test_trucks_alone_are_read_with_a_warning(save):
    rows, report = converted(save(by_source((TRUCKS, 50))), *ZONE)
    assert column(rows, "speed_kmh") == [80.467]
    assert "NPMRDS (Trucks) alone" in report


def test_marks_and_speeds_from_history_are_not_measurements(save):
    cells = ["50,1,30", "999999,9999,30", "inf,inf,30", "65,1,10", "50,1,20"]
    file = save(
        "xd_id,measurement_tstamp,speed,travel_time_minutes,confidence_score\n"
        + "".join(f"7,2023-06-01 07:{5 * n:02}:00,{row}\n" for n, row in enumerate(cells))
    )
    rows, report = converted(file, *ZONE)
    assert column(rows, "speed_kmh") == [80.467, None, None, None, 80.467]
    assert column(rows, "travel_time_s") == [60, None, None, None, 60]
    assert "partly on history" in report


def test_the_last_row_settles_day_and_month(save):
    file = save("xd_id,measurement_tstamp,speed\n7,02/06/2023 07:05,50\n7,13/06/2023 07:05,50\n")
    assert [row["time"][:10] for row in converted(file, *ZONE)[0]] == ["2023-06-02", "2023-06-13"]


def test_xd_segments_are_laid_out_along_their_roads(tmp_path):
    (tmp_path / "XD_Identification.csv").write_text(SEGMENTS)
    found = read_network(str(tmp_path), ReadOptions())
    places = {
        d.detector_id[-1]: (d.road, d.direction, round(d.position_km / MILE, 2))
        for d in found.network.detectors
    }
    assert places == {
        "1": ("I-25", "N", 0),
        "2": ("I-25", "N", 0.69),
        "3": ("I-25", "N", 2.07),
        "4": ("I-25", "S", 0.69),
        "5": ("86", "E", 0),
    }
    assert found.timezone == "America/Denver"


def test_xd_readings_take_their_zone_from_the_table_beside_them(tmp_path):
    readings = tmp_path / "Readings.csv"
    readings.write_text("xd_id,measurement_tstamp,speed\n187000001,2023-06-01 07:05:00,50\n")
    assert "XD_Identification.csv" in refusal(readings)
    (tmp_path / "XD_Identification.csv").write_text(SEGMENTS)
    [row], _ = converted(readings)
    assert (row["time"], float(row["speed_kmh"])) == ("2023-06-01T13:05:00+00:00", pytest.approx(80.467))
