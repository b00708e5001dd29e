"""Tables of zone totals, of counts on links, and of the profile of demand over time."""

from dataclasses import dataclass, replace
from datetime import date

import numpy as np
import polars as pl

from demand.planning.link_names import LinkNames
from demand.road_graph import RoadGraph
from sections.arrays import Floats
from sections.errors import InputError
from sections.wording import and_others, join_names, printable
from storage.formats.files import InputFile
from storage.formats.limits import LARGEST_NUMBER, MATRIX_ZONES
from storage.formats.options import ReadOptions
from storage.formats.planning.intervals import Intervals, read_hours, read_intervals
from storage.formats.planning.marks import is_negative_mark, is_nines, is_unknown_mark
from storage.formats.planning.matrices import Zones
from storage.formats.planning.rows import ROW_QUALIFIERS, PlanningTable, read_planning_table
from storage.formats.planning.source import Warn, ignore_warning

_TOTALS = {
    "zone": ("zone_id", "taz"),
    "productions": ("production", "origins"),
    "attractions": ("attraction", "destinations"),
}
_COUNTS = {
    "link_id": ("link", "detector_id"),
    "from_node": ("from_node_id", "init_node", "from"),
    "to_node": ("to_node_id", "term_node", "to"),
    "count": ("counts", "flow", "volume", "obs_volume", "obs_count"),
    "time": ("date",),
    "step_min": (),
}
_PROFILE = {"time": ("date",), "share": ("count", "flow", "volume", "trips", "share_pct", "pct", "percent")}
_MAX_CELLS = 50_000_000


@dataclass(frozen=True, eq=False)
class TripEndsTable:
    """The trips that each zone produces and attracts."""

    zones: tuple[str, ...]
    productions: Floats
    attractions: Floats


@dataclass(frozen=True, eq=False)
class CountTable:
    """Vehicle counts at sites on the road graph."""

    sites: list[tuple[int, ...]]
    """The links whose flows each site adds up: parallel links, or both directions of an undirected link."""
    vehicles: Floats
    """(site, interval): NaN where there is no count. Without times there is one interval."""
    intervals: Intervals | None
    hours: float | None = None
    """The hours that the counts cover together, if the table tells."""


def read_totals(
    file: InputFile, options: ReadOptions, warn: Warn, zones: Zones | None = None
) -> TripEndsTable:
    """Read each zone's productions and attractions.

    With `zones`, the result is in that order, and a zone that the table lacks has no trips. Otherwise the
    result is in the table's order.
    """
    rows = read_planning_table(file, options, _TOTALS, ROW_QUALIFIERS)
    rows.require("zone totals", *_TOTALS)
    rows.warn_of_qualifiers(warn)
    table_zones, sides = rows.unique_ids("zone"), rows.amounts("productions", "attractions")
    marks = is_unknown_mark(sides)
    for column, side, is_mark in zip(("productions", "attractions"), sides, marks, strict=True):
        rows.warn_of_gaps(side, column, warn)
        rows.doubt(is_mark, column, 'was taken for a mark of "not known", and so for zero.', warn)
    sides = np.nan_to_num(np.where(marks, 0, sides))
    if len(table_zones) > MATRIX_ZONES:
        raise InputError(f"{file.name}: more than {MATRIX_ZONES:,} zones. Merge zones first.")
    if zones is None:
        return TripEndsTable(table_zones, *sides)
    placed = np.zeros((2, len(zones.ids)))
    placed[:, rows.indexes("zone", zones.ids, zones.unknown_zone_message)] = sides
    return TripEndsTable(tuple(zones.ids), *placed)


