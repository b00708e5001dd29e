"""The rows of the views `traffic_alerts` and `closures` that touch a span of time, for the API and for Python."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Connection

from sections.clock import Clock
from storage.database.connection import fetch_dicts


@dataclass(frozen=True)
class Listing:
    """A view whose rows last from one time to another, or have not ended."""

    name: str
    starts: str
    ends: str
    key: str

    def rows(self, connection: Connection, clock: Clock, slots: range) -> Sequence[dict[str, Any]]:
        """Return the rows that overlap `slots`, the latest start first."""
        return fetch_dicts(
            connection,
            f"""SELECT * FROM {self.name} WHERE {self.starts} < :stop AND ({self.ends} IS NULL OR {self.ends} > :first)
                ORDER BY {self.starts} DESC, {self.key}""",
            first=clock.time(slots.start),
            stop=clock.time(slots.stop),
        )


ALERTS = Listing("traffic_alerts", "raised_at", "cleared_at", "alert_id")
CLOSURES = Listing("closures", "starts_at", "ends_at", "closure_id")
