import pytest

from sections.errors import InputError
from sections.network.elements import Detector
from sections.routing.road_map import RoadMap
from sections.routing.route_ends import find_route_ends

NAMES = ("Quay", "Mill Lane", "Mill Lane", "圓山")
DETECTORS = [
    Detector(f"{way}{km}", "loop", "A1", way, km, way == "N", name=name)
    for way in "NS"
    for km, name in enumerate(NAMES)
]


def ends(origin, destination):
    return find_route_ends(DETECTORS, RoadMap(DETECTORS, ()), origin, destination)


def test_names_choose_the_direction_that_leads_from_one_to_the_other():
    assert [ends("quay", "圓山"), ends("圓山", "Quay"), ends("S1", " QUAY")] == [
        ("N0", "N3"),
        ("S3", "S0"),
        ("S1", "S0"),
    ]


@pytest.mark.parametrize(
    ("destination", "message"),
    [
        ("mill  lane", "fits 2 trips.*N0 N1, from .*N0 N2"),
        ("s", "such as S0 or S1 or S2"),
        ("Mill", "such as N1 or N2"),
    ],
)
def test_ambiguity_is_named_and_ids_are_suggested_by_prefix_or_name(destination, message):
    with pytest.raises(InputError, match=message):
        ends("Quay", destination)
