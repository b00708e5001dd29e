"""The link table of a GMNS network: which links cars may take, in which directions, and their times and capacities.

Beside the specification's columns, it reads those that osm2gmns, DTALite, path4gmns and AequilibraE write.
"""

import re
from typing import NamedTuple

import numpy as np
import polars as pl

from sections.arrays import Bools, Floats, Ints
from sections.errors import InputError
from sections.wording import join_names
from storage.formats.files import InputFile
from storage.formats.limits import LARGEST_NUMBER
from storage.formats.options import ReadOptions
from storage.formats.parsing.values import TRUTHS
from storage.formats.planning.gmns_units import Units
from storage.formats.planning.marks import is_infinite_mark, is_nines
from storage.formats.planning.rows import PlanningTable, read_planning_table
from storage.formats.planning.source import GmnsOptions, Warn, ignore_warning

CAR_USES = r"\b(?:all|auto|autos|car|cars|sov|hov\d?|drive|motor_?vehicles?|vehicles?)\b"

_KINDS = ("facility_type", "link_type_name", "link_type")
_LINK = {
    **dict.fromkeys(("link_id", "from_node_id", "to_node_id", "directed", "dir_flag", "osm_way_id"), ()),
    **dict.fromkeys(("length", "free_speed", "capacity", "lanes", "allowed_uses", *_KINDS), ()),
    **{f"vdf_{name}": (f"vdf_{name}1",) for name in ("alpha", "beta", "fftt", "cap")},
    "toll": ("vdf_toll", "vdf_toll1"),
}
_FACTORS = r"vdf_(plf|phf)\d*"
_UNUSED = (
    rf"{_FACTORS}|vdf_(alpha|beta|fftt|cap|toll\w*|penalty|preload|allowed_uses)\d*"
    r"|(capacity|lanes|speed|travel_time)_(ab|ba)|(link|lane|total)_capacity|free_flow_time|fftt|travel_time"
    r"|alpha|beta|bpr_(alpha|beta)|penalty|preload|closed|is_closed"
)
_NOT_ROADS = (
    r"bike|cycle|foot|walk|pedestrian|rail|steps|bridleway|subway|funicular|narrow_gauge|aeroway|runway|taxiway"
    r"|\b(?:tram|tramway|metro|path|busway|platform)\b"
)
_OSM2GMNS_RAIL_AND_AIR = ("30", "31")
_LANE_VPH = {"freeway|motorway": 2000.0, "ramp|highway|trunk|expressway": 1500.0}
_STREET_LANE_VPH = 900.0
_MAX_LANE_VPH = 3000.0
"""A vehicle every 1.2 seconds. The best freeway lanes carry about 2,400 an hour."""
_MAX_SPEED_KMH = 160.0
_MAX_LANES = 12
_AGREE_WITHIN = 0.05
_ROUNDING_MIN = 0.01


class LinkValues(NamedTuple):
    """The numbers of each row, as `RoadGraph` names them. A closed link has an infinite time."""

    length: Floats
    free_flow_min: Floats
    capacity: Floats
    b: Floats
    power: Floats
    toll: Floats


def read_links_for_cars(file: InputFile, options: ReadOptions, car_uses: str, warn: Warn) -> PlanningTable:
    """Read the links whose `allowed_uses` match `car_uses` or, where that is empty, whose type is a road."""
    links = read_planning_table(file, options, _LINK, _UNUSED)
    links.require(
        "links", "link_id", "from_node_id", "to_node_id", *["free_speed"] * ("vdf_fftt" not in links)
    )
    uses = links.texts("allowed_uses").str.to_lowercase()
    is_road = ~_is_of_kind(links, _NOT_ROADS)
    if "osm_way_id" in links:
        is_road &= ~links.texts("link_type").is_in(_OSM2GMNS_RAIL_AND_AIR).to_numpy()
    kept = np.where((uses == "").to_numpy(), is_road, [bool(re.search(car_uses, each)) for each in uses])
    if not kept.any():
        raise InputError(f'{links.name}, column "allowed_uses": no link is open to cars. Write auto or all.')
    if not kept.all():
        warn(
            f"{links.name}: {(~kept).sum():,} of {len(kept):,} links are not for cars, and were left out "
            f"({join_names(links.texts('link_id').filter(~kept).to_list())}). To keep one, write auto in allowed_uses."
        )
    links = links.where(kept)
    if unused := [column for column in links.unused if _has_effect(links, column)]:
        warn(
            f"{links.name}: these columns were not used: {join_names(unused)}. A link's time and capacity come from "
            "vdf_fftt, vdf_cap, vdf_alpha and vdf_beta (of period 1), or from length, free_speed, capacity and lanes."
        )
    return links


