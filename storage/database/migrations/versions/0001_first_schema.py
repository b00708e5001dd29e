"""The first schema: private tables in `internal`, and the public views with their comments."""

import tomllib
from pathlib import Path

from alembic import op

from storage.database import driver_cursor

revision = "0001"
down_revision = None

_COLUMNS = """
    SELECT c.relkind, a.attname FROM pg_class c JOIN pg_attribute a ON a.attrelid = c.oid
    WHERE c.oid = %s::regclass AND a.attnum > 0
"""


def upgrade() -> None:
    comments = tomllib.loads(_read("0001_comments.toml"))
    with driver_cursor(op.get_bind()) as cursor:
        cursor.execute("SET LOCAL search_path = public")
        cursor.execute(_read("0001_tables.sql"))
        cursor.execute(_read("0001_views.sql"))
        for name, about in comments["relations"].items():
            cursor.execute(_COLUMNS, [name])
            columns = cursor.fetchall()
            cursor.execute(f"COMMENT ON {'VIEW' if columns[0][0] == 'v' else 'TABLE'} {name} IS %s", [about])
            meanings = comments["columns"] | comments.get(name, {})
            for _, column in columns:
                cursor.execute(f"COMMENT ON COLUMN {name}.{column} IS %s", [meanings[column]])


def _read(name: str) -> str:
    return Path(__file__).with_name(name).read_text(encoding="utf-8")
