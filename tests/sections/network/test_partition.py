from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sections.errors import InputError
from sections.network.cuts import has_movable_cuts, move_cuts
from sections.network.elements import Detector, Junction
from sections.network.partition import Partitioning, partition

DEFAULTS = Partitioning()
CROSSING = [Junction("A/B", "A", 4.5), Junction("A/B", "B", 0)]


def loops(positions_km, direction="N", road="A", **fields):
    return [
        Detector(f"{road}{direction}{km}", "loop", road, direction, km, direction == "N", **fields)
        for km in positions_km
    ]


def gate(position_km, road="A", **fields):
    return Detector("gate", "gate", road, "N", position_km, True, **fields)


def positions_by_section(detectors, field="local_section"):
    sections = defaultdict(list)
    for detector in detectors:
        sections[getattr(detector, field)].append(detector.position_km)
    return sections


def test_sections_end_at_junctions_and_are_named_for_them():
    result = partition(loops([1, 2, 6, 7]) + loops([3, 4, 5, 8], "S"), CROSSING, DEFAULTS)
    assert positions_by_section(result) == {
        "A_N_before_B": [1, 2],
        "A_N_after_B": [6, 7],
        "A_S_after_B": [3, 4],
        "A_S_before_B": [5, 8],
    }
    assert positions_by_section(result, "global_section") == {
        "A_before_B": [1, 2, 3, 4],
        "A_after_B": [6, 7, 5, 8],
    }


def test_probe_belongs_where_most_of_it_lies():
    probe = Detector("probe", "probe", "A", "N", 4, True, length_km=3)
    assert partition([probe, *loops([1, 2, 8, 9])], CROSSING, DEFAULTS)[0].local_section == "A_N_after_B"


@pytest.mark.parametrize("settings", [Partitioning(max_local_km=5), Partitioning(max_local_detectors=5)])
def test_long_run_is_cut_evenly(settings):
    result = partition(loops(range(12)), [], settings)
    assert list(positions_by_section(result).values()) == [[0, 1, 2, 3], [4, 5, 6, 7], [8, 9, 10, 11]]


def test_long_road_is_cut_at_one_place_in_both_directions():
    result = partition(loops(range(4)) + loops(range(4), "S"), [], Partitioning(max_global_detectors=4))
    assert positions_by_section(result, "global_section") == {"A": [0, 1, 0, 1], "A_part2": [2, 3, 2, 3]}


def test_lone_detector_joins_a_neighbour_unless_it_is_far_away():
    assert positions_by_section(partition(loops([1, 2, 5]), CROSSING, DEFAULTS)) == {
        "A_N_before_B": [1, 2, 5]
    }
    assert len(positions_by_section(partition(loops([1, 2, 90]), CROSSING, DEFAULTS))) == 2


def test_added_detector_renames_nothing():
    detectors = loops([1, 2, 6, 7])
    assert partition(detectors + loops([0, 9]), CROSSING, DEFAULTS)[:4] == partition(
        detectors, CROSSING, DEFAULTS
    )


def test_named_local_section_stays_whole_across_a_junction():
    result = partition(loops([1, 2, 8, 9]) + loops([4, 5, 6], local_section="mine"), CROSSING, DEFAULTS)
    assert {(d.local_section, d.global_section) for d in result[4:]} == {("mine", "A_after_B")}


def test_global_name_on_one_detector_holds_for_its_local_section():
    detectors = loops([1], local_section="mine", global_section="ours") + loops([2], local_section="mine")
    assert positions_by_section(partition(detectors, [], DEFAULTS), "global_section") == {"ours": [1, 2]}


def test_generated_ids_avoid_the_users():
    result = partition(
        loops([1, 2]) + loops([1, 2], "S", local_section="a", global_section="A_N"), [], DEFAULTS
    )
    assert (result[0].local_section, result[0].global_section) == ("A_N.2", "A.2")


def test_sections_end_where_the_users_regions_do():
    detectors = loops([1], region="west") + loops([2, 7]) + loops([8], region="east")
    assert list(positions_by_section(partition(detectors, [], DEFAULTS), "global_section").values()) == [
        [1, 2],
        [7, 8],
    ]


