"""The schema, which Alembic owns. A revision's name is its format's version: 0001, 0002 ..."""

import re
from pathlib import Path

from sqlalchemy import Connection

from sections.errors import InputError
from storage import version
from storage.database.connection import (
    fetch_rows,
    fetch_scalar,
    has_internal_table,
    lift_time_limits,
    lock_until_commit,
)

_FOLDER = Path(__file__).parent
_OLDEST_SERVER = 14
_CREATE_PUBLIC_RELATION = re.compile(
    r"""^\s*CREATE \s+ (?:OR \s+ REPLACE \s+)? (?:VIEW|TABLE) \s+ (?:IF \s+ NOT \s+ EXISTS \s+)?
        (?:public\.)? (\w+) \s* (?:\(|\bAS\b|\bWITH\b)""",
    re.IGNORECASE | re.MULTILINE | re.VERBOSE,
)


def upgrade(connection: Connection, to_format: int | None = None) -> None:
    """Create or upgrade the schema, by default to the current format, all within the caller's transaction."""
    to_format = to_format or version.FORMAT_VERSION
    lift_time_limits(connection)
    lock_until_commit(connection, "schema")
    if _stored_version(connection) == to_format:
        return
    _require_usable_server(connection)
    from alembic import command
    from alembic.config import Config

    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(_FOLDER).replace("%", "%%"))
    command.upgrade(config, f"{to_format:04d}")


def public_relations() -> list[str]:
    """Return the views and tables that users query: those that the migrations' SQL creates in `public`."""
    scripts = [file.read_text(encoding="utf-8") for file in sorted((_FOLDER / "versions").glob("*.sql"))]
    return list(dict.fromkeys(name for sql in scripts for name in _CREATE_PUBLIC_RELATION.findall(sql)))


def has_schema(connection: Connection) -> bool:
    """Return whether the database has a schema of this release or an earlier one.

    A newer schema raises FormatError, as it does in `upgrade` and `require_current`.
    """
    return _stored_version(connection) is not None


def require_schema(connection: Connection) -> int:
    """Return the database's format, which may be an earlier one. Raise if the database has no schema."""
    found = _stored_version(connection)
    if found is None:
        raise InputError(
            "The database holds no Roadcast store yet. Run `roadcast init FOLDER --timezone TZ`."
        )
    return found


def require_current(connection: Connection) -> None:
    """Raise unless the database has exactly the current format."""
    found = require_schema(connection)
    if found < version.FORMAT_VERSION:
        raise version.FormatError(
            f"The database has format {found}, from an earlier Roadcast. Run `roadcast init` to upgrade it."
        )


def _stored_version(connection: Connection) -> int | None:
    if not has_internal_table(connection, "alembic_version"):
        return None
    found: int | None = fetch_scalar(connection, "SELECT version_num::integer FROM internal.alembic_version")
    version.refuse_newer("The database", found or 0)
    return found


def _require_usable_server(connection: Connection) -> None:
    """Raise if the server is too old, or if this user may not create the schema."""
    ((major, name, user, may_create),) = fetch_rows(
        connection,
        """SELECT current_setting('server_version_num')::integer / 10000,
                  quote_ident(current_database()), quote_ident(current_user),
                  has_schema_privilege('public', 'CREATE')
                  AND (has_database_privilege(current_database(), 'CREATE')
                       OR to_regnamespace('internal') IS NOT NULL)""",
    )
    if major < _OLDEST_SERVER:
        raise InputError(f"The server is PostgreSQL {major}, and Roadcast needs {_OLDEST_SERVER} or newer.")
    if not may_create:
        raise InputError(
            f"The user {user} may not create tables in the database {name}. Have its owner run there: "
            f"GRANT CREATE ON DATABASE {name} TO {user}; GRANT CREATE ON SCHEMA public TO {user};"
        )
