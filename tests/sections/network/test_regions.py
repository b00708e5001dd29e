from collections import Counter
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sections.errors import InputError
from sections.network.elements import Detector, Junction
from sections.network.regions import group_regions


def road(name, sizes, regions=None):
    """Global sections name0, name1, ... of the given sizes, one every 10 km."""
    return [
        Detector(f"{name}{number}.{n}", "loop", name, "N", 10 * number + n / size, True,
                 global_section=f"{name}{number}", region=(regions or {}).get(number))
        for number, size in enumerate(sizes)
        for n in range(size)
    ]  # fmt: skip


def groups(regions):
    return sorted(sorted(s for s in regions if regions[s] == region) for region in set(regions.values()))


def test_regions_are_balanced_by_detectors():
    regions = group_regions(road("A", [6, 2, 2, 2, 3, 3]), [], 3)
    assert groups(regions) == [["A0"], ["A1", "A2", "A3"], ["A4", "A5"]]
    assert set(regions.values()) == {"region-1", "region-2", "region-3"}


def test_branch_stays_with_the_section_that_it_meets():
    junctions = [Junction("A/B", "A", 35), Junction("A/B", "B", 0)]
    regions = group_regions(road("A", [2, 2, 2, 2]) + road("B", [4]), junctions, 2)
    assert groups(regions) == [["A0", "A1", "A2"], ["A3", "B0"]]


def test_detached_road_is_a_region_unless_it_is_tiny():
    assert groups(group_regions(road("A", [9, 9]) + road("B", [8]), [], 2)) == [["A0", "A1"], ["B0"]]
    assert groups(group_regions(road("A", [20, 19]) + road("B", [1]), [], 2)) == [["A0"], ["A1", "B0"]]


@pytest.mark.parametrize(("sizes", "count"), [([5], 1), ([5, 5, 5], 2), ([500] * 8, 4)])
def test_default_is_a_region_for_each_thousand_detectors(sizes, count):
    assert len(groups(group_regions(road("A", sizes), []))) == count


def test_named_regions_take_in_the_rest_until_a_count_is_given():
    detectors = road("A", [5, 1, 1, 1], {0: "west", 3: "east"}) + road("B", [1])
    assert group_regions(detectors, []) == {
        "A0": "west",
        "A1": "west",
        "A2": "east",
        "A3": "east",
        "B0": "east",
    }
    assert set(group_regions(detectors, [], 1).values()) == {"region-1"}


@pytest.mark.parametrize("count", [0, 4])
def test_impossible_count_is_refused(count):
    with pytest.raises(InputError, match="from 1 to 3"):
        group_regions(road("A", [1, 1, 1]), [], count)


@given(st.lists(st.lists(st.integers(1, 30), min_size=1, max_size=6), min_size=1, max_size=6), st.data())
def test_any_count_is_met_in_any_row_order(sizes, data):
    detectors = [d for name, some in zip("ABCDEF", sizes, strict=False) for d in road(name, some)]
    count = data.draw(st.integers(1, sum(map(len, sizes))))
    regions = group_regions(detectors, [], count)
    assert (len(regions), len(groups(regions))) == (sum(map(len, sizes)), count)
    assert group_regions(detectors[::-1], [], count) == regions


@given(st.lists(st.integers(1, 30), min_size=4, max_size=9), st.integers(1, 4))
def test_regions_of_one_road_are_contiguous(sizes, count):
    regions = group_regions(road("A", sizes), [], count)
    assert Counter(regions[a] == regions[b] for a, b in pairwise(sorted(regions)))[False] == count - 1
