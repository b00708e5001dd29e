"""Placing events on made-up roads at the equator, where a degree is 111.2 km both ways."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sections.network.elements import Detector
from sections.network.placing import Location, OffRoadError, RoadLocator
from sections.network.road_names import matching_roads


def at(east_km, north_km):
    return east_km / 111.2, north_km / 111.2


def carriageway(road, direction, ascending, places):
    return [
        Detector(f"{road}{direction}{km}", "loop", road, direction, km, ascending, None, 3, *at(*place)[::-1])
        for km, place in places.items()
    ]


LOCATOR = RoadLocator(
    [
        *carriageway("I-94", "E", True, {100 + km: (km, 0) for km in (0, 2, 4, 10)}),
        *carriageway("I-94", "W", False, {100 + km: (km, 0.03) for km in (0, 2, 4, 10)}),
        *carriageway("US-94", "N", True, {km: (30, km) for km in (0, 5)}),
        *carriageway("A27", "Re", True, {km: (50, km) for km in (0, 5)}),
        *carriageway("A27", "Li", False, {km: (49.97, km) for km in (0, 5)}),
    ]
)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        *((name, ["I-94"]) for name in ("I94", "i 94", "Interstate Highway 94", "IH-94", "I-94 EB", "I-094")),
        *((name, ["T.H.36"]) for name in ("MN 36", "Hwy 36", "36", "State Route 36")),
        ("U.S. Highway 169", ["U.S.169"]),
        ("I-35 W", ["I-35W"]),
        ("SR-57", ["57"]),
        ("kehä i", ["Kehä I"]),
        ("94", ["I-94", "US-94"]),
        *((name, []) for name in ("I-35", "I-169", "County Road 57", "I-494", "Main Street", "Road", "")),
    ],
)
def test_spellings_of_a_road(name, expected):
    assert (
        matching_roads(name, ["I-94", "US-94", "I-94 CD", "T.H.36", "U.S.169", "I-35W", "57", "Kehä I"])
        == expected
    )


@pytest.mark.parametrize(
    ("location", "expected"),
    [
        (Location(("I94",), "eastbound", 103), [("I-94", "E", 103, None)]),
        (Location(("I94",), "both", 103, 105), [("I-94", "E", 103, 105), ("I-94", "W", 105, 103)]),
        (Location(("94", "I 94"), None, 105, 103), [("I-94", "W", 105, 103)]),
        (Location(("I-94",), "negative", 105), [("I-94", "W", 105, None)]),
        (Location(("I-94",), "E", 50, 101), [("I-94", "E", 98, 101)]),
        (Location(("I-94",), "WB", line=(at(3, -0.1),)), [("I-94", "W", 103, None)]),
        (Location(("I-94",), "E", line=(at(7, 1.1),)), [("I-94", "E", 107, None)]),
        (Location(("94",), "E", line=(at(3, 0),)), [("I-94", "E", 103, None)]),
        (Location(line=(at(3, 0), at(1, 0))), [("I-94", "W", 103, 101)]),
        (Location(line=(at(3, 0.03),), bearing_deg=80), [("I-94", "E", 103, None)]),
        (Location((), "both", line=(at(1, 0), at(3, 0))), [("I-94", "E", 101, 103), ("I-94", "W", 103, 101)]),
        (Location(("A27",), "southBound", line=(at(50, 2),)), [("A27", "Li", 2, None)]),
        (Location(("I-94",), "E", 103.4, line=(at(3, 0),)), [("I-94", "E", 103.4, None)]),
        (Location(("I-94",), "E", 102, line=(at(2, 1.5),)), [("I-94", "E", 102, None)]),
        (Location(("I-94",), "E", 240, line=(at(3, 0),)), [("I-94", "E", 103, None)]),
    ],
)
def test_places_worked_by_hand(location, expected):
    assert LOCATOR.place(location) == expected


@pytest.mark.parametrize(
    ("location", "cause"),
    [
        (Location(("94",), "E", 103), "the road could be I-94 or US-94"),
        (Location(("I-94",), "N", 103), "the direction must be E or W"),
        (Location(("I-94",), None, 103), "the direction could be E or W"),
        (Location(("I-94",), "W", 112.1), "the detectors of I-94 W reach only from km 100 to 110"),
        (Location(("Frontage Road",), "E", line=(at(3, 0),)), "no such road"),
        (Location(line=(at(3, 0),)), "could be on I-94 E or I-94 W"),
        (Location(line=(at(3, -0.2), at(3, 0.2))), "no carriageway there runs in its direction"),
        (Location(line=(at(1.9, 0.3), at(2.1, 0.3))), "near no road"),
        (Location(("US-94",), "S", line=(at(30, 2),)), "no carriageway there runs in its direction"),
        (Location(("I-94",), "E", line=(at(12.5, 0),)), "too far"),
        (Location(("I-94",), "E", 103, line=(at(400, 0),)), "too far"),
        (Location(), "neither coordinates nor"),
    ],
)
def test_what_falls_on_no_road_says_why(location, cause):
    with pytest.raises(OffRoadError, match=cause):
        LOCATOR.place(location)


def test_coordinates_are_of_no_use_without_the_detectors_own():
    locator = RoadLocator([Detector("a", "probe", "A1", "S", 9, False, length_km=5)])
    assert locator.place(Location(("A1",), "S", 2.5, line=((5, 50),))) == [("A1", "S", 2.5, None)]
    with pytest.raises(OffRoadError, match="the detectors have none"):
        locator.place(Location(line=((5, 50),)))


@given(st.floats(3, 30), st.floats(0.5, 3), st.floats(0.1, 9), st.booleans())
def test_a_point_on_a_bend_is_placed_near_its_true_kilometre(radius_km, spacing_km, true_km, ascending):
    def on_arc(km):
        return radius_km * math.sin(km / radius_km), radius_km * math.cos(km / radius_km)

    marks = [spacing_km * count for count in range(math.ceil(9 / spacing_km) + 1)]
    locator = RoadLocator(carriageway("A1", "N", ascending, {km: on_arc(km) for km in marks}))
    (place,) = locator.place(Location(("A1",), "N", line=(at(*on_arc(true_km)),)))
    assert place.position_km == pytest.approx(true_km, abs=0.1)
