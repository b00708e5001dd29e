"""Where the routes get their data: one snapshot of the database for each request, and a small shared cache."""

import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from typing import Any, TypeVar, cast

from sqlalchemy import Connection

from sections.clock import Clock
from sections.errors import InputError
from sections.network.elements import Detector
from storage.database.connection import Database, fetch_scalar
from storage.database.migrations import has_schema, require_current
from storage.database.tables.network import StoredNetwork, load_network, network_version
from storage.database.tables.published import PublishedCycle, find_published_cycle
from storage.database.tables.status import Status, load_status
from storage.database.tables.store import StoreInfo, load_store

_Value = TypeVar("_Value")


class NotFoundError(InputError):
    """What was asked for does not exist, or not yet."""


@dataclass(frozen=True, eq=False)
class DataSource:
    """The database, store and clock that the application reads, and its cache between requests."""

    database: Database
    store_url: str
    stale_min: float
    now: Callable[[], datetime]
    _cache: dict[str, tuple[Hashable, Any]] = field(default_factory=dict, init=False)
    _cache_locks: dict[str, threading.RLock] = field(default_factory=dict, init=False)

    @contextmanager
    def moment(self) -> Iterator["DatabaseView"]:
        """Open a read-only snapshot of the database, or raise NotFoundError if there is no store yet."""
        with self.database.snapshot() as connection:
            store = None
            if has_schema(connection):
                require_current(connection)
                store = load_store(connection)
            if store is None:
                raise NotFoundError(
                    "There is no store yet. Make one with `roadcast init FOLDER --timezone TZ`."
                )
            fetch_scalar(connection, "SELECT set_config('TimeZone', :zone, true)", zone=store.timezone)
            yield DatabaseView(self, connection, store)

    def cached(self, name: str, version: Hashable, make: Callable[[], _Value]) -> _Value:
        """Return the value cached under `name`, calling `make` first if the cached version differs.

        Only the latest version of each name is cached. Concurrent readers of a name wait while one of them
        makes the value, and readers of other names do not.
        """
        if (entry := self._cache.get(name)) is None or entry[0] != version:
            with self._cache_locks.setdefault(name, threading.RLock()):
                if (entry := self._cache.get(name)) is None or entry[0] != version:
                    entry = self._cache[name] = version, make()
        return cast(_Value, entry[1])


@dataclass(frozen=True, eq=False)
class DatabaseView:
    """One request's consistent view of the database. Times read through it are in the network's zone."""

    source: DataSource
    connection: Connection
    store: StoreInfo

    @property
    def clock(self) -> Clock:
        return Clock(self.store.timezone)

    @cached_property
    def network(self) -> StoredNetwork:
        return self.source.cached(
            "network", network_version(self.connection), lambda: load_network(self.connection)
        )

    def status(self) -> Status:
        return load_status(self.connection, self.source.now(), self.source.stale_min)

    def issue(self, issued_at: datetime | None = None) -> PublishedCycle:
        """Return the cycle issued at a time, by default the newest, or raise NotFoundError."""
        if (found := find_published_cycle(self.connection, issued_at)) is not None:
            return found
        if issued_at is None:
            raise NotFoundError("There is no forecast yet. Make one with `roadcast cycle`.")
        shown = issued_at.astimezone(self.clock.time(0).tzinfo).isoformat()
        raise NotFoundError(f"No forecast was issued at {shown}, or it is no longer kept.")

    def times(self, issue: PublishedCycle, steps: range) -> list[datetime]:
        """Return the start time of each of a cycle's `steps`."""
        return [self.clock.time(issue.slot + step) for step in steps]

    def detector(self, detector_id: str) -> Detector:
        """Return a loop or probe by id. An unknown id raises NotFoundError, and a gate raises InputError."""
        if detector_id not in self.network.indices:
            raise NotFoundError(f'There is no detector "{detector_id}".')
        detector = self.network.detectors[self.network.indices[detector_id]]
        if detector.kind == "gate":
            raise InputError(f"{detector_id} is a gate, which measures no speed. Use a loop or a probe.")
        return detector
