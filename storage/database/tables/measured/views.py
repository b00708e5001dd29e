"""Selecting rows from the views of what was measured, for the API and for Python."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Connection

from sections.clock import Clock, date_of
from storage.database.connection import fetch_dicts, fetch_scalar


@dataclass(frozen=True)
class MeasuredView:
    """A view, and the columns that select its rows and put them in order."""

    name: str
    key: str
    """The column that names a detector or a route."""
    when: str
    """The column that dates select on."""
    order: str


READINGS = MeasuredView("readings", "detector_id", "time", "time, step_min")
ERRORS = MeasuredView("speed_forecast_errors", "detector_id", "issued_at", "issued_at, horizon_min")
TRAVEL_TIMES = MeasuredView("measured_travel_times", "route_id", "date", "depart_at")
BOTTLENECKS = MeasuredView("measured_bottlenecks", "detector_id", "date", "starts_at")
RELIABILITY = MeasuredView("route_reliability", "route_id", "month", "month, period")


@dataclass(frozen=True)
class Selection:
    """The rows of a view that fall within some slots and, unless `ids` is None, belong to some detectors or routes.

    A date is selected by its slots, and a month by any of its dates.
    """

    view: MeasuredView
    clock: Clock
    slots: range
    ids: Sequence[str] | None

    def count(self, connection: Connection) -> int:
        return int(fetch_scalar(connection, f"SELECT count(*) {self._source}", **self._values))

    def rows(self, connection: Connection, limit: int | None = None, offset: int = 0) -> list[dict[str, Any]]:
        """Return the rows, sorted by detector or route and then by time."""
        order = f'ORDER BY {self.view.key} COLLATE "C", {self.view.order}'
        query = f"SELECT * {self._source} {order} LIMIT :limit OFFSET :offset"
        return fetch_dicts(connection, query, limit=limit, offset=offset, **self._values)

    @property
    def _source(self) -> str:
        named = "" if self.ids is None else f"AND {self.view.key} = ANY(:ids)"
        return f"FROM {self.view.name} WHERE {self.view.when} >= :first AND {self.view.when} < :stop {named}"

    @property
    def _values(self) -> dict[str, Any]:
        ends, ids = [self.slots.start, self.slots.stop], list(self.ids or ())
        if self.view.when not in ("date", "month"):
            return {"first": self.clock.time(ends[0]), "stop": self.clock.time(ends[1]), "ids": ids}
        first, stop = map(date_of, self.clock.day(ends))
        return {
            "first": first.replace(day=1) if self.view.when == "month" else first,
            "stop": stop,
            "ids": ids,
        }
