"""Applying `--stamp end` and `--flow-unit per-hour` to a user's readings. Both need each interval's length."""

from collections.abc import Callable, Iterator
from functools import cached_property

import polars as pl

from sections.clock import SLOT_S
from sections.errors import InputError
from sections.measures import INTERVAL_STEPS
from storage.formats.options import ReadOptions
from storage.formats.report import ReadReport
from storage.formats.tables.columns import CHANNELS, COUNTS

_MIN_GAPS = 2
"""A single gap may as well be a missing reading."""


class IntervalConverter:
    """Moves times from the ends of intervals to their starts, and turns hourly rates into counts.

    Where a row states no step, its detector's usual gap between stamps is taken. `read_again` streams the
    file's readings from its start, and is called only then.
    """

    def __init__(
        self,
        file_name: str,
        options: ReadOptions,
        read_again: Callable[[], Iterator[pl.DataFrame]],
        report: ReadReport,
    ) -> None:
        self._file_name, self._read_again, self._report = file_name, read_again, report
        self._at_end, self._per_hour = options.stamp == "end", options.flow_unit == "per-hour"

    def convert(self, batch: pl.DataFrame) -> pl.DataFrame:
        """Return a batch of `read_readings` with the starts of its intervals and its counts."""
        rates = [name for name in COUNTS if self._per_hour and name in batch.columns]
        if batch.is_empty() or not (self._at_end or rates):
            return batch
        stated_s = pl.col("step_s") if "step_s" in batch.columns else pl.lit(None, pl.Int32)
        length_s = stated_s
        if "step_s" not in batch.columns or batch["step_s"].has_nulls():
            by_detector, usual_s = self._steps_s
            detector = pl.col(detector_column(batch))
            length_s = stated_s.fill_null(
                detector.replace_strict(by_detector, default=usual_s, return_dtype=pl.Int32)
            )
        if self._at_end:
            self._report.note("Times were taken as the ends of their intervals.")
        if rates:
            self._report.note("Flows were taken as vehicles an hour, and turned into counts.")
        is_step = length_s <= INTERVAL_STEPS[-1] * SLOT_S
        return batch.with_columns(
            pl.col("time_s") - length_s * int(self._at_end),
            *((pl.col(name) * length_s / 3600).cast(pl.Float32) for name in rates),
            step_s=pl.when(is_step).then(length_s).otherwise(stated_s),
        )

    @cached_property
    def _steps_s(self) -> tuple[dict[object, int], int]:
        """The usual gap of each detector that shows one, and the usual gap of the whole file."""
        counted = pl.concat(count_gaps(batch) for batch in self._read_again())
        counted = counted.group_by("detector", "gap_s").agg(pl.sum("len"))
        if (usual_s := usual_gap_s(counted)) is None:
            flag = "--stamp end" if self._at_end else "--flow-unit per-hour"
            raise InputError(
                f"{self._file_name}: {flag} needs the length of an interval, and its times are too few to "
                "tell it. Pass --step, or add a column step_min."
            )
        common = _commonest_first(counted).unique("detector", keep="first")
        return dict(common.select("detector", "gap_s").rows()), usual_s


def detector_column(batch: pl.DataFrame) -> str:
    """Return the column of a batch of readings that holds its detectors: their indexes, or else their ids."""
    return "detector" if "detector" in batch.columns else "detector_id"


def count_gaps(batch: pl.DataFrame) -> pl.DataFrame:
    """Count the gaps between each detector's stamps, as `detector`, `gap_s` and `len`.

    Gaps are rounded to five seconds, or near five minutes and above to a minute, since stamps come late.
    """
    detector = detector_column(batch)
    series = [detector, *(name for name in CHANNELS if name in batch.columns)]
    gap_s = pl.col("time_s").sort().diff().over(series)
    rounded_s = pl.when(gap_s < SLOT_S - 30).then((gap_s + 2) // 5 * 5).otherwise((gap_s + 30) // 60 * 60)
    gaps = batch.select(detector=detector, gap_s=rounded_s).filter(pl.col("gap_s") > 0)
    return gaps.group_by("detector", "gap_s").len()


def usual_gap_s(counted: pl.DataFrame) -> int | None:
    """Return the commonest of the gaps that `count_gaps` found, or None if none is repeated."""
    common = _commonest_first(counted.group_by("gap_s").agg(pl.sum("len")))
    return int(common["gap_s"][0]) if common.height else None


def _commonest_first(counted: pl.DataFrame) -> pl.DataFrame:
    return counted.filter(pl.col("len") >= _MIN_GAPS).sort("len", "gap_s", descending=[True, False])