def read_counts(
    file: InputFile,
    graph: RoadGraph,
    options: ReadOptions,
    day: date | None = None,
    warn: Warn = ignore_warning,
) -> CountTable:
    """Read link counts. An empty cell, or a mark such as -1 or 999999, is an unknown count. Zero is a count."""
    rows = read_planning_table(file, options, _COUNTS, "|".join((ROW_QUALIFIERS, *_COUNTS["count"])))
    rows.require("counts", "count", *(("from_node", "to_node") if "link_id" not in rows else ()))
    if rows.texts("link_id")[-1].lower() == "total" and rows.frame.height > 1:
        rows = replace(rows, frame=rows.frame.head(-1))
    rows.warn_of_qualifiers(warn)
    (counts,) = rows.amounts("count", lowest=-LARGEST_NUMBER)
    marks = is_negative_mark(counts) | is_nines(counts, 5)
    rows.refuse((counts < 0) & ~marks, "count", "is not a number of zero or more. Correct it, or clear it.")
    rows.doubt(marks, "count", 'was taken for a mark of "not counted".', warn)
    counts[marks] = np.nan
    if np.isnan(counts).all():
        raise InputError(f'{file.name}, column "count": no cell holds a count. Fill in the counts.')
    rows, counts = rows.where(~np.isnan(counts)), counts[~np.isnan(counts)]
    sites: dict[tuple[int, ...], int] = {}
    site = np.array([sites.setdefault(links, len(sites)) for links in _match_links(rows, LinkNames(graph))])
    intervals = read_intervals(rows, day) if "time" in rows else None
    width, interval = (
        (len(intervals.starts), intervals.row_intervals) if intervals else (1, np.zeros_like(site))
    )
    if len(sites) * width > _MAX_CELLS:
        raise InputError(f'{file.name}, column "time": {width:,} different times. Count in common intervals.')
    is_repeated = ~pl.Series(site * width + interval).is_first_distinct().to_numpy()
    cause = f"is a second count of its link{' and time' if intervals else ''}. Add them up, or keep one."
    rows.refuse(is_repeated, "count", cause)
    vehicles = np.full((len(sites), width), np.nan)
    vehicles[site, interval] = counts
    return CountTable(list(sites), vehicles, intervals, read_hours(rows, intervals, warn))


def read_profile(
    file: InputFile, options: ReadOptions, day: date | None = None, warn: Warn = ignore_warning
) -> tuple[Intervals, Floats]:
    """Read each interval's share of demand, scaled to add up to 1 whatever the file's unit.

    Several rows for one time are added up.
    """
    rows = read_planning_table(file, options, _PROFILE, f"{ROW_QUALIFIERS}|origin|destination|zone(_id)?")
    rows.require("shares over time", *_PROFILE)
    rows.warn_of_qualifiers(warn)
    if rows.frame["share"].dtype == pl.String:
        bare = rows.frame.with_columns(pl.col("share").str.strip_chars_end("% "))
        rows = replace(rows, frame=bare)
    (shares,), intervals = rows.amounts("share"), read_intervals(rows, day)
    rows.refuse(np.isnan(shares), "share", "is no number. Write 0 for an interval without trips.")
    if not shares.any():
        raise InputError(f'{file.name}, column "share": all are zero. Give the share of each interval.')
    return intervals, np.bincount(intervals.row_intervals, shares) / shares.sum()


def _match_links(rows: PlanningTable, names: LinkNames) -> list[tuple[int, ...]]:
    """Return the links that each row counts, found by link id or by end nodes."""
    keys = list(zip(*(rows.texts(name) for name in ("link_id", "from_node", "to_node")), strict=True))
    found = {
        key: names.matching(*key) or names.matching(*(part.removesuffix(".0") for part in key))
        for key in set(keys)
    }
    if unmatched := [index for index, key in enumerate(keys) if not found[key]]:
        problem = _why_unmatched(names, *keys[unmatched[0]])
        raise InputError(
            f"{rows.name}, row {rows.frame['row'][unmatched[0]]}: {problem}{and_others(len(unmatched))}"
        )
    return [found[key] for key in keys]


def _why_unmatched(names: LinkNames, link: str, tail: str, head: str) -> str:
    """Say why a count matches no link, and how to cure that."""

    def find(*key: str) -> tuple[int, ...]:
        return names.matching(*key) or names.matching(*(part.removesuffix(".0") for part in key))

    ends, by_id = f'from "{printable(tail)}" to "{printable(head)}"', find(link, "", "")
    if between := find("", tail, head):
        ids = join_names([names.ids[each] for each in between])
        return (
            f'the link {ends} exists, with the id {ids}, so link_id "{printable(link)}" disagrees. '
            "If the ids are from another version of the network, drop the column link_id."
        )
    if by_id:
        own_tail, own_head = map(printable, names.ends[by_id[0]])
        return (
            f'link "{printable(link)}" leads from "{own_tail}" to "{own_head}", not {ends}. '
            "Correct the nodes, or drop the columns from_node and to_node."
        )
    named = [f'"{printable(link)}"'] * bool(link) + [ends] * bool(tail or head)
    cure = "Swap the nodes if you mean the other way" if find("", head, tail) else "Correct it"
    return (
        f"a count on no link, as the network has none {' '.join(named) or 'without a name'}. "
        f"{cure}, or remove the row."
    )
