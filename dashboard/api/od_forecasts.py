"""The O-D forecast: its pairs, its totals, and where it differs most from the usual."""

from datetime import date, datetime
from typing import Annotated, Any

import numpy as np
from fastapi import APIRouter, Depends, Query

from dashboard.api.replies import Issued, Paged, Reply
from dashboard.data_source import DatabaseView, NotFoundError
from dashboard.request_parameters import CurrentView, IssuedAt, Page, Text, paging, parse_time_parameter
from sections.arrays import Floats, Ints
from storage.database.tables import od_forecasts
from storage.database.tables.demand_days import load_zones
from storage.database.tables.od_forecasts import PublishedOdCycle

router = APIRouter(prefix="/demand", tags=["demand"])


class OdIssued(Issued):
    interval_min: int


class Pair(Reply):
    origin: str
    destination: str
    trips: float
    usual_trips: float
    """The mean of that weekday and time over the last weeks."""


class Pairs(OdIssued, Paged):
    target_times: list[datetime]
    """The intervals that are added up."""
    pairs: list[Pair]


class Total(Reply):
    target_time: datetime
    trips: float
    trips_p10: float | None
    trips_p90: float | None
    usual_trips: float


class OdMatch(Reply):
    rank: int
    matched_date: date
    weight: float


class Totals(OdIssued):
    totals: list[Total]
    matches: list[OdMatch]
    notes: list[str]


class ZoneTotal(Reply):
    zone: str
    target_time: datetime
    entries: float
    entries_p10: float | None
    entries_p90: float | None
    usual_entries: float
    exits: float
    exits_p10: float | None
    exits_p90: float | None
    usual_exits: float


class ZoneTotals(OdIssued, Paged):
    """The entries and exits of zones. `limit` and `offset` count zones, not rows."""

    zones: list[ZoneTotal]


def _od_issue(moment: CurrentView, issued_at: IssuedAt) -> PublishedOdCycle:
    if (issue := od_forecasts.find_published_od_cycle(moment.connection, issued_at)) is None:
        when = "yet" if issued_at is None else "of that issue time"
        raise NotFoundError(f"There is no O-D forecast {when}. Make one with `roadcast demand forecast`.")
    return issue


RequestedOdIssue = Annotated[PublishedOdCycle, Depends(_od_issue)]


def _target_times(
    moment: CurrentView,
    issue: RequestedOdIssue,
    target_time: Annotated[
        Text | None, Query(description="One interval's start; by default all are added up.")
    ] = None,
) -> list[datetime]:
    if target_time is None:
        return list(issue.target_times)
    if (
        time := parse_time_parameter(moment, target_time, "target_time", issue.issued_at)
    ) not in issue.target_times:
        first, last = (issue.target_times[index].isoformat() for index in (0, -1))
        raise NotFoundError(
            f"No interval starts then. They start every {issue.interval_min} minutes from {first} to {last}."
        )
    return [each for each in issue.target_times if each == time]


TargetTimes = Annotated[list[datetime], Depends(_target_times)]


@router.get("/forecasts", response_model=Pairs)
def demand_forecasts(
    moment: CurrentView,
    issue: RequestedOdIssue,
    times: TargetTimes,
    page: Annotated[Page, paging(1000, 10_000)],
    origin: Text | None = None,
    destination: Text | None = None,
) -> dict[str, Any]:
    """Return the O-D pairs that have forecast trips, the largest first. A pair that is absent has no trips."""
    zones, matrices = load_matrices(moment, issue, times)
    wanted = np.outer(
        *(
            np.isin(zones, zones if end is None else [_require_zone(zones, end)])
            for end in (origin, destination)
        )
    )
    return _pairs_reply(issue, times, page, zones, matrices, _cells_by_size(matrices[0] * wanted))


@router.get("/changes", response_model=Pairs)
def demand_changes(
    moment: CurrentView,
    issue: RequestedOdIssue,
    times: TargetTimes,
    page: Annotated[Page, paging(20, 10_000)],
) -> dict[str, Any]:
    """Return the O-D pairs whose forecast differs from the usual, the largest difference first."""
    zones, matrices = load_matrices(moment, issue, times)
    return _pairs_reply(issue, times, page, zones, matrices, _cells_by_size(abs(matrices[0] - matrices[1])))


@router.get("/totals", response_model=Totals)
def demand_totals(moment: CurrentView, issue: RequestedOdIssue) -> dict[str, Any]:
    """Return the total trips in each interval, beside the usual total, and the past dates that were matched."""
    totals, matches = (
        load(moment.connection, issue) for load in (od_forecasts.load_od_totals, od_forecasts.load_od_matches)
    )
    return vars(issue) | {"totals": totals, "matches": matches}


@router.get("/zones", response_model=ZoneTotals)
def demand_zones(
    moment: CurrentView,
    issue: RequestedOdIssue,
    page: Annotated[Page, paging(100, 500)],
    zone: Text | None = None,
) -> dict[str, Any]:
    """Return the trips from and to each zone in each interval, with their ranges."""
    zones = load_zones(moment.connection)
    wanted = zones if zone is None else (_require_zone(zones, zone),)
    return (
        vars(issue)
        | page.reply_fields(wanted)
        | {"zones": od_forecasts.load_od_zones(moment.connection, issue, page.select(wanted))}
    )


def load_matrices(
    moment: DatabaseView, issue: PublishedOdCycle, times: list[datetime]
) -> tuple[tuple[str, ...], Floats]:
    """Return the zones, and the forecast and usual trips summed over `times`, as (2, origin, destination)."""
    zones = load_zones(moment.connection)
    name, version = f"matrices of {min(len(times), 2)}", (issue.finished_at, times[0], len(zones))
    return zones, moment.source.cached(
        name, version, lambda: od_forecasts.load_od_matrices(moment.connection, issue, times, len(zones))
    )


def _require_zone(zones: tuple[str, ...], zone: str) -> str:
    if zone not in zones:
        raise NotFoundError(f'There is no zone "{zone}".')
    return zone


def _cells_by_size(sizes: Floats) -> Ints:
    """Return the flat indices of the nonzero cells, the largest first."""
    cells = np.flatnonzero(sizes)
    return np.asarray(cells[np.argsort(-sizes.ravel()[cells], kind="stable")])


def _pairs_reply(
    issue: PublishedOdCycle,
    times: list[datetime],
    page: Page,
    zones: tuple[str, ...],
    matrices: Floats,
    cells: Ints,
) -> dict[str, Any]:
    ranks = range(len(cells))
    ends = (divmod(int(cells[rank]), len(zones)) for rank in page.select(ranks))
    rows = [(zones[o], zones[d], *(round(float(trips), 3) for trips in matrices[:, o, d])) for o, d in ends]
    pairs = [dict(zip(Pair.model_fields, row, strict=True)) for row in rows]
    return vars(issue) | page.reply_fields(ranks) | {"target_times": times, "pairs": pairs}
