"""What every job works with: the database, the store and, when first needed, the cluster."""

import logging
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from sqlalchemy import Connection

from cluster.dispatch import NO_DEADLINE, Deadline
from jobs.runtime.progress import Progress
from jobs.runtime.settings import Settings
from sections.clock import Clock
from sections.errors import InputError, RoadcastError
from storage.arrays.root import check_store, refuse_newer_local_store
from storage.database.connection import Database, DatabaseUnavailableError, parse_database_url
from storage.database.embedded import embedded_server
from storage.database.migrations import require_current
from storage.database.tables.network import StoredNetwork, load_network, network_version
from storage.database.tables.store import StoreInfo, load_store
from storage.database.tables.stored_days import data_until
from storage.objects import ObjectStore

if TYPE_CHECKING:
    from distributed import Client

    from cluster.dispatch import Task, TaskFailure
    from cluster.placement import SectionLoad

log = logging.getLogger(__name__)
_Result = TypeVar("_Result")


class Workspace:
    """A job's settings and its connections. Get one from `open_workspace`."""

    def __init__(
        self, settings: Settings, database: Database, progress: Progress, cleanup: ExitStack
    ) -> None:
        self.settings, self.database, self.progress = settings, database, progress
        self._cluster, self._connecting, self._is_closed = ExitStack(), threading.Lock(), False
        cleanup.callback(self._close)
        self._client: Client | None = None
        self._network: StoredNetwork | None = None

    @cached_property
    def store(self) -> StoreInfo:
        """The store's record in the database. Reading it first checks that the schema is current."""
        with self.database.transaction() as connection:
            require_current(connection)
            store = load_store(connection)
        if store is None:
            raise InputError("The store was never completed. Run `roadcast init FOLDER --timezone TZ`.")
        return store

    @property
    def clock(self) -> Clock:
        return Clock(self.store.timezone)

    @cached_property
    def objects(self) -> ObjectStore:
        """The Zarr store's files, checked to belong to this database."""
        objects = ObjectStore(self.settings.store)
        check_store(objects, self.store.store_id)
        return objects

    @property
    def client(self) -> "Client":
        """The Dask client. It connects on first use, and again if it has given up on its scheduler."""
        from cluster.connecting import connect

        settings = self.settings
        with self._connecting:
            if self._is_closed:
                raise RoadcastError("The command is stopping.")
            if self._client is None or self._client.status == "closed":
                self._cluster.close()
                self._client = self._cluster.enter_context(
                    connect(settings.scheduler, settings.workers, settings.cache_gb, settings.tls_folder)
                )
            return self._client

    def _close(self) -> None:
        """Close the cluster for good: an abandoned `daily` may still be running, and must not start another."""
        self._is_closed = True
        self._cluster.close()

    def network(self, connection: Connection) -> StoredNetwork:
        """Return the stored network, reading it again only if its version has changed."""
        if self._network is None or self._network.version != network_version(connection):
            self._network = load_network(connection)
        return self._network

    def require_network(self) -> StoredNetwork:
        """Return the stored network, or raise InputError if it has no detectors."""
        with self.database.snapshot() as connection:
            network = self.network(connection)
        if not network.detectors:
            raise InputError("The store has no detectors. Load them with `roadcast init FOLDER`.")
        return network

    def data_until(self) -> int | None:
        """Return the slot at which the stored readings end, or None if there are no readings."""
        with self.database.snapshot() as connection:
            return data_until(connection)

    def run_tasks(
        self,
        label: str,
        loads: "Sequence[SectionLoad]",
        tasks: "Sequence[Task[_Result]]",
        deadline: Deadline = NO_DEADLINE,
    ) -> "Iterator[tuple[Task[_Result], _Result | TaskFailure]]":
        """Run the tasks on the cluster, showing progress, and yield each with its result or failure.

        If there are no tasks, no cluster is started.
        """
        if tasks:
            from cluster.dispatch import dispatch

            yield from self.progress.track(dispatch(self.client, loads, tasks, deadline), label, len(tasks))


@contextmanager
def open_workspace(
    settings: Settings, progress: Progress | None = None, create: bool = False
) -> Iterator[Workspace]:
    """Connect to the database, starting the embedded server if no URL is set, and yield a workspace.

    The store must exist and be up to date, unless `create` is set.
    """
    refuse_newer_local_store(settings.store)
    with ExitStack() as cleanup:
        if settings.database_url is not None:
            database = Database(parse_database_url(settings.database_url))
        elif create or (settings.home / "postgres").is_dir():
            url = cleanup.enter_context(embedded_server(settings.home / "postgres"))
            database = Database(url, revive=partial(_restart_embedded_server, settings.home / "postgres"))
        else:
            raise InputError(
                f"There is no store in {settings.home}. Make one with `roadcast run FOLDER --timezone TZ` "
                "or `roadcast init`, or point to yours with --home or ROADCAST_HOME."
            )
        cleanup.callback(database.close)
        workspace = Workspace(settings, database, progress or Progress(), cleanup)
        if not create:
            workspace.store  # noqa: B018 (reading it checks the schema)
        yield workspace


def _restart_embedded_server(folder: Path) -> None:
    log.warning("The embedded PostgreSQL has stopped; starting it again", extra={"event": "database_revived"})
    try:
        with embedded_server(folder):
            pass
    except RoadcastError as error:
        raise DatabaseUnavailableError(str(error)) from error
