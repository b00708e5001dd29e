"""How Dask is set up, alike on this machine and in a cluster."""

from pathlib import Path
from typing import Any

from distributed import Security
from distributed.scheduler import DEFAULT_EXTENSIONS
from distributed.spans import SpansSchedulerExtension

from sections.errors import InputError

DASK_SETTINGS: dict[str, Any] = {
    # A stolen task finds a cold cache, which costs more than waiting for its own worker.
    "distributed.scheduler.work-stealing": False,
    # A frozen worker is given up within twice this, in time for others to take over its sections.
    "distributed.scheduler.worker-ttl": "30s",
    "distributed.scheduler.http.routes": ["distributed.http.health"],
    "distributed.worker.http.routes": ["distributed.http.health"],
    "distributed.worker.profile.enabled": False,
    # The cache is memory that Dask does not manage; it would pause or kill a worker for it.
    "distributed.worker.memory.target": False,
    "distributed.worker.memory.spill": False,
    "distributed.worker.memory.pause": False,
    "distributed.worker.memory.terminate": False,
    "distributed.admin.low-level-log-length": 100,
    "distributed.admin.system-monitor.log-length": 100,
    # Dask's own setting makes the allocator hand back, and fault in again, every array of a task.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 24 << 20,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 12 << 20,
    "distributed.nanny.pre-spawn-environ.POLARS_MAX_THREADS": 1,
    "distributed.nanny.pre-spawn-environ.NUMBA_NUM_THREADS": 1,
}

_TLS_FILES = ("ca.crt", "tls.crt", "tls.key")


class _NoSpans(SpansSchedulerExtension):
    """Dask's spans keep a record of every task for as long as the scheduler lives."""

    def observe_tasks(self, *_: Any, **__: Any) -> dict[Any, Any]:
        return {}

    def heartbeat(self, *_: Any, **__: Any) -> None:
        pass


def scheduler_options() -> dict[str, Any]:
    kept = {name: extension for name, extension in DEFAULT_EXTENSIONS.items() if name != "stealing"}
    return {"dashboard": False, "extensions": kept | {"spans": _NoSpans}}


def security(tls_folder: Path | None, scheduler: str | None = None) -> Security | None:
    """Mutual TLS: each side must show a certificate from the folder's authority."""
    if tls_folder is None:
        return None
    if scheduler is not None and not scheduler.startswith("tls://"):
        raise InputError("ROADCAST_TLS_FOLDER is set, so the scheduler's address must begin with tls://.")
    authority, certificate, key = (str(tls_folder / name) for name in _TLS_FILES)
    roles = ("client", "scheduler", "worker")
    files = {f"tls_{role}_cert": certificate for role in roles} | {f"tls_{role}_key": key for role in roles}
    found = Security(require_encryption=True, tls_ca_file=authority, **files)
    try:
        found.get_connection_args("client")
    except OSError as error:
        raise InputError(
            f"ROADCAST_TLS_FOLDER: {tls_folder} must hold {', '.join(_TLS_FILES)} in PEM form: {error}."
        ) from error
    return found
