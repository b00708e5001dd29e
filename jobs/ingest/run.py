"""`ingest`: store readings, weather, holidays, closures, incidents and demand, and account for every row."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field

from jobs.ingest.store_events import FeedDelivery, PendingEvents
from jobs.ingest.store_readings import PendingReadings, storing_readings
from jobs.ingest.store_trips import PendingDemand, storing_demand
from jobs.runtime.job_records import events, record_job_run
from jobs.runtime.workspace import Workspace
from sections.errors import InputError, RoadcastError
from storage import formats
from storage.arrays.changes import ValueChanges
from storage.database.tables import conditions
from storage.database.tables.live.feeds import save_credits
from storage.database.tables.operations import IngestedFile, reserve_ingest_ids, save_ingested
from storage.formats import InputFile, ReadOptions, ReadReport, RecognisedFile, open_source, read_demand

log = logging.getLogger(__name__)
_DEMAND = ("demand", "trips")
_STORED = ("readings", "weather", "holidays", "incidents", "closures", "closures and incidents", *_DEMAND)


@dataclass
class FileOutcome:
    """What became of one file."""

    name: str
    table: str | None = None
    report: ReadReport = field(default_factory=ReadReport)
    error: str | None = None
    """Why the file was not understood, in which case nothing of it was stored."""
    ingest_id: int = 0
    """The file's number in the ingest log, from `reserve_ingest_ids`."""
    changes: list[ValueChanges] = field(default_factory=list)
    """For a file of readings, the measures of which it changed stored values."""
    credit: str | None = None
    """The credit that the file's agency asks for."""

    @property
    def stored(self) -> bool:
        """Whether the file's rows were stored. The network's own tables are not: they are left to `init`."""
        return self.error is None and self.table in _STORED

    @property
    def record(self) -> IngestedFile:
        """The outcome as a row of the database's log of ingested files."""
        report = self.report
        causes = [f"{cause}: {rejection.count} ({rejection})" for cause, rejection in report.rejected.items()]
        causes += [report.off_road] if report.off_road else []
        kept = report.rows_kept if self.stored else 0
        changed = (
            sum(each.changed for each in self.changes) if self.stored and self.table == "readings" else None
        )
        return IngestedFile(
            *(self.ingest_id, self.name, self.table, kept, report.rows_rejected),
            *(causes, self.error, changed, report.warnings),
        )


def ingest(
    workspace: Workspace,
    files: Sequence[InputFile],
    options: ReadOptions,
    interval_min: int | None = None,
    only_demand: bool = False,
    feed: FeedDelivery | None = None,
) -> list[FileOutcome]:
    """Store the files, and return what became of each.

    Files apply in order, so a later value corrects an earlier one. A bad file does not stop the others.
    """
    with record_job_run(workspace, "ingest"):
        outcomes = _ingest(workspace, files, options, interval_min, only_demand, feed)
        with workspace.database.transaction() as connection:
            save_ingested(connection, [outcome.record for outcome in outcomes])
            save_credits(connection, {each.credit for each in outcomes if each.credit and each.stored})
    for outcome in outcomes:
        _log(outcome)
    return outcomes


def ingest_isolating_crashes(
    workspace: Workspace, files: Sequence[InputFile], options: ReadOptions, feed: FeedDelivery | None = None
) -> list[FileOutcome]:
    """Ingest the files, one by one if a reader crashes, so that an unforeseen file cannot block the feed for ever."""
    try:
        return ingest(workspace, files, options, feed=feed)
    except (RoadcastError, OSError, MemoryError):
        raise
    except Exception as error:
        if len(files) > 1:
            return [ingest_isolating_crashes(workspace, [file], options, feed)[0] for file in files]
        log.exception("Reading %s failed", files[0].name)
        return [FileOutcome(files[0].name, error=f"{files[0].name}: {type(error).__name__}: {error}")]


def _ingest(
    workspace: Workspace,
    files: Sequence[InputFile],
    options: ReadOptions,
    interval_min: int | None,
    only_demand: bool,
    feed: FeedDelivery | None,
) -> list[FileOutcome]:
    with workspace.database.transaction() as connection:
        ids = reserve_ingest_ids(connection, len(files))
    outcomes = [
        FileOutcome(file.name, ingest_id=ingest_id) for file, ingest_id in zip(files, ids, strict=True)
    ]
    road_events = PendingEvents(workspace, feed)
    with storing_demand(workspace, interval_min) as demand, storing_readings(workspace) as readings:
        for file, outcome in workspace.progress.track(
            zip(files, outcomes, strict=True), "Reading", len(files)
        ):
            try:
                with open_source(file, options) as source:
                    _ingest_source(workspace, source, outcome, readings, demand, road_events, only_demand)
            except InputError as error:
                outcome.error = str(error)
    road_events.store()
    for outcome in outcomes:
        outcome.changes = readings.changes_by(outcome.ingest_id)
    return outcomes


def _ingest_source(
    workspace: Workspace,
    source: RecognisedFile,
    outcome: FileOutcome,
    readings: PendingReadings,
    demand: PendingDemand,
    road_events: PendingEvents,
    only_demand: bool,
) -> None:
    """Hand a recognised file to whatever stores its table, and fill in its `outcome`."""
    name, outcome.table = source.file.name, source.table
    outcome.credit = source.format.credit if source.format else None
    if source.table in _DEMAND:
        demand.add(name, read_demand(source, outcome.report), outcome.report)
    elif only_demand and source.table != "holidays":
        raise InputError(
            f"{name}: it holds {source.table}, not demand, which needs the columns time, origin, "
            "destination and trips, or started_at, origin and destination. --columns maps your own."
        )
    elif source.table == "readings":
        outcome.report = readings.add_file(source, outcome.ingest_id)
    elif formats.holds_events(source):
        road_events.add_file(source, outcome.report)
    elif source.table == "incidents":
        road_events.store_plain_incidents(source, outcome.report)
    elif outcome.stored:
        _store_conditions(workspace, source, outcome.report)


def _log(outcome: FileOutcome) -> None:
    file = outcome.record
    if file.error is not None:
        events.error("Refused %s", file.error, extra={"event": "file_refused", **vars(file)})
    else:
        # Events on no road are among the causes, but are the rule in a list for a whole state.
        level = logging.WARNING if outcome.report.rejected or file.warnings else logging.INFO
        changed = [f"{file.values_changed} stored values changed"] if file.values_changed else []
        causes = "".join(f"; {remark}" for remark in (*file.causes, *changed, *file.warnings))
        extra = {"event": "file_stored", **vars(file)}
        events.log(level, "Stored %d rows of %s%s", file.rows_kept, file.file, causes, extra=extra)


def _store_conditions(workspace: Workspace, source: RecognisedFile, report: ReadReport) -> None:
    with workspace.database.lock("writing"), workspace.database.transaction() as connection:
        if source.table == "weather":
            conditions.save_weather(connection, formats.read_weather(source, report), workspace.clock)
        else:
            conditions.save_given_holidays(connection, formats.read_holidays(source, report))
