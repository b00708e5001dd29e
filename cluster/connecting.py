"""Configure Dask, and connect to the scheduler in the settings or to one started on this machine.

The configuration is the same on one machine and in a cluster.
"""

import logging
import multiprocessing
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import dask
import distributed.utils
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster, Security
from distributed.scheduler import DEFAULT_EXTENSIONS
from distributed.spans import SpansSchedulerExtension

from cluster.history_cache import BUDGET_VARIABLE, DEFAULT_BUDGET_GB
from sections.errors import InputError, RoadcastError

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
    # By default an idle process wakes fifty times a second, and samples statistics that nothing here reads.
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.system-monitor.disk": False,
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.admin.low-level-log-length": 100,
    "distributed.admin.system-monitor.log-length": 100,
    # Dask's own setting makes the allocator hand back, and fault in again, every array of a task.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 24 << 20,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 12 << 20,
    "distributed.nanny.pre-spawn-environ.POLARS_MAX_THREADS": 1,
    "distributed.nanny.pre-spawn-environ.NUMBA_NUM_THREADS": 1,
}

_WORKER_LIBRARIES = [
    "distributed",
    "numba",
    "numcodecs",
    "pydantic.dataclasses",
    "sqlalchemy.dialects.postgresql",
]
"""None is Roadcast's own, as those read settings from variables that a worker gets only after the fork."""
_TLS_FILES = ("ca.crt", "tls.crt", "tls.key")
_MAX_LOCAL_WORKERS = 8
_CONNECT_TIMEOUT_S = 10
"""How long to wait for the scheduler to answer."""


class _NoSpans(SpansSchedulerExtension):
    """Turns off Dask's spans, which keep a record of every task for as long as the scheduler lives."""

    def observe_tasks(self, *_: Any, **__: Any) -> dict[Any, Any]:
        return {}

    def heartbeat(self, *_: Any, **__: Any) -> None:
        pass


def scheduler_options() -> dict[str, Any]:
    """Return the arguments for a Dask scheduler with no dashboard, work stealing or spans."""
    kept = {name: extension for name, extension in DEFAULT_EXTENSIONS.items() if name != "stealing"}
    return {"dashboard": False, "extensions": kept | {"spans": _NoSpans}}


def tls_security(tls_folder: Path | None, scheduler: str | None = None) -> Security | None:
    """Return Dask's settings for mutual TLS, or None if there is no TLS folder.

    Each side must show a certificate from the folder's authority.
    """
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


@contextmanager
def connect(
    scheduler: str | None,
    local_workers: int | None,
    cache_gb: float = DEFAULT_BUDGET_GB,
    tls_folder: Path | None = None,
) -> Iterator[Client]:
    """Yield a client of `scheduler`, or of a new local cluster if `scheduler` is None."""
    if scheduler is None:
        with (
            local_cluster(local_workers, cache_gb) as cluster,
            Client(cluster, set_as_default=False, direct_to_workers=True) as client,
        ):
            yield client
        return
    secured = tls_security(tls_folder, scheduler)
    try:
        client = Client(scheduler, timeout=_CONNECT_TIMEOUT_S, set_as_default=False, security=secured)
    except (OSError, ValueError, TypeError) as error:
        cause = "".join(f": {each}" for each in (error, error.__cause__) if each)
        raise RoadcastError(
            f"The Dask scheduler at {scheduler} does not answer{cause}. Start it, check ROADCAST_TLS_FOLDER "
            "if it uses TLS, or unset ROADCAST_SCHEDULER to work on this machine."
        ) from error
    with client:
        yield client


@contextmanager
def local_cluster(workers: int | None, cache_gb: float) -> Iterator[LocalCluster]:
    """Start single-threaded worker processes and their scheduler, listening on loopback only."""
    if dask.config.get("distributed.worker.multiprocessing-method") == "forkserver":
        _preload_fork_server()
    with (
        tempfile.TemporaryDirectory(prefix="roadcast-dask-") as scratch,
        dask.config.set({**DASK_SETTINGS, "temporary-directory": scratch}),
        LocalCluster(
            n_workers=workers or min(CPU_COUNT, _MAX_LOCAL_WORKERS),
            threads_per_worker=1,
            processes=True,
            # Without these, Dask probes a public address to find its own, and listens on every interface.
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs=scheduler_options(),
            memory_limit=0,
            preload=["cluster.memory"],
            env={BUDGET_VARIABLE: str(cache_gb)},
            silence_logs=logging.CRITICAL,
        ) as cluster,
    ):
        yield cluster


def _preload_fork_server() -> None:
    """Have the workers' libraries imported once, in the process that they are forked from."""
    # Without this the server would import a file of the current folder, such as yaml.py, for a library.
    os.environ["PYTHONSAFEPATH"] = "1"
    multiprocessing.set_forkserver_preload(_WORKER_LIBRARIES)
    # Dask would put its own list in place of that one, and first import all of it here, pandas included.
    distributed.utils._forkserver_preload_set = True
