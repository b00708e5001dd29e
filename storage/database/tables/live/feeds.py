"""Each feed's health and saved state, and the credits that the data's agencies ask for."""

from collections.abc import Collection
from dataclasses import asdict, dataclass
from datetime import datetime

from sqlalchemy import Connection

from storage.database.connection import execute, fetch_rows, fetch_scalar


@dataclass(frozen=True)
class FeedStatus:
    """A row of the view `feeds`."""

    name: str
    last_success_at: datetime | None
    data_until: datetime | None
    error: str | None
    history_days_left: int


def load_feeds(connection: Connection) -> list[FeedStatus]:
    query = "SELECT name, last_success_at, data_until, error, history_days_left FROM feeds ORDER BY name"
    return [FeedStatus(*row) for row in fetch_rows(connection, query)]


def load_feed_state(connection: Connection, name: str) -> str | None:
    state: str | None = fetch_scalar(
        connection, "SELECT state FROM internal.feeds WHERE name = :name", name=name
    )
    return state


def save_feed(connection: Connection, status: FeedStatus, stale_min: float | None, state: str) -> None:
    """Save a feed as active. `stale_min` is the staleness that its source needs, if that is always late."""
    execute(
        connection,
        """INSERT INTO internal.feeds
           VALUES (:name, true, :last_success_at, :data_until, :error, :history_days_left, :stale_min, :state)
           ON CONFLICT (name) DO UPDATE
           SET active = true, last_success_at = :last_success_at, data_until = :data_until, error = :error,
               history_days_left = :history_days_left, stale_min = :stale_min, state = :state""",
        **asdict(status),
        stale_min=stale_min,
        state=state,
    )


def deactivate_other_feeds(connection: Connection, names: Collection[str]) -> None:
    query = "UPDATE internal.feeds SET active = false WHERE active AND name <> ALL(CAST(:names AS text[]))"
    execute(connection, query, names=list(names))


def feeds_stale_min(connection: Connection) -> float:
    """Return the longest staleness that an active feed needs, or 0."""
    return float(fetch_scalar(connection, "SELECT max(stale_min) FROM internal.feeds WHERE active") or 0)


def save_credits(connection: Connection, credits: Collection[str]) -> None:
    for credit in sorted(credits):
        execute(
            connection, "INSERT INTO internal.credits VALUES (:credit) ON CONFLICT DO NOTHING", credit=credit
        )


def load_credits(connection: Connection) -> list[str]:
    return [
        row.credit for row in fetch_rows(connection, "SELECT credit FROM internal.credits ORDER BY credit")
    ]