@pytest.mark.parametrize(
    ("shared", "one", "other"),
    [
        ({"local_section": "x"}, {"global_section": "g"}, {"global_section": "h"}),
        ({"local_section": "x"}, {}, {"direction": "S"}),
        ({"local_section": "x"}, {"region": "r"}, {"region": "s"}),
        ({"global_section": "g"}, {"region": "r"}, {"region": "s"}),
        ({}, {}, {"ascending": False}),
    ],
)
def test_contradiction_names_both_detectors(shared, one, other):
    first, second = loops([1, 2], **shared)
    with pytest.raises(
        InputError, match=rf"AN1 and AN2.*{next(iter(other)).replace('direction', 'carriageway')}"
    ):
        partition([replace(first, **one), replace(second, **other)], [], DEFAULTS)


def test_gate_stays_on_its_side_of_the_junction():
    placed = partition([gate(4.6), *loops([3, 4, 8, 9])], CROSSING, DEFAULTS)[0]
    assert (placed.local_section, placed.global_section) == (None, "A_after_B")


def test_gate_on_another_road_goes_by_coordinates():
    detectors = loops([1, 2], latitude=50, longitude=8) + loops([6, 7], latitude=51, longitude=8)
    ramp = gate(0, "ramp", latitude=50.9, longitude=8)
    assert partition([ramp, *detectors], CROSSING, DEFAULTS)[0].global_section == "A_after_B"


@pytest.mark.parametrize("lost", [gate(0, "ramp"), gate(1, global_section="empty")])
def test_gate_without_a_section_is_refused(lost):
    with pytest.raises(InputError, match=r"Gate gate .* no loop or probe"):
        partition([lost, *loops([1, 2])], [], DEFAULTS)


@given(
    st.sets(
        st.tuples(st.sampled_from(["A", "A N", "a"]), st.sampled_from("NS"), st.integers(0, 40)), min_size=1
    ),
    st.sets(st.integers(0, 40), max_size=4),
    st.randoms(),
)
def test_any_network_gives_nested_sections_in_any_row_order(places, junctions_km, random):
    detectors = [loop for road, direction, km in sorted(places) for loop in loops([km], direction, road)]
    junctions = [Junction("same name", "A", km) for km in junctions_km]
    settings = Partitioning(10, 3, 25, 7)
    result = partition(detectors, junctions, settings)
    local_ids, global_ids = {d.local_section for d in result}, {d.global_section for d in result}
    assert len({(d.local_section, d.global_section, d.carriageway) for d in result}) == len(local_ids)
    assert len({name.lower() for name in local_ids | global_ids}) == len(local_ids) + len(global_ids)
    assert max(map(len, positions_by_section(result).values())) <= 3
    assert partition(result, junctions, settings) == result
    random.shuffle(detectors)
    assert set(partition(detectors, junctions[::-1], settings)) == set(result)


def two_speed_patterns(first_count):
    """Speeds of 16 detectors, of which the first few share one traffic and the rest another."""
    random = np.random.default_rng(0)
    traffic_kmh = random.uniform(30, 110, (200, 2)).repeat([first_count, 16 - first_count], axis=1)
    return np.where(random.random((200, 16)) < 0.1, np.nan, traffic_kmh)


HALVES = partition(loops(range(16)), [], Partitioning(max_local_detectors=8))


@pytest.mark.parametrize(("change", "cut"), [(6, 6), (10, 10), (2, 8)])
def test_cut_moves_to_a_nearby_change_in_traffic(change, cut):
    assert has_movable_cuts(HALVES, [], [])
    assert move_cuts(HALVES, [], [], two_speed_patterns(change)) == ("A_N",) * cut + ("A_N_part2",) * (
        16 - cut
    )


def test_dead_and_stuck_detectors_do_not_attract_the_cut():
    speed_kmh = two_speed_patterns(2)
    speed_kmh[:, 6], speed_kmh[:, 10] = np.nan, 100
    assert move_cuts(HALVES, [], [], speed_kmh).count("A_N") == 8


@pytest.mark.parametrize(("named", "junctions"), [(["AN8"], []), ([], [Junction("A/B", "A", 7.5)])])
def test_junctions_and_the_users_boundaries_stay(named, junctions):
    assert not has_movable_cuts(HALVES, named, junctions)
    assert move_cuts(HALVES, named, junctions, two_speed_patterns(6)).count("A_N") == 8