def ids_and_directions(links: PlanningTable, tail: Ints, head: Ints, warn: Warn) -> tuple[list[str], Bools]:
    """Return each row's id, and whether the row stands for one direction only.

    AequilibraE writes a two-way link as two rows with one id. The second has the nodes swapped and dir_flag -1,
    and the first is then one direction, though it says that it is undirected.
    """
    ids, flags = links.ids("link_id"), links.texts("dir_flag").str.strip_suffix(".0").to_numpy()
    spelling = links.texts("directed").str.to_lowercase().replace_strict(TRUTHS | {"": True}, default=None)
    links.refuse(spelling.is_null().to_numpy(), "directed", "is neither true nor false. Write 1 or 0.")
    rows = pl.DataFrame({"id": ids}).with_row_index()
    first, count = rows.select(pl.col("index").first().over("id"), pl.len().over("id")).to_numpy().T
    is_way_back = (count == 2) & (flags == "-1") & (tail == head[first]) & (head == tail[first])
    is_repeated = (first != np.arange(len(ids))) & ~is_way_back
    links.refuse(is_repeated, "link_id", "comes a second time. Keep one row for it.")
    problem = (
        'may mean a two-way link, but the link was taken as one-way. For both ways, write 0 in "directed".'
    )
    links.doubt((flags == "0") & (links.texts("directed") == "").to_numpy(), "dir_flag", problem, warn)
    return ids.to_list(), spelling.to_numpy() | (count == 2)


def link_values(
    links: PlanningTable, straight: Floats, units: Units, given: GmnsOptions, warn: Warn
) -> LinkValues:
    """Return the links' numbers. A link's own vdf_fftt and vdf_cap come before what the other columns imply."""
    finite = ("length", "free_speed", "lanes", "toll", "vdf_alpha", "vdf_beta")
    columns = (*finite, "capacity", "vdf_fftt", "vdf_cap")
    numbers = dict(zip(columns, links.amounts(*columns, lowest=-LARGEST_NUMBER, highest=np.inf), strict=True))
    for column in (*finite, "capacity"):
        is_bad = (numbers[column] < 0) | ((numbers[column] > LARGEST_NUMBER) & (column in finite))
        links.refuse(is_bad, column, "is not a number of zero or more. Write a plain one, without a unit.")
    has_own_time = numbers["vdf_fftt"] >= 0
    length = _lengths(links, numbers["length"], straight, has_own_time, units, warn)
    return LinkValues(
        length,
        _free_flow_min(
            links,
            length * units.length_km,
            numbers["free_speed"] * units.speed_kmh,
            numbers["vdf_fftt"],
            warn,
        ),
        _capacities(links, numbers["capacity"], numbers["lanes"], numbers["vdf_cap"], given, warn),
        np.nan_to_num(numbers["vdf_alpha"], nan=0.15),
        np.nan_to_num(numbers["vdf_beta"], nan=4.0),
        np.nan_to_num(numbers["toll"]),
    )


def _is_of_kind(links: PlanningTable, pattern: str) -> Bools:
    matches = [links.texts(name).str.to_lowercase().str.contains(pattern).to_numpy() for name in _KINDS]
    found: Bools = np.logical_or.reduce(matches)
    return found


def _has_effect(links: PlanningTable, column: str) -> bool:
    """Tell whether an unused column holds anything but gaps and the value that changes nothing."""
    neutral = r"-?1(\.0*)?" if re.fullmatch(_FACTORS, column) else r"0(\.0*)?|false"
    return not links.texts(column).str.contains(f"(?i)^({neutral})?$").all()


def _lengths(
    links: PlanningTable, given: Floats, straight: Floats, has_own_time: Bools, units: Units, warn: Warn
) -> Floats:
    """Return link lengths, with straight-line lengths where none is given."""
    comparable = (given > 0) & (straight > 0)
    if comparable.any() and (
        length_warning := units.length_warning(float(np.median(given[comparable] / straight[comparable])))
    ):
        warn(f'{links.name}, column "length": {length_warning}')
    absent = np.isnan(given)
    unknown = absent & (np.isnan(straight) | (not units.has_known_crs))
    links.refuse(unknown & ~has_own_time, "length", "is empty, and the coordinates do not tell. Fill it in.")
    links.doubt(unknown, "length", "is empty, so the link adds nothing to distances.", warn)
    if count := (absent & ~unknown).sum():
        warn(f"{links.name}: {count:,} links have no length, and were taken to be straight.")
    return np.select([unknown, absent], [0, straight], given)


