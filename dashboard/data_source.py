"""What the routes answer from: the database at one moment, and the little that is kept between requests."""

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
from storage.database.connection import Database, scalar
from storage.database.migrations import has_schema, require_current
from storage.database.tables.network import StoredNetwork, load_network, network_version
from storage.database.tables.published import Issue, find_issue
from storage.database.tables.status import Status, load_status
from storage.database.tables.store import Store, load_store

_Value = TypeVar("_Value")


class NotFoundError(InputError):
    """What was asked for does not exist, or not yet."""


@dataclass(frozen=True, eq=False)
class Source:
    database: Database
    store_url: str
    stale_min: float
    now: Callable[[], datetime]
    _kept: dict[str, tuple[Hashable, Any]] = field(default_factory=dict, init=False)
    _making: threading.RLock = field(default_factory=threading.RLock, init=False)

    @contextmanager
    def moment(self) -> Iterator["Moment"]:
        with self.database.snapshot() as connection:
            store = None
            if has_schema(connection):
                require_current(connection)
                store = load_store(connection)
            if store is None:
                raise NotFoundError(
                    "There is no store yet. Make one with `roadcast init FOLDER --timezone TZ`."
                )
            scalar(connection, "SELECT set_config('TimeZone', :zone, true)", zone=store.timezone)
            yield Moment(self, connection, store)

    def kept(self, name: str, version: Hashable, make: Callable[[], _Value]) -> _Value:
        """The last of each name is kept, and many readers who want the next wait for one to make it."""
        if (held := self._kept.get(name)) is None or held[0] != version:
            with self._making:
                if (held := self._kept.get(name)) is None or held[0] != version:
                    held = self._kept[name] = version, make()
        return cast(_Value, held[1])


@dataclass(frozen=True, eq=False)
class Moment:
    """All that is read through it is of one moment, and its times are in the network's zone."""

    source: Source
    connection: Connection
    store: Store

    @property
    def clock(self) -> Clock:
        return Clock(self.store.timezone)

    @cached_property
    def network(self) -> StoredNetwork:
        return self.source.kept(
            "network", network_version(self.connection), lambda: load_network(self.connection)
        )

    def status(self) -> Status:
        return load_status(self.connection, self.source.now(), self.source.stale_min)

    def issue(self, issued_at: datetime | None = None) -> Issue:
        """By default the newest."""
        if (found := find_issue(self.connection, issued_at)) is not None:
            return found
        if issued_at is None:
            raise NotFoundError("There is no forecast yet. Make one with `roadcast cycle`.")
        shown = issued_at.astimezone(self.clock.time(0).tzinfo).isoformat()
        raise NotFoundError(f"No forecast was issued at {shown}, or it is no longer kept.")

    def times(self, issue: Issue, steps: range) -> list[datetime]:
        return [self.clock.time(issue.slot + step) for step in steps]

    def detector(self, detector_id: str) -> Detector:
        """A loop or a probe."""
        if detector_id not in self.network.indices:
            raise NotFoundError(f'There is no detector "{detector_id}".')
        detector = self.network.detectors[self.network.indices[detector_id]]
        if detector.kind == "gate":
            raise InputError(f"{detector_id} is a gate, which measures no speed. Use a loop or a probe.")
        return detector
