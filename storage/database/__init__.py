"""PostgreSQL: connections, tables, migrations and the embedded server.

Released migrations import `driver_cursor` from here. They are never edited, so it must not move.
"""

from typing import TYPE_CHECKING, Any

# The embedded server's supervisor lives in this package, and starts faster without SQLAlchemy.
if TYPE_CHECKING:
    from sqlalchemy import Connection


def driver_cursor(connection: "Connection") -> Any:
    """Return psycopg2's own cursor, within the connection's transaction."""
    return connection.connection.cursor()
