"""Reaching a Dask cluster: the scheduler that is set, or one started on this machine."""

import logging
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

import dask
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster

from cluster.cache import BUDGET_VARIABLE, DEFAULT_BUDGET_GB
from sections.errors import RoadcastError

_MOST_LOCAL_WORKERS = 8

_DASK_SETTINGS = {
    # A stolen task finds a cold cache, which costs more than waiting for its own worker.
    "distributed.scheduler.work-stealing": False,
    "distributed.worker.profile.enabled": False,
    # The cache is memory that Dask does not manage; it would pause or kill a worker for it.
    "distributed.worker.memory.target": False,
    "distributed.worker.memory.spill": False,
    "distributed.worker.memory.pause": False,
    "distributed.worker.memory.terminate": False,
    # Dask's own setting makes the allocator hand back, and fault in again, every array of a task.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 24 << 20,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 12 << 20,
    "distributed.nanny.pre-spawn-environ.POLARS_MAX_THREADS": 1,
    "distributed.nanny.pre-spawn-environ.NUMBA_NUM_THREADS": 1,
}


@contextmanager
def connect(
    scheduler: str | None, local_workers: int | None, cache_gb: float = DEFAULT_BUDGET_GB
) -> Iterator[Client]:
    if scheduler is None:
        with (
            local_cluster(local_workers, cache_gb) as cluster,
            Client(cluster, set_as_default=False) as client,
        ):
            yield client
        return
    try:
        client = Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise RoadcastError(
            f"The Dask scheduler at {scheduler} does not answer: {error}. "
            "Start it, or unset ROADCAST_SCHEDULER to work on this machine."
        ) from error
    with client:
        yield client


@contextmanager
def local_cluster(workers: int | None, cache_gb: float) -> Iterator[LocalCluster]:
    with (
        tempfile.TemporaryDirectory(prefix="roadcast-dask-") as scratch,
        dask.config.set({**_DASK_SETTINGS, "temporary-directory": scratch}),
        LocalCluster(
            n_workers=workers or min(CPU_COUNT, _MOST_LOCAL_WORKERS),
            threads_per_worker=1,
            processes=True,
            # Without these, Dask probes a public address to find its own, and listens on every interface.
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            memory_limit=0,
            env={BUDGET_VARIABLE: str(cache_gb)},
            silence_logs=logging.CRITICAL,
        ) as cluster,
    ):
        yield cluster
