"""Live scores, and how fresh everything is."""

from datetime import date, timedelta
from typing import Annotated, Any

from fastapi import APIRouter, Query

from dashboard.api.replies import Paged, Reply
from dashboard.data_source import NotFoundError
from dashboard.request_parameters import CurrentView, Page, Text, paging
from dashboard.status import StatusReply, status_reply
from sections.clock import FIRST_YEAR
from sections.errors import InputError
from storage.database.tables.live.feeds import FeedStatus, load_feeds
from storage.database.tables.summaries import last_scored_date, load_scores

router = APIRouter(tags=["operations"])
_DEFAULT_DAYS, _MAX_DAYS = 14, 366


class Score(Reply):
    date: date
    method: str
    horizon_min: int
    points: int
    mae_kmh: float
    rmse_kmh: float
    mape_pct: float
    coverage_pct: float
    """The percentage of readings that fell within p10 to p90. The aim is 80."""


class Scores(Paged):
    scores: list[Score]


@router.get("/scores", response_model=Scores)
def scores(
    moment: CurrentView,
    page: Annotated[Page, paging(1000, 10_000)],
    first: Annotated[date | None, Query(alias="from", description="By default, 14 dates in all.")] = None,
    last: Annotated[date | None, Query(alias="to", description="By default the last that is scored.")] = None,
    section_id: Annotated[
        Text | None, Query(description="A global section; by default all together.")
    ] = None,
) -> dict[str, Any]:
    """Return the live forecasts' errors by local date, beside `weekly` and `persistence` on the same points."""
    if section_id is not None and section_id not in moment.network.regions:
        raise NotFoundError(f'There is no global section "{section_id}".')
    earliest = date(FIRST_YEAR, 1, 1)
    last = last or max(last_scored_date(moment.connection) or first or earliest, first or earliest)
    first = first or max(last, earliest) - timedelta(days=_DEFAULT_DAYS - 1)
    if not 0 <= (last - first).days < _MAX_DAYS:
        raise InputError(f"From {first} to {last} must be 1 to {_MAX_DAYS} dates.")
    found = load_scores(moment.connection, first, last, section_id)
    return page.reply_fields(found) | {"scores": page.select(found)}


class Feeds(Reply):
    feeds: list[FeedStatus]


@router.get("/feeds")
def feeds(moment: CurrentView) -> Feeds:
    """Return each live feed's last success, the end of its readings, and its error if it has one."""
    return Feeds(feeds=load_feeds(moment.connection))


@router.get("/status")
def status(moment: CurrentView) -> StatusReply:
    """Return how fresh the readings and the forecast are, and how the last cycle and each job ended."""
    return status_reply(moment.status())
