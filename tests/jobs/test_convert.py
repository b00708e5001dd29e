"""`convert`, and picking a part of a network."""

import pytest

from tests.support.commands import call
from tests.support.stores import reading_cells, stored_cells
from tests.support.tables import detector, readings, times, write_folder


@pytest.mark.parametrize(
    ("given", "printed"),
    [
        (
            "Time;Detector ID;Speed (mph);occupancy %;step_min\n2024-05-06 08:01;007;62,5;12,5;1\n",
            "time,detector_id,speed_kmh,occupancy,step_min\n2024-05-06T08:01:00+02:00,007,100.584,0.125,1.0\n",
        ),
        (
            "time,detector_id,travel_time_s,flow\n2024-05-06T08:00Z,a,90,3\n",
            "time,detector_id,flow,travel_time_s\n2024-05-06T10:00:00+02:00,a,3.0,90.0\n",
        ),
        (
            "detector_id,road,direction,position_mi\na,I-5,N,10\n",
            "detector_id,kind,road,direction,position_km,ascending\na,loop,I-5,N,16.09344,true\n",
        ),
        ("junction,road,position_mi\nX,I-5,1\n", "junction,road,position_km\nX,I-5,1.609344\n"),
        ("route_id,from_detector,to_detector\nr,a,b\n", "route_id,from_detector,to_detector,name\nr,a,b,\n"),
        ("date,weather\n2024-05-06,Rain\n", "date,weather\n2024-05-06,rain\n"),
    ],
)
def test_any_plain_table_is_printed_in_plain_units_without_a_store(tmp_path, given, printed):
    (tmp_path / "table.csv").write_text(given)
    result = call(
        "convert", tmp_path / "table.csv", "--timezone", "Europe/Berlin", "--home", tmp_path / "none"
    )
    assert (result.status, result.out) == (0, printed)
    assert not (tmp_path / "none").exists()


def test_without_a_zone_nothing_is_printed_and_the_flag_is_named(tmp_path):
    (tmp_path / "table.csv").write_text("time,detector_id,flow\n2024-05-06 08:00,a,3\n")
    result = call("convert", tmp_path / "table.csv")
    assert (result.status, result.out) == (2, "")
    assert "--timezone" in result.err


@pytest.mark.parametrize(
    ("flags", "kept"),
    [(["--road", "i5"], "ab"), (["--road", "5,405"], "abc"), (["--bbox", "-118,33.5,-117,35"], "bc")],
)
def test_a_part_of_a_network_is_picked_and_the_other_readings_are_no_error(roadcast, tmp_path, flags, kept):
    places = {"a": ("I-5", 33), "b": ("I-5", 34), "c": ("I-405", 34.5)}
    detectors = [
        detector(n, north, road, latitude=north, longitude=-117.5) for n, (road, north) in places.items()
    ]
    when = times("2024-05-06", "2024-05-06 02:00")
    write_folder(
        tmp_path, detectors=detectors, **{f"of-{n}": readings(n, when, speed_kmh=90) for n in places}
    )
    assert "rejected" not in roadcast.ok("run", tmp_path, "--timezone", "UTC", *flags).out
    assert stored_cells(roadcast) == reading_cells(readings(kept, when, speed_kmh=90))
    assert "The network has: I-405, I-5" in roadcast.refused("init", tmp_path, "--road", "A1")
