"""Staging readings, inferring each detector's step, and storing them in one pass."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, islice
from pathlib import Path
from tempfile import SpooledTemporaryFile, TemporaryDirectory
from typing import IO

import numpy as np
import polars as pl

from jobs.ingest.mistakes import find_stray_chunks, warn_of_changes, warn_of_strays
from jobs.measurements.copy_readings import copy_changed_readings
from jobs.removal.readings import writing_readings
from jobs.runtime.workspace import Workspace
from sections.clock import SLOT_MIN, SLOTS_PER_DAY, Clock
from sections.errors import InputError
from sections.measures import INTERVAL_STEPS
from sections.network.elements import Detector
from storage.arrays.changes import ValueChanges
from storage.arrays.staging import StagedTable, Staging
from storage.arrays.step_inference import UNDECIDED, TimestampStats, infer_steps
from storage.arrays.writing import ReadingsWriter
from storage.database.tables.network import load_steps, save_steps
from storage.database.tables.operations import begin_storing, finish_storing
from storage.database.tables.partial_intervals import (
    accumulate_partial_readings,
    drop_partial_readings_of_file,
)
from storage.database.tables.stored_days import data_until, measured_days
from storage.database.tables.undo_journal import load_removal
from storage.formats import ReadReport, RecognisedFile, Resampler, is_regular, read_readings
from storage.formats.report import Extent

_STAGED_IN_MEMORY_BYTES = 32 << 20
_MAX_SPAN_YEARS = 20


class _RegularPrefix:
    """Passes a file's batches on until one needs resampling, and keeps that one."""

    def __init__(self, batches: Iterator[pl.DataFrame], clock: Clock) -> None:
        self._batches, self._clock = batches, clock
        self.batch_count = 0
        self.first_irregular: pl.DataFrame | None = None

    def __iter__(self) -> Iterator[pl.DataFrame]:
        for batch in self._batches:
            if not is_regular(batch, self._clock):
                self.first_irregular = batch
                return
            self.batch_count += 1
            yield batch


@dataclass(eq=False)
class _StagedFile:
    """A file of readings on its way into the store."""

    name: str
    ingest_id: int
    report: ReadReport = field(default_factory=ReadReport)
    tables: list[StagedTable] = field(default_factory=list)
    completed_rows: int = 0
    """How many detectors' intervals the file added to, after earlier files had begun them."""


