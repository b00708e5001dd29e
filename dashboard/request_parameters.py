"""The dependencies that routes share: the view of the database, the issue time, dates and paging."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date, datetime
from typing import Annotated, Any, TypeVar

from fastapi import Depends, Query, Request
from pydantic import StringConstraints

from dashboard.data_source import DatabaseView
from sections.clock import day_span, parse_time
from sections.errors import InputError
from storage.database.tables.published import PublishedCycle

_Item = TypeVar("_Item")

Text = Annotated[str, StringConstraints(max_length=500, pattern=r"^[^\x00]*$")]


def _moment(request: Request) -> Iterator[DatabaseView]:
    with request.app.state.source.moment() as moment:
        yield moment


CurrentView = Annotated[DatabaseView, Depends(_moment, scope="function")]


def parse_time_parameter(
    moment: DatabaseView, text: str, name: str, after: datetime | None = None
) -> datetime:
    """Parse the query parameter `name` as a time, or as "now". A bare time of day is taken to follow `after`."""
    if text == "now":
        return moment.source.now()
    # A plus that was not escaped in the URL arrives as a space.
    return parse_time(
        re.sub(r"(:\d\d(?:\.\d+)?) (\d\d(?::?\d\d)?)$", r"\1+\2", text), name, moment.store.timezone, after
    )


def _issued_at(
    moment: CurrentView,
    issued_at: Annotated[
        Text | None,
        Query(description="ISO 8601; without an offset, in the network's zone. By default the newest cycle."),
    ] = None,
) -> datetime | None:
    return (
        None
        if issued_at is None or issued_at == "now"
        else parse_time_parameter(moment, issued_at, "issued_at")
    )


IssuedAt = Annotated[datetime | None, Depends(_issued_at)]


def _issue(moment: CurrentView, issued_at: IssuedAt) -> PublishedCycle:
    return moment.issue(issued_at)


RequestedIssue = Annotated[PublishedCycle, Depends(_issue)]


def _requested_slots(
    moment: CurrentView,
    first: Annotated[date | None, Query(alias="from", description="The first local date.")] = None,
    last: Annotated[date | None, Query(alias="to", description="The last local date.")] = None,
) -> range:
    """Return the slots of the dates asked for; by default, all slots."""
    if first and last and first > last:
        raise InputError(f"from {first} is after to {last}. Swap them.")
    days = day_span(first, last)
    return moment.clock.slots_of_days(days)


RequestedSlots = Annotated[range, Depends(_requested_slots)]


@dataclass(frozen=True)
class Page:
    """The `limit` and `offset` of a request."""

    limit: int
    offset: int

    def select(self, items: Sequence[_Item]) -> Sequence[_Item]:
        """Return the items on this page."""
        return items[self.offset : self.offset + self.limit]

    def reply_fields(self, items: Sequence[Any]) -> dict[str, Any]:
        """Return the reply's `total` and `next_offset`."""
        stop = self.offset + self.limit
        return {"total": len(items), "next_offset": stop if stop < len(items) else None}


def paging(default_limit: int, max_limit: int) -> Any:
    """Return a dependency that reads `limit` and `offset` from the query."""

    async def page(
        limit: Annotated[int, Query(ge=1, le=max_limit)] = default_limit,
        offset: Annotated[int, Query(ge=0, le=10**9)] = 0,
    ) -> Page:
        return Page(limit, offset)

    return Depends(page)
