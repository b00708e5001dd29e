"""Tables of zone totals, of counts on links, and of the profile of demand over time."""

from dataclasses import dataclass, replace
from datetime import date

import numpy as np
import polars as pl

from demand.planning.link_names import LinkNames
from demand.road_graph import RoadGraph
from sections.arrays import Floats
from sections.errors import InputError
from storage.formats.files import InputFile
from storage.formats.limits import MATRIX_ZONES
from storage.formats.options import ReadOptions
from storage.formats.planning.intervals import Intervals, read_intervals
from storage.formats.planning.matrices import Zones
from storage.formats.planning.rows import PlanningTable, read_planning_table
from storage.formats.planning.source import Warn
from storage.formats.report import and_others, printable

_TOTALS = {
    "zone": ("zone_id", "taz"),
    "productions": ("production", "origins"),
    "attractions": ("attraction", "destinations"),
}
_COUNTS = {
    "link_id": ("link", "detector_id"),
    "from_node": ("from_node_id", "init_node", "from"),
    "to_node": ("to_node_id", "term_node", "to"),
    "count": ("counts", "flow", "volume"),
    "time": ("date",),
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


def read_totals(
    file: InputFile, options: ReadOptions, warn: Warn, zones: Zones | None = None
) -> TripEndsTable:
    """Read each zone's productions and attractions.

    With `zones`, the result is in that order, and a zone that the table lacks has no trips. Otherwise the
    result is in the table's order.
    """
    rows = read_planning_table(file, options, _TOTALS)
    rows.require("zone totals", *_TOTALS)
    table_zones, sides = rows.unique_ids("zone"), rows.amounts("productions", "attractions")
    for column, side in zip(("productions", "attractions"), sides, strict=True):
        rows.warn_of_gaps(side, column, warn)
    sides = np.nan_to_num(sides)
    if len(table_zones) > MATRIX_ZONES:
        raise InputError(f"{file.name}: more than {MATRIX_ZONES:,} zones. Merge zones first.")
    if zones is None:
        return TripEndsTable(table_zones, *sides)
    placed = np.zeros((2, len(zones.ids)))
    placed[:, rows.indexes("zone", zones.ids, zones.unknown_zone_message)] = sides
    return TripEndsTable(tuple(zones.ids), *placed)


def read_counts(
    file: InputFile, graph: RoadGraph, options: ReadOptions, day: date | None = None
) -> CountTable:
    """Read link counts. An empty cell is an unknown count, while zero is a count."""
    rows = read_planning_table(file, options, _COUNTS)
    rows.require("counts", "count", *(("from_node", "to_node") if "link_id" not in rows else ()))
    if rows.texts("link_id")[-1].lower() == "total" and rows.frame.height > 1:
        rows = replace(rows, frame=rows.frame.head(-1))
    (counts,) = rows.amounts("count")
    if np.isnan(counts).all():
        raise InputError(f'{file.name}, column "count": every cell is empty. Fill in the counts.')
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
    return CountTable(list(sites), vehicles, intervals)


def read_profile(file: InputFile, options: ReadOptions, day: date | None = None) -> tuple[Intervals, Floats]:
    """Read each interval's share of demand, scaled to add up to 1 whatever the file's unit.

    Several rows for one time are added up.
    """
    rows = read_planning_table(file, options, _PROFILE)
    rows.require("shares over time", *_PROFILE)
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
        link, tail, head = (printable(part) for part in keys[unmatched[0]])
        named = [f'"{link}"'] * bool(link) + [f'from "{tail}" to "{head}"'] * bool(tail or head)
        cure = "Swap the nodes if you mean the other way" if names.matching("", head, tail) else "Correct it"
        raise InputError(
            f"{rows.name}, row {rows.frame['row'][unmatched[0]]}: a count on no link, as the network has none "
            f"{' '.join(named) or 'without a name'}. {cure}, or remove the row.{and_others(len(unmatched))}"
        )
    return [found[key] for key in keys]
