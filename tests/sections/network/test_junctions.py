import csv
import math
from dataclasses import replace

import numpy as np
import pytest

from sections.network.elements import KM_PER_MILE, Detector
from sections.network.junctions import find_junctions

KM_PER_DEGREE = 111.195


def loops_along(name, *corners, spacing_km=1.0):
    """Loops along a line through (east, north) corners, in km from where the equator meets Greenwich."""
    east, north = np.array(corners, float).T
    corners_km = np.concatenate([[0], np.hypot(np.diff(east), np.diff(north)).cumsum()])
    return [
        Detector(f"{name}{km}", "loop", name, "N", float(km), True,
                 latitude=np.interp(km, corners_km, north) / KM_PER_DEGREE,
                 longitude=np.interp(km, corners_km, east) / KM_PER_DEGREE)
        for km in np.arange(0, corners_km[-1] + 1e-9, spacing_km)
    ]  # fmt: skip


def junction_positions(detectors):
    return {(row.junction, row.road): row.position_km for row in find_junctions(detectors)}


def test_roads_meet_where_they_cross_between_detectors():
    detectors = loops_along("A", (0, 0), (20, 0), spacing_km=5) + loops_along(
        "B", (7.3, -4.2), (7.3, 10), spacing_km=3
    )
    assert junction_positions(detectors) == pytest.approx({("A/B", "A"): 7.3, ("A/B", "B"): 4.2}, abs=0.02)


def test_road_that_stops_short_of_another_meets_it():
    detectors = loops_along("A", (0, 0), (20, 0)) + loops_along("B", (8, 1.5), (8, 12))
    assert junction_positions(detectors) == pytest.approx({("A/B", "A"): 8, ("A/B", "B"): -1.5}, abs=0.05)


def test_last_probe_carries_its_road_on_to_its_end():
    spur = [replace(d, kind="probe", length_km=6) for d in loops_along("B", (8, 13), (8, 7), spacing_km=6)]
    assert junction_positions(loops_along("A", (0, 0), (20, 0)) + spur)["A/B", "B"] == pytest.approx(
        13, abs=0.05
    )


@pytest.mark.parametrize("corners", [[(8, 6), (8, 20)], [(2, 1), (15, 1)]], ids=["far", "parallel"])
def test_roads_that_keep_apart_do_not_meet(corners):
    assert junction_positions(loops_along("A", (0, 0), (20, 0)) + loops_along("B", *corners)) == {}


def test_road_on_top_of_another_meets_it_only_at_its_ends():
    weaving = loops_along("B", *[(km, 0.03 * (-1) ** km) for km in range(10, 52)])
    on_a = [
        km
        for (_, name), km in junction_positions(loops_along("A", (0, 0), (80, 0)) + weaving).items()
        if name == "A"
    ]
    assert on_a == pytest.approx([10, 51], abs=0.5)


def test_second_crossing_gets_its_own_name():
    junctions = junction_positions(
        loops_along("A", (0, 0), (30, 0)) + loops_along("B", (10, -5), (10, 5), (18, 5), (18, -5))
    )
    assert (junctions["A/B", "A"], junctions["A/B 2", "A"]) == pytest.approx((10, 18), abs=0.05)


def test_three_roads_at_one_place_are_one_junction_in_any_row_order():
    detectors = (
        loops_along("A", (-9, 0), (9, 0))
        + loops_along("B", (0, -9), (0, 9))
        + loops_along("C", (-6, -6), (6, 6.2))
    )
    assert set(junction_positions(detectors)) == {("A/B/C", "A"), ("A/B/C", "B"), ("A/B/C", "C")}
    assert find_junctions(detectors[::-1]) == find_junctions(detectors)


def test_mistyped_coordinate_draws_no_road():
    stray = loops_along("B", (5, 10), (5, 30))
    stray[9] = replace(stray[9], latitude=-stray[9].latitude)
    assert junction_positions(loops_along("A", (0, 0), (20, 0)) + stray) == {}


def test_no_coordinates_give_no_junctions():
    crossing = loops_along("A", (-5, 0), (5, 0)) + loops_along("B", (0, -5), (0, 5))
    assert find_junctions([replace(d, latitude=None, longitude=None) for d in crossing]) == ()


def real_detectors(folder):
    def km(row, column):
        return float(row.get(f"{column}_km") or float(row[f"{column}_mi"]) * KM_PER_MILE)

    with (folder / "detectors.csv").open(encoding="utf-8") as file:
        return [
            Detector(row["detector_id"], row["kind"], row["road"], row["direction"], km(row, "position"),
                     row.get("ascending", str(row["direction"] in "NE")) == "True", km(row, "length"),
                     latitude=float(row["latitude"]), longitude=float(row["longitude"]))
            for row in csv.DictReader(file)
        ]  # fmt: skip


def test_san_jose_interchange_lies_between_its_ramps(real_data):
    junctions = junction_positions(real_detectors(real_data / "san-jose"))
    assert {name for name, _ in junctions} == {"I-880/SR-87", "I-880/US-101", "SR-87/US-101"}
    assert 4.02 < junctions["I-880/US-101", "I-880"] / KM_PER_MILE < 4.13


def test_taiwan_junctions_are_at_the_signed_interchanges(real_data):
    junctions = junction_positions(real_detectors(real_data / "taiwan"))
    signed_km = {"N1/N3": 11, "N1/N3 2": 99, "N1/N3 3": 192}
    assert {name: junctions[name, "N1"] for name in signed_km} == pytest.approx(signed_km, abs=1)
    assert math.isclose(junctions["N3/N5", "N3"], 16, abs_tol=1)
    assert sum(name == "N1-elevated" for _, name in junctions) == 2
