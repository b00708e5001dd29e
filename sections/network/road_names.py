"""Matching the ways in which sources spell a road and a direction to the network's own names."""

import re
from collections.abc import Collection

from sections.network.elements import COMPASS, normalise_direction

COMPASS_DEGREES = {"n": 0.0, "e": 90.0, "s": 180.0, "w": 270.0}
BOTH = "both"

_STATE_ROUTE, _COUNTY_ROAD = "sr", "cr"
_CLASSES = {
    **dict.fromkeys(("interstate", "ih", "is"), "i"),
    **dict.fromkeys(("ush", "unitedstates"), "us"),
    **dict.fromkeys(("state", "sh", "sth", "th", "trunk"), _STATE_ROUTE),
    **dict.fromkeys(("county", "csah", "cord"), _COUNTY_ROAD),
}
_STATES = frozenset(
    re.findall(
        "..",
        "alakazarcacoctdeflgahiidiliniakskylamemdmamimnmsmomtnenvnhnjnmnyncndohokorpariscsdtntxutvtvawawvwiwy",
    )
)
_GENERIC_WORDS = re.compile(r"\b(?:highway|hwy|route|rte|rt|freeway|fwy|motorway|road|no)(?![a-z])")
_BOUND = re.compile(r"\s+(?:[nsew]b|(?:north|south|east|west)\s?bound)$")
_NUMBERED = re.compile(r"([a-z]*)0*([0-9]+[a-z]*)")
_BOTH_WAYS = re.compile(r"both(?:[ _-]?(?:ways|directions))?|all(?:[ _-]?directions)?")


def matching_roads(name: str, roads: Collection[str]) -> list[str]:
    """Return the `roads` that a name may mean, taking only the closest kind of match.

    >>> matching_roads("Interstate 94", ["I-94", "US-94", "I-494"])
    ['I-94']
    >>> matching_roads("94", ["I-94", "US-94", "I-494"])
    ['I-94', 'US-94']
    """
    if name in roads:
        return [name]
    kind, number = _class_and_number(name)
    kinds = {road: key[0] for road in roads if number and (key := _class_and_number(road))[1] == number}
    same = [road for road, other in kinds.items() if other == kind]
    return same or [road for road, other in kinds.items() if _may_be_one_class(kind, other)]


def direction_key(direction: str) -> str:
    """Return one spelling for a direction, which is `BOTH` for the two directions of a road.

    >>> [direction_key(each) for each in ("Northbound", "N/B", "NB/SB", "both directions", "Re")]
    ['n', 'n', 'both', 'both', 're']
    """
    key = normalise_direction(direction.strip())
    parts = re.split(r"\s*(?:[/&+,-]|\band\b)\s*", key)
    compass = {part[0] for part in parts if COMPASS.fullmatch(part)}
    return BOTH if _BOTH_WAYS.fullmatch(key) or compass in ({"n", "s"}, {"e", "w"}) else key


def _class_and_number(name: str) -> tuple[str, str]:
    """Split a name such as "U.S. Highway 169" into ("us", "169"). A name without a number stays whole."""
    spelt = _BOUND.sub("", name.casefold().strip())
    if numbered := _NUMBERED.fullmatch(re.sub(r"[\W_]+", "", _GENERIC_WORDS.sub("", spelt))):
        return _CLASSES.get(numbered[1], numbered[1]), numbered[2]
    return "", re.sub(r"[\W_]+", "", spelt)


def _may_be_one_class(one: str, other: str) -> bool:
    """Tell whether one class is a vaguer form of the other: none at all, or "state route" for a state's code."""
    pair = {one, other}
    if "" in pair:
        return _COUNTY_ROAD not in pair
    return _STATE_ROUTE in pair and not pair.isdisjoint(_STATES)
