"""The schema, which Alembic owns. A revision's name is its format's version: 0001, 0002 ..."""

import tomllib
from pathlib import Path

from sqlalchemy import Connection

from sections.errors import InputError
from storage import version
from storage.database.connection import fetch_rows, fetch_scalar, has_internal_table, lock_until_commit

_FOLDER = Path(__file__).parent
_OLDEST_SERVER = 14


def upgrade(connection: Connection) -> None:
    """Create or upgrade the schema to the current format, all within the caller's transaction."""
    lock_until_commit(connection, "schema")
    if _stored_version(connection) == version.FORMAT_VERSION:
        return
    _require_usable_server(connection)
    from alembic import command
    from alembic.config import Config

    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(_FOLDER).replace("%", "%%"))
    command.upgrade(config, f"{version.FORMAT_VERSION:04d}")


def public_relations() -> list[str]:
    """Return the views and tables that users query, which are those given a comment by a migration."""
    files = sorted((_FOLDER / "versions").glob("*_comments.toml"))
    return [name for file in files for name in tomllib.loads(file.read_text(encoding="utf-8"))["relations"]]


def has_schema(connection: Connection) -> bool:
    """Return whether the database has a schema of this release or an earlier one.

    A newer schema raises FormatError, as it does in `upgrade` and `require_current`.
    """
    return _stored_version(connection) is not None


def require_current(connection: Connection) -> None:
    """Raise unless the database has exactly the current format."""
    found = _stored_version(connection)
    if found is None:
        raise InputError(
            "The database holds no Roadcast store yet. Run `roadcast init FOLDER --timezone TZ`."
        )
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
