"""Run a Dask scheduler or worker in this process, until a signal stops it."""

import asyncio
import logging
import os
import signal
import socket
import tempfile
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import dask
from distributed import Scheduler, Worker
from distributed.comm.addressing import get_address_host_port
from threadpoolctl import threadpool_limits

from cluster.connecting import DASK_SETTINGS, scheduler_options, tls_security
from cluster.placement import REGION_RESOURCE
from sections.errors import InputError, RoadcastError

log = logging.getLogger(__name__)
_RECONNECT_PAUSE_S = 1
_CLOSE_TIMEOUT_S = 5


@dataclass(frozen=True)
class ListenOptions:
    """Where a scheduler or worker listens, and whether it uses TLS."""

    host: str | None
    port: int
    health_port: int | None
    tls_folder: Path | None

    @property
    def protocol(self) -> str:
        return "tcp" if self.tls_folder is None else "tls"

    @property
    def health_address(self) -> str:
        """The address of the health check. Dask always opens an HTTP port, so by default it stays on loopback."""
        return "127.0.0.1:0" if self.health_port is None else f"{self.host}:{self.health_port}"


def run_scheduler(listening: ListenOptions) -> None:
    """Run a scheduler until SIGTERM or SIGINT."""
    secured = tls_security(listening.tls_folder)
    if secured is None and listening.host not in ("127.0.0.1", "localhost", "::1"):
        log.warning("Without ROADCAST_TLS_FOLDER, whoever reaches this scheduler can run code on its workers")

    async def serve() -> None:
        scheduler = Scheduler(
            host=listening.host,
            port=listening.port,
            protocol=listening.protocol,
            security=secured,
            dashboard_address=listening.health_address,
            **scheduler_options(),
        )
        try:
            await scheduler
        except (OSError, RuntimeError) as error:
            raise RoadcastError(f"The scheduler cannot start: {error.__cause__ or error}") from error
        log.info("The scheduler listens at %s", scheduler.address, extra={"event": "scheduler_started"})
        try:
            await scheduler.finished()
        finally:
            await asyncio.wait_for(scheduler.close(), _CLOSE_TIMEOUT_S)

    _run_until_signalled(serve)


def run_worker(scheduler: str, regions: Sequence[str], name: str | None, listening: ListenOptions) -> None:
    """Run a worker until SIGTERM or SIGINT.

    If the scheduler goes away, the worker waits for it and keeps its cached history meanwhile.
    """
    secured, name = (
        tls_security(listening.tls_folder, scheduler),
        name or f"{socket.gethostname()}-{os.getpid()}",
    )
    try:
        get_address_host_port(scheduler)
    except ValueError:
        raise InputError(f'The scheduler\'s address "{scheduler}" must look like tcp://host:8786.') from None

    async def join() -> None:
        host = listening.host or _address_toward(scheduler)
        worker = Worker(
            scheduler,
            name=name,
            nthreads=1,
            memory_limit=0,
            resources={REGION_RESOURCE + region: 1 for region in regions},
            host=host,
            port=listening.port,
            protocol=listening.protocol,
            security=secured,
            dashboard_address=replace(listening, host=host).health_address,
        )
        try:
            await worker
            serving = ", ".join(regions) or "any region"
            log.info("Worker %s serves %s", name, serving, extra={"event": "worker_started"})
            await worker.finished()
        finally:
            await asyncio.wait_for(worker.close(executor_wait=False), _CLOSE_TIMEOUT_S)

    async def work() -> None:
        while True:
            try:
                await join()
                log.warning("The scheduler at %s is gone; waiting for it", scheduler)
            except (OSError, RuntimeError, ValueError) as error:
                log.warning("Cannot join the scheduler at %s: %s", scheduler, error.__cause__ or error)
            await asyncio.sleep(_RECONNECT_PAUSE_S)

    with threadpool_limits(1):
        _run_until_signalled(work)


def _address_toward(scheduler: str) -> str:
    """Return the address of the local interface that reaches the scheduler. No packet is sent.

    Without an address, Dask would listen on every interface.
    """
    found = socket.getaddrinfo(*get_address_host_port(scheduler), type=socket.SOCK_DGRAM)
    family, kind, *_, target = found[0]
    with socket.socket(family, kind) as probe:
        probe.connect(target)
        return str(probe.getsockname()[0])


def _run_until_signalled(main: Callable[[], Awaitable[None]]) -> None:
    async def run() -> None:
        running, loop = asyncio.ensure_future(main()), asyncio.get_running_loop()
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(running.cancel))
        with suppress(asyncio.CancelledError, TimeoutError):
            await running

    with tempfile.TemporaryDirectory(prefix="roadcast-dask-") as scratch:
        # Dask's own DASK_* variables override these settings.
        ours = {key: value for key, value in DASK_SETTINGS.items() if not _is_in_environment(key)}
        with dask.config.set({**ours, "temporary-directory": scratch}):
            asyncio.run(run())


def _is_in_environment(key: str) -> bool:
    return f"DASK_{key.upper().replace('.', '__').replace('-', '_')}" in os.environ
