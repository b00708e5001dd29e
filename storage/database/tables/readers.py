"""The role that can read everything and change nothing."""

import psycopg2
from psycopg2 import sql
from sqlalchemy import Connection

from storage.database import driver_cursor
from storage.database.connection import scalar
from storage.database.migrations import public_relations

_GRANTS = sql.SQL("""
    GRANT USAGE ON SCHEMA internal TO {role};
    GRANT SELECT ON ALL TABLES IN SCHEMA internal TO {role};
    GRANT SELECT ON {relations} TO {role}
""")


def grant_reading(connection: Connection, role: str) -> bool:
    """False if the role does not exist and this user may not create it."""
    exists = "SELECT count(*) FROM pg_roles WHERE rolname = :role"
    with driver_cursor(connection) as cursor:
        if not scalar(connection, exists, role=role):
            try:
                with connection.begin_nested():
                    cursor.execute(sql.SQL("CREATE ROLE {} NOLOGIN").format(sql.Identifier(role)))
            except psycopg2.Error:  # not allowed, or made meanwhile for another database of the server
                if not scalar(connection, exists, role=role):
                    return False
        relations = sql.SQL(", ").join(sql.Identifier("public", name) for name in public_relations())
        cursor.execute(_GRANTS.format(role=sql.Identifier(role), relations=relations))
    return True
