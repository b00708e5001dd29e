"""Taking readings in hand, settling their steps, and storing them in one pass."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from tempfile import SpooledTemporaryFile
from typing import IO

import numpy as np
import polars as pl

from jobs.workspace import Workspace
from sections.clock import SLOT_MIN, SLOTS_PER_DAY
from sections.errors import InputError
from sections.measures import STEPS
from sections.network import Detector
from storage.arrays.staging import StagedTable, Staging
from storage.arrays.steps import UNDECIDED, Stamps, infer_steps
from storage.arrays.writing import Writer
from storage.formats import Report
from storage.tables.network import load_steps, save_steps
from storage.tables.stored_days import data_until

_STAGED_IN_MEMORY_BYTES = 32 << 20


class ReadingsInHand:
    """Readings that are understood and not yet stored."""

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
        self._undecided: list[tuple[StagedTable, Report]] = []

    def require_detectors(self) -> Sequence[Detector]:
        if not self.detectors:
            raise InputError(
                "The store has no detectors for these readings. Load them with `roadcast init FOLDER`."
            )
        return self.detectors

    def add(
        self, name: str, batches: Iterable[pl.DataFrame], report: Report, step_min: int | None = None
    ) -> None:
        """`batches` are as `read_readings` gives them, for `self.detectors`."""
        tables = self._staging.add_file(batches, report, step_min)
        report.require_usable_rows(name)
        for table in tables:
            seen = table.stamps.count > 0
            if not table.steps.any():
                table.steps = infer_steps(table.stamps, self._steps, self._kinds)
            self._learn_steps(table)
            if (table.steps[seen] == UNDECIDED).any():
                self._undecided.append((table, report))
            for step in STEPS[1:]:
                if count := int((table.steps[seen] == step).sum()):
                    report.note(f"{count} detectors have {step * SLOT_MIN}-minute intervals.")
        self._staging.tables += tables

    def store(self) -> None:
        if not self._staging.chunks:
            return
        self._settle_undecided()
        workspace, ids = self._workspace, [detector.detector_id for detector in self.detectors]
        with workspace.database.lock("writing"), workspace.objects.alone():
            network = workspace.require_network()
            writer = Writer(workspace.database, workspace.objects, workspace.clock)
            written = writer.write(self._staging, ids, (*network.detectors, *network.retired))
            for _ in workspace.progress.track(written, "Storing", len(self._staging.chunks)):
                pass
            with workspace.database.transaction() as connection:
                changed = np.flatnonzero(self._steps != self._stored_steps)
                save_steps(connection, {ids[index]: int(self._steps[index]) for index in changed})

    def _learn_steps(self, table: StagedTable) -> None:
        """A detector's step is that of its newest readings: old history says nothing of the live feed."""
        last_slots = table.stamps.last_slot
        shown = (table.stamps.count > 0) & (table.steps != UNDECIDED)
        learnt = shown & ((self._steps == UNDECIDED) | (last_slots >= self._newest_slots))
        self._steps = np.where(learnt, table.steps, self._steps)
        self._newest_slots = np.where(learnt, last_slots, self._newest_slots)

    def _settle_undecided(self) -> None:
        """Files with a single stamp each can show a step between them."""
        pooled = Stamps.none(len(self.detectors))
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
                table.steps = np.maximum(table.steps, STEPS[0])


@contextmanager
def storing_readings(workspace: Workspace) -> Iterator[ReadingsInHand]:
    """What is added is stored at the end, in one pass over the store."""
    with SpooledTemporaryFile(_STAGED_IN_MEMORY_BYTES) as scratch:
        readings = ReadingsInHand(workspace, scratch)
        yield readings
        readings.store()
