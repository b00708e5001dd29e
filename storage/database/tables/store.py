"""The store's identity (the single row of internal.store), and the read-only role for analysts."""

from dataclasses import dataclass

import psycopg2
from psycopg2 import sql
from sqlalchemy import Connection

from storage.database import driver_cursor
from storage.database.connection import execute, fetch_rows, fetch_scalar
from storage.database.migrations import public_relations

_GRANTS = sql.SQL("""
    GRANT USAGE ON SCHEMA internal TO {role};
    GRANT SELECT ON ALL TABLES IN SCHEMA internal TO {role};
    GRANT SELECT ON {relations} TO {role}
""")


@dataclass(frozen=True)
class StoreInfo:
    """The store's id, time zone and country."""

    store_id: str
    timezone: str
    country: str | None


def load_store(connection: Connection) -> StoreInfo | None:
    """Return the store's identity, or None before `roadcast init` has saved it."""
    found = fetch_rows(connection, "SELECT store_id::text, timezone, country FROM internal.store")
    return StoreInfo(*found[0]) if found else None


def save_store(connection: Connection, timezone: str, country: str | None) -> None:
    execute(
        connection,
        """INSERT INTO internal.store (timezone, country) VALUES (:timezone, :country)
           ON CONFLICT (only_row) DO UPDATE SET timezone = :timezone, country = :country""",
        timezone=timezone,
        country=country,
    )


def grant_read_only(connection: Connection, role: str) -> bool:
    """Let `role` read everything and change nothing, creating the role if need be.

    Returns False if the role does not exist and this user may not create it.
    """
    exists = "SELECT count(*) FROM pg_roles WHERE rolname = :role"
    with driver_cursor(connection) as cursor:
        if not fetch_scalar(connection, exists, role=role):
            try:
                with connection.begin_nested():
                    cursor.execute(sql.SQL("CREATE ROLE {} NOLOGIN").format(sql.Identifier(role)))
            except psycopg2.Error:  # not allowed, or made meanwhile for another database of the server
                if not fetch_scalar(connection, exists, role=role):
                    return False
        relations = sql.SQL(", ").join(sql.Identifier("public", name) for name in public_relations())
        cursor.execute(_GRANTS.format(role=sql.Identifier(role), relations=relations))
    return True
