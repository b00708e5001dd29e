"""`roadcast scheduler` and `worker`: the processes of a Dask cluster."""

from argparse import ArgumentParser
from typing import Protocol

from jobs.cli.parser import Arguments, Commands
from jobs.cli.shared_flags import settings_for, whole_number
from sections.errors import InputError


class ListenArguments(Arguments, Protocol):
    """Where a process listens. These are not named `host` and `port`, which are the dashboard's settings."""

    listen_host: str | None
    listen_port: int
    health_port: int | None


def add_scheduler(commands: Commands) -> None:
    parser = commands.add("scheduler", scheduler, "run a Dask scheduler")
    _add_listen_flags(parser, "127.0.0.1", 8786)


def scheduler(arguments: ListenArguments) -> None:
    """Run a Dask scheduler until it is stopped."""
    from cluster.processes import ListenOptions, run_scheduler

    tls_folder = settings_for(arguments, unattended=True).tls_folder
    run_scheduler(
        ListenOptions(arguments.listen_host, arguments.listen_port, arguments.health_port, tls_folder)
    )


class WorkerArguments(ListenArguments, Protocol):
    regions: list[str] | None
    name: str | None


def add_worker(commands: Commands) -> None:
    parser = commands.add("worker", worker, "run a Dask worker for a region")
    about = "repeatable (default: any that has none)"
    parser.add_argument("--region", dest="regions", metavar="R", action="append", help=about)
    parser.add_argument(
        "--name", metavar="NAME", help="unique in the cluster (default: host name and process id)"
    )
    _add_listen_flags(parser, None, 0)


def worker(arguments: WorkerArguments) -> None:
    """Run a Dask worker until it is stopped."""
    from cluster.history_cache import worker_cache
    from cluster.processes import ListenOptions, run_worker
    from storage.arrays.root import refuse_newer_local_store

    settings = settings_for(arguments, unattended=True)
    if settings.scheduler is None:
        raise InputError("A worker needs a scheduler to join. Pass --scheduler, or set ROADCAST_SCHEDULER.")
    refuse_newer_local_store(settings.store)
    # Imported now, so that the first cycle does not wait for it and the limit on threads covers its libraries.
    import jobs.cycle  # noqa: F401

    worker_cache.budget_bytes = int(settings.cache_gb * 1e9)
    listening = ListenOptions(
        arguments.listen_host, arguments.listen_port, arguments.health_port, settings.tls_folder
    )
    run_worker(settings.scheduler, arguments.regions or (), arguments.name, listening)


def _add_listen_flags(parser: ArgumentParser, host: str | None, port: int) -> None:
    port_number = whole_number(0, 65_535)
    about = f"the address to listen on (default: {host or 'the one that reaches the scheduler'})"
    parser.add_argument("--host", dest="listen_host", metavar="H", default=host, help=about)
    about = f"its port (default: {port or 'any free one'})"
    parser.add_argument("--port", dest="listen_port", metavar="N", type=port_number, default=port, help=about)
    parser.add_argument("--health-port", metavar="N", type=port_number, help="answer GET /health there")
