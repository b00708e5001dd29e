from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sections.errors import InputError
from sections.network.elements import Detector, Junction
from sections.routing.road_map import RoadMap, default_routes

GATE = Detector("gate", "gate", "A", "N", 1, True)


def loops(positions_km, direction="N", road="A", **fields):
    return [
        Detector(f"{road}{direction}{km}", "loop", road, direction, km, direction == "N", **fields)
        for km in positions_km
    ]


def probe(name, position_km, length_km, direction="N"):
    return Detector(name, "probe", "A", direction, position_km, direction == "N", length_km)


def junction(name, **positions_km):
    return [Junction(name, road, km) for road, km in positions_km.items()]


def path_stretches(detectors, start, end, junctions=()):
    path = RoadMap(detectors, junctions).path(start, end)
    stretches = zip(path.detectors, path.length_km, strict=True)
    return [(detectors[index].detector_id, round(float(km), 6)) for index, km in stretches]


def test_loops_own_the_road_halfway_to_their_neighbours():
    detectors = [GATE, *loops([6, 0, 2], "S")]
    assert path_stretches(detectors, "AS6", "AS0") == [("AS6", 2), ("AS2", 3), ("AS0", 1)]
    assert RoadMap(detectors, []).stretch_km.tolist() == [0, 2, 1, 3]


def test_given_length_comes_before_nearness():
    detectors = loops([0], length_km=7) + loops([4, 10], length_km=0.4)
    assert path_stretches(detectors, "AN0", "AN10") == [("AN0", 3.5), ("AN4", 3.5), ("AN10", 3)]


def test_probe_comes_before_loops():
    assert path_stretches([*loops([0, 3, 8]), probe("p", 2, 3)], "AN0", "AN8") == [
        ("AN0", 1.5), ("AN3", 0.5), ("p", 3), ("AN3", 0.5), ("AN8", 2.5),
    ]  # fmt: skip


def test_path_runs_from_a_probes_start_to_a_probes_end():
    detectors = [probe("p", 2.9, 1.2, "S"), probe("q", 1.7, 1.2, "S")]
    assert path_stretches(detectors, "p", "q") == [("p", 1.2), ("q", 1.2)]


def test_path_to_itself_is_the_detectors_own_stretch():
    assert path_stretches(loops([0, 2, 6]), "AN2", "AN2") == [("AN2", 3)]
    assert path_stretches(loops([0]), "AN0", "AN0") == [("AN0", 0.5)]


def test_path_takes_the_shorter_way_across_junctions():
    detectors = loops([0, 20]) + loops([1], road="B") + loops([30, 5], "S", road="C")
    detour = junction("far", A=20, C=40)
    shortcut = junction("in", A=4, B=0) + junction("out", B=3, C=9)
    assert path_stretches(detectors, "AN0", "CS5", detour) == [
        ("AN0", 10),
        ("AN20", 10),
        ("CS30", 22.5),
        ("CS5", 12.5),
    ]
    assert path_stretches(detectors, "AN0", "CS5", detour + shortcut) == [("AN0", 4), ("BN1", 3), ("CS5", 4)]


def test_ring_road_is_driven_past_its_end():
    ring = [Junction("seam", "A", 0), Junction("seam", "A", 10)]
    assert path_stretches(loops([1, 8]), "AN8", "AN1", ring) == [("AN8", 2), ("AN1", 1)]


@pytest.mark.parametrize(
    ("start", "end", "why"),
    [
        ("AN0", "nobody", 'No detector "nobody"'),
        ("AN0", "AN22", "detectors table, such as AN2"),
        ("gate", "AN2", "gate is a gate"),
        ("AN2", "AN0", "AN0 is upstream of AN2"),
        ("AN0", "AS0", "no way to turn"),
        ("BN9", "AN2", "No way leads from BN9 on B N to AN2 on A N"),
        ("AN2", "twin", "ends where it starts"),
    ],
)
def test_impossible_path_says_why(start, end, why):
    detectors = [GATE, *loops([0, 2]), *loops([0], "S"), *loops([9], road="B"), *loops([9], "S", road="B")]
    detectors.append(replace(detectors[2], detector_id="twin"))
    with pytest.raises(InputError, match=why):
        path_stretches(detectors, start, end, junction("A/B", A=5, B=5))


def test_stand_in_is_the_nearest_on_the_carriageway_within_reach():
    roadmap = RoadMap([GATE, *loops([0, 3, 4, 15]), *loops([3], "S")], [])
    has_forecast = np.array([False, True, False, True, False, False])
    assert roadmap.fallback_detectors(has_forecast).tolist() == [-1, 1, 3, 3, -1, -1]


def test_long_probe_stands_in_for_the_next():
    roadmap = RoadMap([probe("p", 0, 23), probe("q", 23, 12)], [])
    assert roadmap.fallback_detectors(np.array([True, False])).tolist() == [0, 0]


def test_default_routes_are_carriageways_and_local_sections():
    detectors = [GATE, *loops([1, 2], "S", local_section="A_S"), *loops([5, 7], "S", local_section="top")]
    routes = [(route.route_id, route.from_detector, route.to_detector) for route in default_routes(detectors)]
    assert routes == [("A_S_all", "AS7", "AS1"), ("top", "AS7", "AS5"), ("A_S", "AS2", "AS1")]


@given(st.lists(st.tuples(st.integers(0, 50), st.integers(0, 20), st.booleans()), min_size=1), st.booleans())
def test_default_route_covers_any_carriageway_once(rows, ascending):
    detectors = [
        Detector(str(n), "probe" if timed and length else "loop", "A", "N", place / 10, ascending,
                 length / 10 or None)
        for n, (place, length, timed) in enumerate(rows)
    ]  # fmt: skip
    (route,) = default_routes(detectors)
    stretches = path_stretches(detectors, route.from_detector, route.to_detector)
    assert all(km > 0 for _, km in stretches)
    assert path_stretches(detectors[::-1], route.from_detector, route.to_detector) == stretches
    if route.from_detector != route.to_detector:
        ends_km = [d.along_km + (d.length_km if d.kind == "probe" else 0) for d in detectors]
        assert sum(km for _, km in stretches) == pytest.approx(
            max(ends_km) - min(d.along_km for d in detectors)
        )
