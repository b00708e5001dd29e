"""The one row that says what this store is."""

from dataclasses import dataclass

from sqlalchemy import Connection

from storage.database.connection import execute, rows


@dataclass(frozen=True)
class Store:
    store_id: str
    timezone: str
    country: str | None


def load_store(connection: Connection) -> Store | None:
    found = rows(connection, "SELECT store_id::text, timezone, country FROM internal.store")
    return Store(*found[0]) if found else None


def save_store(connection: Connection, timezone: str, country: str | None) -> None:
    execute(
        connection,
        """INSERT INTO internal.store (timezone, country) VALUES (:timezone, :country)
           ON CONFLICT (only_row) DO UPDATE SET timezone = :timezone, country = :country""",
        timezone=timezone,
        country=country,
    )
