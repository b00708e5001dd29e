"""Readings set aside in a scratch file, by chunk, until their files have been understood to the end."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import IO, Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from sections.arrays import Ints, Packed
from sections.clock import SLOT_MIN, SLOT_S, Clock
from sections.measures import MEASURES, MISSING, SPEED, STEPS, Measure
from storage.arrays.layout import CHUNK_SLOTS, Variable
from storage.arrays.steps import UNDECIDED, Stamps
from storage.formats import Report

_ON_THE_GRID = "Stamp each reading with the start of its 5, 15 or 60 minutes."


@dataclass(eq=False)
class StagedTable:
    """The readings of one file that state the same step, or state none."""

    stamps: Stamps
    steps: Ints
    """Each detector's step in slots. The caller settles those that are UNDECIDED."""
    has_measure: NDArray[np.bool_]
    """(measure, detector)."""
    parts: defaultdict[int, list[dict[str, tuple[int, int, Any]]]] = field(
        default_factory=lambda: defaultdict(list)
    )
    """By chunk: where each column of each part lies in the scratch file, its length and its type."""


class Staging:
    def __init__(self, scratch: IO[bytes], detectors: int, clock: Clock) -> None:
        self._scratch, self._detectors, self._clock = scratch, detectors, clock
        self.tables: list[StagedTable] = []

    def add_file(
        self, batches: Iterable[pl.DataFrame], report: Report, step_min: int | None
    ) -> list[StagedTable]:
        """Not part of `tables` until the caller puts them there."""
        tables: dict[int, StagedTable] = {}
        for batch in batches:
            for step, rows in self._by_stated_step(batch, step_min):
                if step not in tables:
                    has_measure = np.zeros((len(MEASURES), self._detectors), np.bool_)
                    tables[step] = StagedTable(
                        Stamps.none(self._detectors), np.full(self._detectors, step), has_measure
                    )
                self._add(tables[step], self._on_grid(rows, step or STEPS[0], report))
        return list(tables.values())

    @property
    def chunks(self) -> list[int]:
        return sorted({chunk for table in self.tables for chunk in table.parts})

    def gather(self, chunk: int) -> dict[Variable, Packed]:
        """One chunk of the whole network, as (interval, detector). Of two values, the later stands."""
        gathered: dict[Variable, Packed] = {}
        for table in self.tables:
            steps = np.unique(table.steps[table.stamps.count > 0]).tolist()
            for part in table.parts.get(chunk, ()):
                columns = {name: self._read(*place) for name, place in part.items()}
                for step in steps:
                    mine = slice(None) if len(steps) == 1 else table.steps[columns["detector"]] == step
                    self._scatter({name: values[mine] for name, values in columns.items()}, step, gathered)
        return gathered

    def _scatter(self, columns: dict[str, NDArray[Any]], step: int, gathered: dict[Variable, Packed]) -> None:
        cells = (columns["slot"] // step).astype(np.intp) * self._detectors + columns["detector"]
        for measure in MEASURES:
            if measure.name not in columns:
                continue
            variable, values = Variable(measure, step), columns[measure.name]
            if variable not in gathered:
                gathered[variable] = np.full((variable.chunk_rows, self._detectors), MISSING, np.int16)
            present = values != MISSING
            gathered[variable].reshape(-1)[cells[present]] = values[present]

    def _by_stated_step(
        self, batch: pl.DataFrame, step_min: int | None
    ) -> Iterator[tuple[int, pl.DataFrame]]:
        parts = (
            batch.partition_by("step_min", as_dict=True) if "step_min" in batch.columns else {(None,): batch}
        )
        for (stated,), rows in parts.items():
            yield (stated or step_min or UNDECIDED) // SLOT_MIN, rows

    def _on_grid(self, rows: pl.DataFrame, step: int, report: Report) -> pl.DataFrame:
        seconds = pl.col("time_s")
        on_grid = rows.select(seconds % (step * SLOT_S) == self._clock.phase(step) * SLOT_S).to_series()
        if on_grid.all():
            return rows
        time = pl.from_epoch(seconds).dt.replace_time_zone("UTC").dt.convert_time_zone(self._clock.timezone)
        measured = pl.any_horizontal(pl.col(m.name).is_not_null() for m in MEASURES if m.name in rows.columns)
        stray = rows.filter(~on_grid, measured).select("row", time.dt.to_string("%Y-%m-%d %H:%M:%S"))
        report.reject(f"time not on a {step * SLOT_MIN}-minute mark", stray, _ON_THE_GRID)
        return rows.filter(on_grid)

    def _add(self, table: StagedTable, rows: pl.DataFrame) -> None:
        measures = [measure for measure in MEASURES if measure.name in rows.columns]
        packed = rows.select(
            "detector",
            *map(_packed, measures),
            slot=(pl.col("time_s") // SLOT_S).cast(pl.Int32),
        )
        self._note_stamps(table, packed)
        slot = pl.col("slot")
        placed = packed.with_columns(chunk=slot // CHUNK_SLOTS, slot=(slot % CHUNK_SLOTS).cast(pl.Int16))
        for (chunk,), part in placed.partition_by("chunk", as_dict=True, include_key=False).items():
            table.parts[chunk].append({column.name: self._write(column.to_numpy()) for column in part})

    def _note_stamps(self, table: StagedTable, packed: pl.DataFrame) -> None:
        slot, fits = pl.col("slot"), pl.lit(STEPS[0])
        for step in STEPS[1:]:
            fits = pl.when(slot % step == self._clock.phase(step)).then(step).otherwise(fits)
        names = [measure.name for measure in MEASURES if measure.name in packed.columns]
        seen = (
            packed.with_columns(fits=fits)
            .group_by("detector")
            .agg(pl.col(names).max(), pl.col("fits").min(), count=pl.len(), first=slot.min(), last=slot.max())
        )
        detectors = seen["detector"].to_numpy().astype(np.intp)
        table.stamps.add(
            detectors, Stamps(*(seen[name].to_numpy() for name in ("count", "first", "last", "fits")))
        )
        for index, measure in enumerate(MEASURES):
            if measure.name in names:
                table.has_measure[index, detectors] |= seen[measure.name].to_numpy() != MISSING

    def _write(self, values: NDArray[Any]) -> tuple[int, int, Any]:
        offset = self._scratch.seek(0, 2)
        return offset, self._scratch.write(values.data), values.dtype

    def _read(self, offset: int, size: int, dtype: Any) -> NDArray[Any]:
        self._scratch.seek(offset)
        return np.frombuffer(self._scratch.read(size), dtype)


def _packed(measure: Measure) -> pl.Expr:
    # A speed of zero means "not measured", so a crawl must not round to it.
    lowest = 1 if measure == SPEED else 0
    return (pl.col(measure.name) * measure.scale).round().cast(pl.Int16).clip(lowest).fill_null(MISSING)
