"""Storing closures and incidents, and telling the operator what they will do."""

import time
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jobs.ingest.event_updates import Arrival, Changes, PlacedEvent, event_names, plan_changes
from jobs.ingest.place_events import place_events, respell_incidents
from jobs.runtime.snapshot import locked_snapshot
from jobs.runtime.workspace import Workspace
from sections.clock import SLOT_S, SLOTS_PER_DAY
from sections.errors import InputError
from sections.history.readings import ReadingRequest
from sections.measures import FLOW
from sections.network.placing import RoadLocator
from sections.wording import join_names, pluralise
from storage.database.tables.conditions import save_incidents
from storage.database.tables.live.road_events import EventRow, EventTable, load_event_rows, save_event_rows
from storage.database.tables.stored_days import data_until
from storage.formats import ReadReport, RecognisedFile, read_events, read_incidents
from storage.formats.report import OFF_ROAD
from storage.formats.road_events import EventList

_TABLES: tuple[EventTable, ...] = ("closures", "incidents")
_COUNTED_WITHIN_SLOTS = 7 * SLOTS_PER_DAY
_INCIDENT_NOTE = (
    "An incident without closed lanes is shown on the page and named in alerts, but no queue is modelled."
)


@dataclass(frozen=True)
class FeedDelivery:
    """The feed that brought some files."""

    name: str
    now_s: float
    has_one_address: bool
    """Whether each file replaces the last, so that a plain table is the feed's whole list."""


@dataclass(frozen=True)
class _PendingFile:
    events: EventList
    placed: list[PlacedEvent]
    report: ReadReport


class PendingEvents:
    """Events that have been read and placed.

    They are stored after the readings of the same ingest, whose end decides from when they are known.
    """

    def __init__(self, workspace: Workspace, feed: FeedDelivery | None) -> None:
        self._workspace, self._feed = workspace, feed
        self._files: list[_PendingFile] = []

    @cached_property
    def _locator(self) -> RoadLocator:
        with self._workspace.database.snapshot() as connection:
            return RoadLocator(self._workspace.network(connection).detectors)

    def add_file(self, source: RecognisedFile, report: ReadReport) -> None:
        """Read and place a plain table of closures, or an agency's events."""
        if not self._locator.carriageways:
            raise InputError(
                f"{source.file.name}: the store has no roads to place its {source.table} on. "
                "Load them with `roadcast init FOLDER`."
            )
        found, feed = read_events(source, report), self._feed
        placed = place_events(found.events, self._locator, report)
        if feed is None and report.left_out[OFF_ROAD] and not report.rows_kept:
            report.warn("Nothing in it falls on the network. Compare its roads with the view detectors.")
        is_whole = (
            feed is not None and source.file.member is None and bool(source.format or feed.has_one_address)
        )
        self._files.append(
            _PendingFile(
                replace(found, events=[], is_complete=found.is_complete and is_whole), placed, report
            )
        )

    def store_plain_incidents(self, source: RecognisedFile, report: ReadReport) -> None:
        """Store a plain table of incidents at once, with the rows that lie on no road."""
        incidents = respell_incidents(read_incidents(source, report), self._locator, report)
        database = self._workspace.database
        with database.lock("writing"), database.transaction() as connection:
            save_incidents(connection, incidents)
        if report.off_road:
            report.note("Incidents on no road are stored too, in case the network grows.")
        if incidents.height:
            report.note(f"{_INCIDENT_NOTE} For that, load a table of closures.")

    def store(self) -> None:
        """Store the files in their order, each in one transaction, and add to their reports."""
        results = [(file.report, self._store_file(file)) for file in self._files]
        # A feed repeats its closures every minute, and only the new ones are worth a look at the readings.
        told = [
            [
                row
                for row in changes["closures"].listed
                if not self._feed or row.row_id in changes["closures"].added_ids
            ]
            for _, changes in results
        ]
        uncounted = self._without_counts({(row.road, row.direction) for rows in told for row in rows})
        for (report, changes), closures in zip(results, told, strict=True):
            for note in (*_describe_changes(changes), *_describe_effects(closures, changes, uncounted)):
                report.note(note)

    def _store_file(self, file: _PendingFile) -> dict[EventTable, Changes]:
        database, feed = self._workspace.database, self._feed.name if self._feed else None
        names = {name for event, _ in file.placed for name in event_names(event, feed)}
        with database.lock("writing"), database.transaction() as connection:
            end = data_until(connection)
            arrival = Arrival(
                int(self._feed.now_s if self._feed else time.time()),
                None if end is None else end * SLOT_S,
                file.events.published_s,
                feed,
                file.events.is_complete,
            )
            changes: dict[EventTable, Changes] = {}
            for table in _TABLES:
                stored = load_event_rows(connection, table, names, feed, arrival.listed_s)
                changes[table] = plan_changes(table, file.placed, file.events.unread_ids, stored, arrival)
                save_event_rows(
                    connection, table, list(changes[table].saved.values()), changes[table].deleted_ids
                )
        return changes

    def _without_counts(self, carriageways: Collection[tuple[str, str]]) -> set[tuple[str, str]]:
        """Return those of the carriageways that have no count of vehicles in the last week of the readings."""
        left = set(carriageways)
        if not left or (end := self._workspace.data_until()) is None:
            return left
        first = end - _COUNTED_WITHIN_SLOTS
        with locked_snapshot(self._workspace) as snapshot:
            for section in snapshot.layout().sections:
                wanted = [index for index, key in enumerate(section.carriageways) if key in left]
                if len(columns := np.flatnonzero(np.isin(section.carriageway, wanted))):
                    counted = np.zeros(len(columns), np.bool_)
                    for series in (
                        snapshot.stored_history(section)
                        .read(ReadingRequest(FLOW, columns), first, end)
                        .series
                    ):
                        counted |= (series.between(first, end).values >= 0).any(axis=0)
                    left -= {section.carriageways[index] for index in section.carriageway[columns[counted]]}
        return left