class PendingReadings:
    """Readings that have been parsed and staged, but not yet stored."""

    def __init__(self, workspace: Workspace, scratch: IO[bytes]) -> None:
        self._workspace = workspace
        with workspace.database.snapshot() as connection:
            network, steps = workspace.network(connection), load_steps(connection)
            end = data_until(connection) or 0
        self.detectors = (*network.detectors, *network.retired)
        self._staging = Staging(scratch, len(self.detectors), workspace.clock)
        self._stored_steps = np.array([steps.get(d.detector_id, UNDECIDED) for d in self.detectors], np.int64)
        self._steps = self._stored_steps.copy()
        # A day's grace, since some sources arrive later than others.
        self._newest_slots = np.full(len(self.detectors), end - SLOTS_PER_DAY)
        self._kinds = [
            np.array([d.kind == kind for d in self.detectors]) for kind in ("loop", "probe", "gate")
        ]
        self._undecided: list[tuple[StagedTable, ReadReport]] = []
        self._files: list[_StagedFile] = []
        self._changes: dict[int, list[ValueChanges]] = {}

    def require_detectors(self) -> Sequence[Detector]:
        """Return the store's detectors, or raise `InputError` if it has none."""
        if not self.detectors:
            raise InputError(
                "The store has no detectors for these readings. Load them with `roadcast init FOLDER`."
            )
        return self.detectors

    def add_file(self, source: RecognisedFile, ingest_id: int) -> ReadReport:
        """Stage a file's readings, resampling them if they are by lane, finer than five minutes or off the grid."""
        detectors, file = self.require_detectors(), _StagedFile(source.file.name, ingest_id)
        with closing(read_readings(source, detectors, file.report)) as batches:
            regular = _RegularPrefix(batches, self._workspace.clock)
            file.tables = self._staging.add_file(regular)
            if regular.first_irregular is not None:
                rest = chain([regular.first_irregular], batches)
                file.tables = self._stage_resampled(source, regular.batch_count, rest, file)
        try:
            self._accept(file.name, file.tables, file.report)
        except InputError:
            with self._workspace.database.transaction() as connection:
                drop_partial_readings_of_file(connection, ingest_id)
            raise
        for table in file.tables:
            table.ingest_id = ingest_id
        self._files.append(file)
        return file.report

    def changes_by(self, ingest_id: int) -> list[ValueChanges]:
        """Return, once the readings are stored, the measures of which a file changed stored values."""
        return self._changes.get(ingest_id, [])

    def add(self, name: str, batches: Iterable[pl.DataFrame], report: ReadReport) -> None:
        """Stage batches like those of `read_readings` for `self.detectors`, whose times are all on the grid."""
        self._accept(name, self._staging.add_file(batches), report)

    def _stage_resampled(
        self, source: RecognisedFile, regular_count: int, rest: Iterator[pl.DataFrame], file: _StagedFile
    ) -> list[StagedTable]:
        """Resample a whole file, of which `regular_count` batches came before `rest`, and stage the result.

        Most such files need resampling from their first batch. In the others, the regular batches may
        share intervals with later rows, and staging has rounded them, so those batches are read again.
        Keeping a copy of every batch instead would slow all regular files.
        """
        with TemporaryDirectory(prefix="roadcast-ingest-") as folder:
            clock = self._workspace.clock
            resampler = Resampler(source.file.name, clock, len(self.detectors), Path(folder), file.report)
            with closing(read_readings(source, self.detectors, ReadReport())) as from_start:
                resampler.spill(chain(islice(from_start, regular_count), rest))
            return self._staging.add_file(resampler.batches(partial(self._merge_earlier_parts, file)))

    def _accept(self, name: str, tables: list[StagedTable], report: ReadReport) -> None:
        """Check a file's staged tables and infer their steps. Only accepted tables are stored."""
        report.require_usable_rows(name)
        for table in tables:
            if not table.steps.any():
                table.steps = infer_steps(table.stamps, self._steps, self._kinds)
                self._require_clear_steps(name, table)
            self._require_short_span(name, table.stamps)
        for table in tables:
            seen = table.stamps.count > 0
            self._learn_steps(table)
            if (table.steps[seen] == UNDECIDED).any():
                self._undecided.append((table, report))
            for step in INTERVAL_STEPS[1:]:
                if count := int((table.steps[seen] == step).sum()):
                    report.note(f"{count} detectors have {step * SLOT_MIN}-minute intervals.")
            if strays := int(table.stamps.count_off_grid(table.steps).sum()):
                report.rows_rejected += strays
                report.note(f"{strays} stray stamps between a detector's regular ones were rejected.")
        report.extent = _extent(tables)
        self._staging.tables += tables

    def _merge_earlier_parts(self, file: _StagedFile, slot: int, parts: pl.DataFrame) -> pl.DataFrame:
        """Save a file's parts of one slot, and return them after the parts that earlier files had."""
        ids = pl.Enum([detector.detector_id for detector in self.detectors])
        named = parts.with_columns(detector=ids.categories.gather(parts["detector"]))
        with self._workspace.database.transaction() as connection:
            whole = accumulate_partial_readings(connection, slot, named, file.ingest_id)
        if whole.height > parts.height:
            file.completed_rows += parts["detector"].n_unique()
        return whole.with_columns(pl.col("detector").cast(ids).to_physical().cast(pl.UInt32))

    def _require_clear_steps(self, name: str, table: StagedTable) -> None:
        """Refuse evenly spaced timestamps that fit no step.

        Stored at a shorter step than their own, readings would be known before they were measured.
        """
        stamps = table.stamps
        unclear = stamps.is_regular_series(stamps.spacing) & (
            stamps.spacing > np.maximum(table.steps, stamps.longest_fitting_step())
        )
        if unclear.any():
            index = int(unclear.argmax())
            raise InputError(
                f'{name}: the stamps of "{self.detectors[index].detector_id}" are {stamps.spacing[index] * SLOT_MIN} '
                "minutes apart, and not on the clock's marks for a step that divides an hour. "
                "Pass --step with the minutes that each reading covers, at most 60."
            )

    def _require_short_span(self, name: str, stamps: TimestampStats) -> None:
        first, last = int(stamps.first_slot.min()), int(stamps.last_slot.max())
        if last - first > _MAX_SPAN_YEARS * 366 * SLOTS_PER_DAY:
            start, end = (f"{self._workspace.clock.time(slot):%Y-%m-%d}" for slot in (first, last))
            raise InputError(
                f"{name}: its times run from {start} to {end}, over the limit of {_MAX_SPAN_YEARS} years. "
                "Correct the stray dates, or split the file."
            )

    def store(self) -> None:
        """Write all accepted readings to the arrays, save the steps that were learnt, and warn of likely mistakes."""
        if not self._staging.chunks and not self._files:
            return
        self._settle_undecided()
        workspace, ids = self._workspace, [detector.detector_id for detector in self.detectors]
        writer = ReadingsWriter(workspace.database, workspace.objects, workspace.clock)
        with writing_readings(workspace):
            network = workspace.require_network()
            with workspace.database.transaction() as connection:
                begin_storing(connection, [(f.ingest_id, f.name, f.report.rows_kept) for f in self._files])
                stored_days = measured_days(connection)
            files = [file.tables for file in self._files]
            strays = find_stray_chunks(self._staging, files, stored_days, len(network.detectors))
            written = writer.write(self._staging, ids, network, strays)
            for _ in workspace.progress.track(written, "Storing", len(self._staging.chunks)):
                pass
            with workspace.database.transaction() as connection:
                changed = np.flatnonzero(self._steps != self._stored_steps)
                save_steps(connection, {ids[index]: int(self._steps[index]) for index in changed})
                finish_storing(connection, [file.ingest_id for file in self._files])
            copy_changed_readings(workspace)
        for file in self._files:
            changes = [each for each in writer.changes[file.ingest_id].values() if each.changed]
            self._changes[file.ingest_id] = changes
            # Completing an interval changes its value, by any amount.
            warn_of_changes(
                file.report, [c for c in changes if c.changed > file.completed_rows], file.ingest_id
            )
            warn_of_strays(file.report, self._staging, file.tables, strays, ids, workspace.clock)

    def _learn_steps(self, table: StagedTable) -> None:
        """Take each detector's step from its newest readings, since old history says nothing of the live feed."""
        last_slots = table.stamps.last_slot
        shown = (table.stamps.count > 0) & (table.steps != UNDECIDED)
        learnt = shown & ((self._steps == UNDECIDED) | (last_slots >= self._newest_slots))
        self._steps = np.where(learnt, table.steps, self._steps)
        self._newest_slots = np.where(learnt, last_slots, self._newest_slots)

    def _settle_undecided(self) -> None:
        """Infer the remaining steps from all files together: files with one timestamp each can show a step between
        them.
        """
        pooled = TimestampStats.empty(len(self.detectors))
        for table, _ in self._undecided:
            pooled.add(table.stamps)
        steps = infer_steps(pooled, self._steps, self._kinds)
        self._steps = np.where(self._steps == UNDECIDED, steps, self._steps)
        for table, report in self._undecided:
            table.steps = np.where(table.steps == UNDECIDED, steps, table.steps)
            if (table.steps[table.stamps.count > 0] == UNDECIDED).any():
                report.note(
                    "One time stamp cannot show the step, so 5 minutes was assumed. Pass --step if not."
                )
                table.steps = np.maximum(table.steps, INTERVAL_STEPS[0])


