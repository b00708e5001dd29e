"""Warnings about a user's readings that can be stored, but show that the file was probably misunderstood."""

from collections.abc import Sequence

import polars as pl

from sections.clock import SLOT_S
from sections.network.elements import Detector
from sections.wording import join_names, printable
from storage.formats.containers.cells import Cells
from storage.formats.options import ReadOptions
from storage.formats.report import ReadReport
from storage.formats.tables.columns import CHANNELS, COUNTS, column_name
from storage.formats.tables.intervals import count_gaps, detector_column, usual_gap_s
from storage.formats.tables.wide_layout import RATE

_MAX_LANE_FLOW_PER_HOUR = 3600
"""A vehicle a second, which is half as much again as a freeway lane's capacity."""
_LANES_IF_UNKNOWN = 6
_SYSTEMATIC_SHARE = 0.1
"""If this share of a detector's counts is too high, their unit is in doubt rather than single values."""
_STRAY_EXCESS = 3
_BUSIEST_ROWS, _BUSIEST_DETECTORS = 100, 5
_ROWS_COMPARED = 200_000
_ROWS_PER_READING = 1.5


class PlausibilityCheck:
    """Looks through one file's batches for counts that no road carries, and for readings that collide."""

    def __init__(
        self, cells: Cells, detectors: Sequence[Detector] | None, options: ReadOptions, report: ReadReport
    ) -> None:
        self._detectors, self._options, self._report = detectors or (), options, report
        self._lanes = pl.Series(
            [each.lanes or _LANES_IF_UNKNOWN for each in self._detectors], dtype=pl.Float32
        )
        self._unused = cells.unused_columns("readings")
        self._rate_headings = {
            name: heading
            for name, heading in zip(cells.columns, cells.headings, strict=False)
            if RATE.search(column_name(heading))
        }
        self._unwarned_counts = [name for name in COUNTS if name in cells.columns]

    def inspect(self, batch: pl.DataFrame) -> pl.DataFrame:
        """Record the warnings that a batch of `read_readings` deserves, and return it unchanged."""
        if batch.is_empty():
            return batch
        for name in tuple(self._unwarned_counts):
            if warning := self._count_warning(batch, name):
                self._report.warn(warning)
                self._unwarned_counts.remove(name)
        if self._unused and _readings_collide(batch.head(_ROWS_COMPARED)):
            self._report.warn(
                "Many rows have the same time and detector but other values, so only the last of each counts. "
                f"If a column that was not used ({join_names(self._unused)}) tells them apart, pass --columns "
                "with lane=HEADING or vehicle_class=HEADING to add them up, or detector_id=HEADING."
            )
        return batch

    def _count_warning(self, batch: pl.DataFrame, name: str) -> str | None:
        """Examine the detectors with the highest counts for each lane, in which a wrong unit shows first."""
        column = detector_column(batch)
        lanes = pl.lit(1 if "lane" in batch.columns else _LANES_IF_UNKNOWN)
        if self._detectors and "lane" not in batch.columns:
            lanes = pl.lit(self._lanes.gather(batch[column]))
        rows = batch.with_columns(per_lane=pl.col(name) / lanes)
        busiest = rows.select(column, "per_lane").top_k(_BUSIEST_ROWS, by="per_lane").drop_nulls()
        detectors = busiest.sort("per_lane", descending=True)[column].unique(maintain_order=True)
        for detector in detectors.head(_BUSIEST_DETECTORS):
            own = rows.filter(pl.col(column) == detector)
            step_s = pl.lit(usual_gap_s(count_gaps(own)) or SLOT_S)
            if "step_s" in own.columns:
                step_s = pl.col("step_s").fill_null(step_s)
            own = own.drop_nulls(name).with_columns(step_s=step_s)
            own = own.with_columns(
                excess=pl.col("per_lane") * 3600 / pl.col("step_s") / _MAX_LANE_FLOW_PER_HOUR
            )
            if warning := self._explain(
                own, name, self._detectors[detector].detector_id if self._detectors else detector
            ):
                return warning
        return None

    def _explain(self, own: pl.DataFrame, name: str, detector_id: str) -> str | None:
        """Return the warning for one detector's counts, if any. `excess` is their ratio to the most possible."""
        row, count, step_s, excess = own.top_k(1, by="excess").select("row", name, "step_s", "excess").row(0)
        may_be_rate = self._options.flow_unit is None and step_s < 3600
        cure = "If the flows are vehicles an hour, ingest the file with --flow-unit per-hour."
        is_systematic = (own["excess"] > 1).sum() >= _SYSTEMATIC_SHARE * own.height
        if not is_systematic and excess <= _STRAY_EXCESS:
            if may_be_rate and name in self._rate_headings:
                heading = printable(self._rate_headings[name])
                return f'The column "{heading}" was read as vehicles in each interval. {cure}'
            return None
        if not is_systematic:
            cure = "Few counts are so high: this may be a detector's fault, or a mark for a missing value."
        elif may_be_rate:
            cure += " Otherwise check --step and the detector's lanes."
        else:
            cure = "Check --step and the detector's lanes, and that the counts are not running totals."
        return (
            f'Row {row}: a {name} of {count:,.0f} in {step_s / 60:g} min at "{printable(detector_id)}" is '
            f"{count * 3600 / step_s:,.0f} vehicles an hour, more than its lanes can carry. {cure}"
        )


def _readings_collide(batch: pl.DataFrame) -> bool:
    key = ["time_s", detector_column(batch), *(name for name in CHANNELS if name in batch.columns)]
    return batch.drop("row").n_unique() >= _ROWS_PER_READING * batch.n_unique(key)