def _describe_changes(changes: dict[EventTable, Changes]) -> Iterator[str]:
    def counts(closures: int, incidents: int) -> str:
        nouns = {"closure": closures, "incident": incidents}
        return " and ".join(pluralise(count, noun) for noun, count in nouns.items() if count)

    both = [changes[table] for table in _TABLES]
    if placed := counts(*(len(each.listed) for each in both)):
        yield f"Placed {placed} on the network."
    if ended := counts(*(each.ended for each in both)):
        yield f"Ended {ended} that the source no longer has."
    if withdrawn := counts(*(each.withdrawn for each in both)):
        yield f"Deleted {withdrawn} that the source has withdrawn."
    if outdated := max(each.outdated for each in both):
        yield f"The store already has a later version of {pluralise(outdated, 'event')}, and keeps that."


def _describe_effects(
    closures: list[EventRow], changes: dict[EventTable, Changes], uncounted: Collection[tuple[str, str]]
) -> Iterator[str]:
    if rows := [row for row in closures if (row.road, row.direction) in uncounted]:
        names = join_names(sorted({f"{row.road} {row.direction}" for row in rows}))
        yield f"The detectors of {names} have no counts (flow), so a closure changes no forecast there."
    if rows := [row for row in closures if row.lanes_closed is None and not row.all_lanes]:
        yield (
            f"The number of closed lanes is not known for {pluralise(len(rows), 'closure')} "
            f"({join_names([row.row_id for row in rows[:3]])}{', ...' * (len(rows) > 3)}). "
            "Such a closure is shown on the page, but changes no forecast."
        )
    closing = {name for row in changes["closures"].listed for name in row.event_ids}
    if any(closing.isdisjoint(row.event_ids) for row in changes["incidents"].listed):
        yield _INCIDENT_NOTE
