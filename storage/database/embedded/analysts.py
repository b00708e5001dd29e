"""The login through which analysts read the embedded database, and the limits that keep them harmless."""

import logging
import os
import secrets
from pathlib import Path

from psycopg2 import sql
from psycopg2.extensions import encrypt_password
from sqlalchemy import Connection

from storage.database import driver_cursor
from storage.database.connection import fetch_rows, fetch_scalar
from storage.database.embedded.supervisor import ANALYST

log = logging.getLogger(__name__)
TIME_LIMIT_S = 60
"""How long a query may run, and how long a transaction may be left open without one."""
MAX_CONNECTIONS = 20
_TRANSACTION_LIMIT_S = 600
"""An open transaction keeps old rows from being vacuumed, however short its queries are."""
_PASSWORD_FILE = "analyst.password"
_BARRED_FUNCTIONS = "^(pg_(try_)?advisory_|lo_creat|lo_from_bytea|pg_logical_emit_message)"
"""Every role may call these by default. They would take the locks that jobs wait for, or write to the disk."""


def load_password(folder: Path) -> str:
    """Return the analysts' password from the server's private folder, generating it the first time."""
    path = folder / _PASSWORD_FILE
    if not path.exists() or not path.read_text(encoding="utf-8").strip():
        new = path.with_suffix(f".{os.getpid()}")
        with open(new, "w", encoding="utf-8", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.write(secrets.token_hex(16) + "\n")
            file.flush()
            os.fsync(file.fileno())
        new.replace(path)
    return path.read_text(encoding="utf-8").strip()


def create_login(connection: Connection, password: str, reader_role: str, timezone: str) -> None:
    """Create the analysts' login as a member of `reader_role`, or put back its password and settings."""
    settings = {
        "default_transaction_read_only": "on",
        "statement_timeout": f"{TIME_LIMIT_S}s",
        "idle_in_transaction_session_timeout": f"{TIME_LIMIT_S}s",
        "client_connection_check_interval": "2s",
        "temp_file_limit": "5GB",
        "max_parallel_workers_per_gather": "0",
        "timezone": timezone,
    }
    role, is_new = (
        sql.Identifier(ANALYST),
        not fetch_scalar(connection, "SELECT to_regrole(:name)", name=ANALYST),
    )
    barred = "SELECT string_agg(oid::regprocedure::text, ', ') FROM pg_proc WHERE proname ~ :names"
    functions = sql.SQL(fetch_scalar(connection, barred, names=_BARRED_FUNCTIONS))
    with driver_cursor(connection) as cursor:
        # The server gets only a hash, so the password cannot reach its log.
        hashed = encrypt_password(password, ANALYST, cursor, "scram-sha-256")
        statements = [
            *([sql.SQL("CREATE ROLE {}").format(role)] if is_new else []),
            sql.SQL("ALTER ROLE {} LOGIN CONNECTION LIMIT {} PASSWORD {}").format(
                role, sql.Literal(MAX_CONNECTIONS), sql.Literal(hashed)
            ),
            sql.SQL("ALTER ROLE {0} RESET ALL; ALTER ROLE {0} IN DATABASE postgres RESET ALL").format(role),
            *(
                sql.SQL("ALTER ROLE {} SET {} = {}").format(role, sql.Identifier(name), sql.Literal(value))
                for name, value in settings.items()
            ),
            sql.SQL("REVOKE TEMPORARY ON DATABASE postgres FROM PUBLIC"),
            sql.SQL("REVOKE EXECUTE ON FUNCTION {} FROM PUBLIC").format(functions),
        ]
        if reader_role != ANALYST:
            statements.append(sql.SQL("GRANT {} TO {}").format(sql.Identifier(reader_role), role))
        cursor.execute(sql.SQL("; ").join(statements))


def end_harmful_sessions(connection: Connection) -> None:
    """End each analyst's session that a job is waiting for, or that has got round its time limits.

    A session can turn its own timeouts off, so they are enforced from outside too.
    """
    ended = fetch_rows(
        connection,
        """WITH waited_for AS (
               SELECT unnest(pg_blocking_pids(pid)) AS pid FROM pg_stat_activity
               WHERE wait_event_type = 'Lock' AND usename <> :analyst),
           harmful AS MATERIALIZED (
               SELECT pid, pid IN (SELECT pid FROM waited_for) AS blocks FROM pg_stat_activity
               WHERE usename = :analyst AND (
                   pid IN (SELECT pid FROM waited_for)
                   OR state <> 'idle' AND state_change < now() - :limit_s * interval '1 second'
                   OR xact_start < now() - :transaction_s * interval '1 second'))
           SELECT blocks FROM harmful WHERE pg_terminate_backend(pid)""",
        analyst=ANALYST,
        # The server's own timeout comes first, as it leaves the session open and says what happened.
        limit_s=TIME_LIMIT_S + 1,
        transaction_s=_TRANSACTION_LIMIT_S,
    )
    for (blocks,) in ended:
        cause = "a job was waiting for it" if blocks else "it ran past the time limit"
        log.warning("Ended an analyst's session, because %s", cause, extra={"event": "session_ended"})