def _extent(tables: Sequence[StagedTable]) -> Extent | None:
    seen = [table.stamps.count > 0 for table in tables]
    if not tables:
        return None
    steps = [np.maximum(table.steps[has], 1) for table, has in zip(tables, seen, strict=True)]
    stops = [(t.stamps.last_slot[has] + step).max() for t, has, step in zip(tables, seen, steps, strict=True)]
    return Extent(
        first_slot=min(int(table.stamps.first_slot.min()) for table in tables),
        stop_slot=int(max(stops)),
        detectors=np.logical_or.reduce(seen),
        measured_slots=sum(
            int((t.measured_rows[has] * step).sum()) for t, has, step in zip(tables, seen, steps, strict=True)
        ),
    )


@contextmanager
def storing_readings(workspace: Workspace) -> Iterator[PendingReadings]:
    """Yield a `PendingReadings`, and store whatever was added when the block ends, in one pass over the store."""
    with workspace.database.snapshot() as connection:
        is_removing = load_removal(connection) is not None
    if is_removing:  # the detectors' steps, which staging starts from, are settled only when that has ended
        with writing_readings(workspace):
            pass
    with SpooledTemporaryFile(_STAGED_IN_MEMORY_BYTES) as scratch:
        readings = PendingReadings(workspace, scratch)
        yield readings
        readings.store()
