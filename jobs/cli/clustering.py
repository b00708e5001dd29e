"""The commands that are the parts of a Dask cluster."""

from cluster.history_cache import worker_cache
from cluster.processes import Listening, run_scheduler, run_worker
from jobs.cli.arguments import Arguments
from jobs.cli.terminal import settings_for
from sections.errors import InputError
from storage.arrays.root import refuse_newer_local_store


def scheduler(arguments: Arguments) -> None:
    tls_folder = settings_for(arguments, unattended=True).tls_folder
    run_scheduler(Listening(arguments.listen_host, arguments.listen_port, arguments.health_port, tls_folder))


def worker(arguments: Arguments) -> None:
    settings = settings_for(arguments, unattended=True)
    if settings.scheduler is None:
        raise InputError("A worker needs a scheduler to join. Pass --scheduler, or set ROADCAST_SCHEDULER.")
    refuse_newer_local_store(settings.store)
    # Loaded now, so that the first cycle does not wait for it and the limit on threads covers it.
    import jobs.cycle  # noqa: F401

    worker_cache.budget_bytes = int(settings.cache_gb * 1e9)
    listening = Listening(
        arguments.listen_host, arguments.listen_port, arguments.health_port, settings.tls_folder
    )
    run_worker(settings.scheduler, arguments.regions or (), arguments.name, listening)