def _free_flow_min(
    links: PlanningTable, km: Floats, speed_kmh: Floats, own_min: Floats, warn: Warn
) -> Floats:
    """Return free-flow times, which are infinite for closed links."""
    has_speed = speed_kmh > 0
    # Programs fill a column that they do not use with 0 or -1.
    has_own = (own_min > 0) | ((own_min == 0) & ~has_speed)
    links.refuse(~has_speed & ~has_own, "free_speed", "gives no speed. Write one above zero.")
    implied = 60 * km / np.where(has_speed, speed_kmh, np.nan)
    minutes = np.where(has_own, own_min, implied)
    is_closed = has_own & is_infinite_mark(minutes)
    if is_closed.all():
        links.refuse(is_closed, "vdf_fftt", "closes the link, and no link is left. Write times in minutes.")
    links.doubt(
        is_closed, "vdf_fftt", "marks a closed link. To open the link, write its time in minutes.", warn
    )
    differs = ~is_closed & (implied > 0) & ~np.isclose(minutes, implied, _AGREE_WITHIN, _ROUNDING_MIN)
    problem = (
        f"minutes was used, though length and free_speed give {implied[differs.argmax()]:.4g}. "
        "To use those, remove the column."
    )
    links.doubt(differs, "vdf_fftt", problem, warn)
    is_unlimited = links.texts("free_speed").str.contains(r"^9{3,}(\.\d*)?$").to_numpy()
    too_fast = ~has_own & (speed_kmh > _MAX_SPEED_KMH) & ~is_unlimited & ~_is_of_kind(links, "connector")
    problem = (
        f"is {speed_kmh[too_fast.argmax()]:,.0f} km/h, which is too fast for a road. "
        "If the speeds are in another unit, pass --speed-unit, or correct speed in config.csv."
    )
    links.doubt(too_fast, "free_speed", problem, warn)
    return np.where(is_closed, np.inf, minutes)


def _capacities(
    links: PlanningTable, stated: Floats, lanes: Floats, own: Floats, given: GmnsOptions, warn: Warn
) -> Floats:
    """Return each link's capacity over all its lanes, with defaults for missing values."""
    if given.capacity_hours is None:
        warn = ignore_warning
    hours, has_own = given.capacity_hours or 1, own > 0
    is_total = ~np.isnan(stated) & (given.capacity_per == "link")
    for column, is_zero in (("capacity", stated == 0), ("lanes", (lanes == 0) & ~is_total)):
        problem = "gives a link for cars zero capacity. Raise it, or remove the link."
        links.refuse(is_zero & ~has_own, column, problem)
    usual_vph = np.select(
        [_is_of_kind(links, kind) for kind in _LANE_VPH], [*_LANE_VPH.values()], _STREET_LANE_VPH
    )
    if absent := (np.isnan(stated) & ~has_own).sum():
        freeway, ramp = _LANE_VPH.values()
        warn(
            f"{links.name}: {absent:,} links have no capacity. A lane was taken to carry {freeway:,.0f} vehicles "
            f"an hour on a freeway, {ramp:,.0f} on a ramp or highway, and {_STREET_LANE_VPH:,.0f} elsewhere."
        )
    if absent := (np.isnan(lanes) & ~has_own & ~is_total).sum():
        warn(f"{links.name}: {absent:,} links do not give their lanes, and were taken to have one.")
    if given.capacity_per and (has_own | np.isnan(stated)).all():
        warn(f'--capacity-per has no effect, as no link of {links.name} takes its capacity from "capacity".')
    lane_count = np.where(lanes > 0, lanes, 1)
    implied = np.where(np.isnan(stated), usual_vph * hours, stated) * np.where(is_total, 1, lane_count)
    capacity = np.minimum(np.where(has_own, own, implied), LARGEST_NUMBER)
    differs = has_own & (stated > 0) & (lanes > 0) & ~np.isclose(own, implied, _AGREE_WITHIN)
    problem = (
        f"was used as the whole link's capacity, though capacity and lanes give {implied[differs.argmax()]:,.0f}. "
        "To use those, remove the column."
    )
    links.doubt(differs, "vdf_cap", problem, warn)
    # A connector stands for many streets, and a capacity such as 99999 means that there is no limit.
    written = np.where(has_own, own, stated)
    is_road = ~(
        _is_of_kind(links, "connector") | is_nines(written, 4) | (written >= 1e5) | is_nines(lanes, 2)
    )
    _doubt_capacities(links, np.where(is_road, capacity / hours, np.nan), lanes, has_own, is_total, warn)
    return capacity


def _doubt_capacities(
    links: PlanningTable, link_vph: Floats, lanes: Floats, has_own: Bools, is_total: Bools, warn: Warn
) -> None:
    """Warn of capacities and numbers of lanes that no road has, with the likeliest cause."""
    lane_count = np.where(lanes > 0, lanes, np.where(has_own | is_total, _MAX_LANES, 1))
    lane_vph = link_vph / lane_count
    too_high = lane_vph > _MAX_LANE_VPH
    fits_link = lane_vph / np.where(lanes > 0, lanes, _MAX_LANES / 2) <= _MAX_LANE_VPH
    seems_total = too_high & fits_link & ~has_own & ~is_total
    whole = "It looks like the whole link's capacity: if so, pass --capacity-per link."
    longer = "If the capacities are for a longer period, pass its hours as --capacity-hours."
    for odd, column, cure in (
        (seems_total, "capacity", whole),
        (too_high & ~seems_total & ~has_own, "capacity", longer),
        (too_high & has_own, "vdf_cap", longer),
    ):
        problem = f"makes {lane_vph[odd.argmax()]:,.0f} vehicles an hour in each lane, which no lane carries. {cure}"
        links.doubt(odd, column, problem, warn)
    too_wide = (lanes > _MAX_LANES) & ~np.isnan(link_vph)
    links.doubt(
        too_wide, "lanes", "is more lanes than a road has one way. Check that it is not a width.", warn
    )
