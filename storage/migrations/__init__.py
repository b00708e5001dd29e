"""The schema, which Alembic owns."""

import tomllib
from pathlib import Path

from sqlalchemy import Connection

from sections.errors import InputError
from storage.database import lock_until_commit, scalar

HEAD = "0001"
"""The newest revision, known without importing Alembic. Revisions are numbered in order."""


def upgrade(connection: Connection) -> None:
    lock_until_commit(connection, "schema")
    if _revision(connection) == HEAD:
        return
    from alembic import command
    from alembic.config import Config

    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(Path(__file__).parent).replace("%", "%%"))
    command.upgrade(config, HEAD)


def public_relations() -> list[str]:
    """The views and tables that users query: those to which a migration gives a comment."""
    files = sorted(Path(__file__).with_name("versions").glob("*_comments.toml"))
    return [name for file in files for name in tomllib.loads(file.read_text(encoding="utf-8"))["relations"]]


def has_schema(connection: Connection) -> bool:
    return _revision(connection) is not None


def require_current(connection: Connection) -> None:
    revision = _revision(connection)
    if revision is None:
        raise InputError(
            "The database holds no Roadcast store yet. Run `roadcast init FOLDER --timezone TZ`."
        )
    if revision != HEAD:
        raise InputError("The store is from an earlier Roadcast. Run `roadcast init` to upgrade it.")


def _revision(connection: Connection) -> str | None:
    if scalar(connection, "SELECT to_regclass('internal.alembic_version')") is None:
        return None
    revision: str | None = scalar(connection, "SELECT version_num FROM internal.alembic_version")
    if revision is not None and revision > HEAD:
        raise InputError(
            f"The store has schema {revision}, and this Roadcast knows up to {HEAD}. Install a newer Roadcast."
        )
    return revision
