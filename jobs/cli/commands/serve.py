"""`roadcast serve`, `dashboard` and `database`: the commands that run until they are told to stop."""

from __future__ import annotations

import logging
from argparse import ArgumentTypeError
from contextlib import closing, suppress
from typing import TYPE_CHECKING, Protocol

from jobs.cli.file_flags import FileArguments, add_inbox_flags, read_options
from jobs.cli.parser import Arguments, Commands
from jobs.cli.shared_flags import add_dashboard_address_flags, add_method_flag, settings_for

if TYPE_CHECKING:
    from sqlalchemy import URL

log = logging.getLogger(__name__)
_DEFAULT_SQL_PORT = 15432


class DatabaseArguments(Arguments, Protocol):
    sql_port: int | None


class ServeArguments(FileArguments, DatabaseArguments, Protocol):
    pass


def add_serve(commands: Commands) -> None:
    parser = commands.add("serve", serve, "ingest, cycle and run daily unattended, and serve the dashboard")
    add_inbox_flags(parser, "inbox/ in the home folder")
    add_dashboard_address_flags(parser)
    add_method_flag(parser)
    about = "also open the embedded database to analysts on this port, as `database` does"
    parser.add_argument("--sql-port", metavar="N", type=_port, help=about)


def serve(arguments: ServeArguments) -> None:
    """Take in the inbox and the feeds, forecast every five minutes and run the daily job, and serve the dashboard."""
    from dashboard.server import listen
    from jobs.cli.serving import (
        checked_settings,
        open_sql_port,
        require_embedded_database,
        serve_inbox_and_feeds,
        stop_on_signal,
    )
    from jobs.runtime.workspace import open_workspace
    from jobs.serve import ServeClock

    settings = checked_settings(arguments)
    if arguments.sql_port is not None:
        require_embedded_database(settings)
    with (
        stop_on_signal() as stop,
        listen(settings.host, settings.port) as listener,
        open_workspace(settings) as workspace,
        open_sql_port(workspace, arguments.sql_port),
    ):
        options = read_options(arguments, workspace.store.timezone)
        serve_inbox_and_feeds(workspace, options, ServeClock(), listener, stop)


def add_dashboard(commands: Commands) -> None:
    parser = commands.add("dashboard", dashboard, "serve the dashboard, the API and the metrics alone")
    add_dashboard_address_flags(parser)


def dashboard(arguments: Arguments) -> None:
    """Serve the dashboard, the API and the metrics, without forecasting."""
    from dashboard.server import listen
    from jobs.cli.serving import serve_dashboard, stop_on_signal
    from jobs.runtime.workspace import open_workspace
    from jobs.serve import ServeClock

    settings = settings_for(arguments, unattended=True)
    with (
        stop_on_signal() as stop,
        listen(settings.host, settings.port) as listener,
        # `create` skips the check of the store, so the dashboard starts while an outside database is away.
        # The metrics then report the outage.
        open_workspace(settings, create=settings.database_url is not None) as workspace,
    ):
        _refuse_newer_database(workspace.database.url)
        with serve_dashboard(workspace, ServeClock(), listener):
            stop.wait()


def add_database(commands: Commands) -> None:
    parser = commands.add("database", database, "open the embedded database to psql, Grafana and other tools")
    about = f"the port on 127.0.0.1, or 0 for any free one (default: {_DEFAULT_SQL_PORT})"
    parser.add_argument(
        "--port", dest="sql_port", metavar="N", type=_port, default=_DEFAULT_SQL_PORT, help=about
    )


def database(arguments: DatabaseArguments) -> None:
    """Keep the embedded database up, with a read-only login on a loopback port, and print its URL."""
    from jobs.cli.serving import open_sql_port, require_embedded_database, stop_on_signal
    from jobs.runtime.workspace import open_workspace

    settings = settings_for(arguments, unattended=True)
    require_embedded_database(settings)
    with (
        stop_on_signal() as stop,
        open_workspace(settings) as workspace,
        open_sql_port(workspace, arguments.sql_port),
    ):
        log.info("The database is open, read-only, until you press Ctrl-C")
        stop.wait()


def _port(text: str) -> int:
    if not (text.isascii() and text.isdecimal() and int(text) <= 65_535):
        raise ArgumentTypeError(f'"{text}" is not a port. Give a number from 0 to 65535')
    return int(text)


def _refuse_newer_database(url: URL) -> None:
    """Raise if the database has a newer format than this release. A database that is away passes."""
    from storage.database.connection import Database, DatabaseUnavailableError
    from storage.database.migrations import has_schema

    with (
        closing(Database(url, retry_for_s=0)) as database,
        suppress(DatabaseUnavailableError),
        database.transaction() as connection,
    ):
        has_schema(connection)
