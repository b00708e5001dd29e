"""What every job works with: the database, the store and, when first needed, the cluster."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property
from typing import TYPE_CHECKING, TypeVar

from sqlalchemy import Connection

from jobs.progress import Progress
from jobs.settings import Settings
from sections.clock import Clock
from sections.errors import InputError
from storage.arrays.metadata import check_store
from storage.arrays.objects import Objects
from storage.database import Database, database_url
from storage.embedded import embedded_server
from storage.migrations import require_current
from storage.tables.network import StoredNetwork, load_network, network_version
from storage.tables.store import Store, load_store

if TYPE_CHECKING:
    from distributed import Client

    from cluster.dispatch import Failure, Task
    from cluster.placement import Load

_Result = TypeVar("_Result")


class Workspace:
    def __init__(
        self, settings: Settings, database: Database, progress: Progress, cleanup: ExitStack
    ) -> None:
        self.settings, self.database, self.progress, self._cleanup = settings, database, progress, cleanup
        self._network: StoredNetwork | None = None

    @cached_property
    def store(self) -> Store:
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
    def objects(self) -> Objects:
        objects = Objects(self.settings.store)
        check_store(objects, self.store.store_id)
        return objects

    @cached_property
    def client(self) -> "Client":
        from cluster.connecting import connect

        return self._cleanup.enter_context(
            connect(self.settings.scheduler, self.settings.workers, self.settings.cache_gb)
        )

    def network(self, connection: Connection) -> StoredNetwork:
        """Read again only when it has changed."""
        if self._network is None or self._network.version != network_version(connection):
            self._network = load_network(connection)
        return self._network

    def require_network(self) -> StoredNetwork:
        with self.database.snapshot() as connection:
            network = self.network(connection)
        if not network.detectors:
            raise InputError("The store has no detectors. Load them with `roadcast init FOLDER`.")
        return network

    def run_tasks(
        self,
        label: str,
        loads: "Sequence[Load]",
        tasks: "Sequence[Task[_Result]]",
        deadline_s: float | None = None,
    ) -> "Iterator[tuple[Task[_Result], _Result | Failure]]":
        """With nothing to do, no cluster is started."""
        if tasks:
            from cluster.dispatch import dispatch

            yield from self.progress.track(dispatch(self.client, loads, tasks, deadline_s), label, len(tasks))


@contextmanager
def open_workspace(
    settings: Settings, progress: Progress | None = None, create: bool = False
) -> Iterator[Workspace]:
    """Only with `create` may the store be absent or out of date."""
    with ExitStack() as cleanup:
        if settings.database_url is not None:
            url = database_url(settings.database_url)
        elif create or (settings.home / "postgres").is_dir():
            url = cleanup.enter_context(embedded_server(settings.home / "postgres"))
        else:
            raise InputError(
                f"There is no store in {settings.home}. Make one with `roadcast run FOLDER --timezone TZ` "
                "or `roadcast init`, or point to yours with --home."
            )
        database = Database(url)
        cleanup.callback(database.close)
        workspace = Workspace(settings, database, progress or Progress(), cleanup)
        if not create:
            workspace.store  # noqa: B018 (reading it checks the schema)
        yield workspace
