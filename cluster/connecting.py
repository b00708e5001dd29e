"""Reaching a Dask cluster: the scheduler that is set, or one started on this machine."""

import logging
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import dask
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster

from cluster.configuration import DASK_SETTINGS, scheduler_options, security
from cluster.history_cache import BUDGET_VARIABLE, DEFAULT_BUDGET_GB
from sections.errors import RoadcastError

_MOST_LOCAL_WORKERS = 8
_PATIENCE_S = 10


@contextmanager
def connect(
    scheduler: str | None,
    local_workers: int | None,
    cache_gb: float = DEFAULT_BUDGET_GB,
    tls_folder: Path | None = None,
) -> Iterator[Client]:
    if scheduler is None:
        with (
            local_cluster(local_workers, cache_gb) as cluster,
            Client(cluster, set_as_default=False, direct_to_workers=True) as client,
        ):
            yield client
        return
    secured = security(tls_folder, scheduler)
    try:
        client = Client(scheduler, timeout=_PATIENCE_S, set_as_default=False, security=secured)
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
    with (
        tempfile.TemporaryDirectory(prefix="roadcast-dask-") as scratch,
        dask.config.set({**DASK_SETTINGS, "temporary-directory": scratch}),
        LocalCluster(
            n_workers=workers or min(CPU_COUNT, _MOST_LOCAL_WORKERS),
            threads_per_worker=1,
            processes=True,
            # Without these, Dask probes a public address to find its own, and listens on every interface.
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs=scheduler_options(),
            memory_limit=0,
            env={BUDGET_VARIABLE: str(cache_gb)},
            silence_logs=logging.CRITICAL,
        ) as cluster,
    ):
        yield cluster
