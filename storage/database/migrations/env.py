"""Run by Alembic, on the connection and in the transaction of `storage.database.migrations.upgrade`."""

from alembic import context

connection = context.config.attributes["connection"]
connection.exec_driver_sql("CREATE SCHEMA IF NOT EXISTS internal")
context.configure(connection=connection, version_table_schema="internal")
context.run_migrations()
