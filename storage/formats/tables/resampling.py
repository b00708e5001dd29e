"""Resampling readings that are finer than five minutes, by lane or class, or off the grid, to one per interval.

Rows may come in any order, so they are spilled to disk by time span, and each span is resampled in turn. A
"mark" is the start of an interval on the grid, and a "part" is a reading that covers less than five minutes. A
longer reading whose length is not a stored step, such as six minutes, is spread: it is cut into a "piece" for each
interval.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
import polars as pl

from sections.clock import SLOT_S, SLOTS_PER_DAY, Clock
from sections.errors import InputError
from sections.measures import FLOW, INTERVAL_STEPS, MEASURES, OCCUPANCY, QUALITY_FLAG, SPEED
from storage.formats.report import ReadReport

_JITTER_S = 60
"""A timestamp up to this long after a mark moves back to it. Any other moves forward, so it is never known early."""
_ON_TIME_S, _LONGEST_PART_S = 15, 240
_MIN_FINE_SHARE, _MIN_GAPS = 0.3, 3
_DETECTOR_SLOTS_AT_ONCE = 500_000
_VALUES = [measure.name for measure in (*MEASURES, QUALITY_FLAG)]
_COUNTS = [measure.name for measure in MEASURES if measure.is_count]
_SCHEMA = pl.Schema(
    {
        "time_s": pl.Int64,
        "detector": pl.UInt32,
        "lane": pl.String,
        "vehicle_class": pl.String,
        "step_s": pl.Int32,
    }
    | dict.fromkeys(_VALUES, pl.Float32)
)
_STEPS_S = [step * SLOT_S for step in INTERVAL_STEPS]
_STEP_S = pl.col("step_s").fill_null(SLOT_S).cast(pl.Int64)
_IS_WHOLE = _STEP_S.is_in(_STEPS_S)
_IS_PART = _STEP_S < SLOT_S
_IS_SPREAD = ~_IS_WHOLE & ~_IS_PART
_END_S = pl.col("time_s") + _STEP_S
_PIECE_S = pl.min_horizontal(_END_S, pl.col("mark_s") + SLOT_S) - pl.max_horizontal("time_s", "mark_s")
_CHANNEL = ("detector", "lane", "vehicle_class")


MergeEarlierParts = Callable[[int, pl.DataFrame], pl.DataFrame]
"""Takes a slot and a file's parts of that slot. Returns the parts that earlier files had, followed by these."""


def is_regular(batch: pl.DataFrame, clock: Clock) -> bool:
    """Tell whether a batch needs no resampling: no lanes or classes, and every time on its step's grid."""
    if "lane" in batch.columns or "vehicle_class" in batch.columns:
        return False
    if "step_s" not in batch.columns:
        return not (batch["time_s"].to_numpy() % SLOT_S).any()
    for (step_s,), rows in batch.select("time_s", "step_s").partition_by("step_s", as_dict=True).items():
        step = (step_s or SLOT_S) // SLOT_S
        if (step_s or SLOT_S) not in _STEPS_S or (
            (rows["time_s"].to_numpy() - clock.grid_offset(step) * SLOT_S) % (step * SLOT_S)
        ).any():
            return False
    return True


class Resampler:
    """Resamples one file. Call `spill` with all its batches, and then `batches`."""

    def __init__(self, name: str, clock: Clock, detectors: int, folder: Path, report: ReadReport) -> None:
        self._name, self._clock, self._folder, self._report = name, clock, folder, report
        self._span_s = SLOT_S * min(
            max(_DETECTOR_SLOTS_AT_ONCE // detectors, 12) // 12 * 12, 4 * SLOTS_PER_DAY
        )
        self._files: defaultdict[int, list[Path]] = defaultdict(list)
        self._rows, self._off_grid = np.zeros((2, detectors), np.int64)
        self._times_s = (np.iinfo(np.int64).max, 0)

    def spill(self, batches: Iterable[pl.DataFrame]) -> None:
        """Write the batches to disk by time span, counting each detector's timestamps that are off the grid."""
        for number, batch in enumerate(batches):
            rows = pl.concat([pl.DataFrame(schema=_SCHEMA), batch], how="diagonal_relaxed")
            rows = rows.select(_SCHEMA.names()).cast(_SCHEMA)
            times_s, detectors = rows["time_s"].to_numpy(), rows["detector"].to_numpy()
            unstated = rows["step_s"].is_null().to_numpy()
            off_grid = unstated & ((times_s + _ON_TIME_S) % SLOT_S > 2 * _ON_TIME_S)
            self._rows += np.bincount(detectors[unstated], minlength=len(self._rows))
            self._off_grid += np.bincount(detectors[off_grid], minlength=len(self._rows))
            self._times_s = min(self._times_s[0], times_s.min()), max(self._times_s[1], times_s.max())
            for (span,), part in rows.group_by(pl.col("time_s") // self._span_s):
                self._files[span].append(self._folder / f"{span}-{number}")
                part.write_ipc(self._files[span][-1], compression="lz4")

    def batches(self, merge_earlier: MergeEarlierParts) -> Iterator[pl.DataFrame]:
        """Stream the resampled rows: `time_s` on the grid, `detector`, `step_s` where it is known, and the
        measures.
        """
        part_s = self._infer_part_s()
        is_fine = pl.Series((self._off_grid >= _MIN_FINE_SHARE * self._rows) & (part_s is not None))
        spans, carried, moved = sorted(self._files), pl.DataFrame(), 0
        for span in spans:
            rows = self._load(span)
            fine_s = pl.when(is_fine.gather(rows["detector"])).then(pl.lit(part_s, pl.Int32))
            rows = rows.with_columns(pl.col("step_s").fill_null(fine_s))
            rows = pl.concat(
                [self._with_marks(rows.filter(~_IS_SPREAD)), *self._spread(rows.filter(_IS_SPREAD))]
            )
            moved += rows.filter(_IS_WHOLE & (pl.col("mark_s") != pl.col("time_s"))).height
            rows = pl.concat([carried, rows]) if carried.height else rows
            # What has moved on into the next span is combined there.
            waits = (pl.col("mark_s") >= (span + 1) * self._span_s) & (span + 1 in self._files)
            carried, rows = rows.filter(waits), rows.filter(~waits)
            parts = self._complete_edge_intervals(
                rows.filter(_IS_PART), span == spans[0], span == spans[-1], merge_earlier
            )
            pieces = _complete_edge_pieces(rows.filter(_IS_SPREAD), merge_earlier)
            whole = self._whole_intervals(rows.filter(_IS_WHOLE))
            for batch in (whole, self._aggregate_parts(parts), _aggregate_pieces(pieces)):
                if batch.height:
                    yield batch.rename({"mark_s": "time_s"})
        if moved:
            self._report.note(
                f"{moved:,} stamps off the grid were moved: to the mark up to a minute before, or else to the next."
            )

    def _load(self, span: int) -> pl.DataFrame:
        return pl.concat(pl.read_ipc(path.read_bytes()) for path in self._files[span])

    def _infer_part_s(self) -> int | None:
        """Return the usual gap between timestamps of the detectors that are often off the grid, if it is short."""
        suspects = pl.Series((self._off_grid >= _MIN_FINE_SHARE * self._rows) & (self._rows > 0))
        if not suspects.any():
            return None
        gaps_s: Counter[int] = Counter()
        for span in self._files:
            rows = self._load(span)
            rows = rows.filter(suspects.gather(rows["detector"]) & pl.col("step_s").is_null())
            gap = pl.col("time_s").sort().diff().over("detector", "lane", "vehicle_class")
            found = rows.select(gap=(gap + 2) // 5 * 5).filter(pl.col("gap") > 0)
            gaps_s.update(dict(found["gap"].value_counts().rows()))
        short = Counter({gap_s: count for gap_s, count in gaps_s.items() if gap_s <= _LONGEST_PART_S})
        is_fine = short.total() > _MIN_FINE_SHARE * gaps_s.total()
        if short.total() < _MIN_GAPS if is_fine else self._times_s[1] - self._times_s[0] < SLOT_S:
            raise InputError(
                f"{self._name}: its stamps are off the five-minute marks, and too few to tell its step. "
                "Pass --step, or add a column step_min."
            )
        if is_fine:
            return short.most_common(1)[0][0]
        for gap_s, count in gaps_s.most_common(1):
            if (
                count >= max(_MIN_GAPS, gaps_s.total() / 2)
                and gap_s % 60 == 0
                and gap_s % SLOT_S
                and gap_s < 3600
            ):
                self._report.warn(
                    f"Its stamps are {gap_s // 60} minutes apart, but were moved to the five-minute marks with their "
                    f"counts unchanged. If a reading covers {gap_s // 60} minutes, pass --step {gap_s // 60}."
                )
        return None

    def _spread(self, rows: pl.DataFrame) -> Iterator[pl.DataFrame]:
        """Cut readings into pieces, a table for each length."""
        for (step_s,), alike in rows.partition_by("step_s", as_dict=True).items():
            # The least delay at which no piece lies in an interval that ends before its reading does.
            grid_s = math.gcd(step_s, SLOT_S)
            delay_s = step_s - grid_s
            self._report.note(
                f"Readings of {step_s / 60:g} minutes were spread over five-minute intervals, "
                f"{delay_s / 60:.3g} minutes later so that none is known before it was measured."
            )
            start_s = (pl.col("time_s") - min(grid_s // 5, _ON_TIME_S) + grid_s - 1) // grid_s * grid_s
            yield _cut_into_pieces(alike.with_columns(time_s=start_s + delay_s))

    def _with_marks(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Add `mark_s`. A part counts in the interval in which it ends, give or take a fifth of its length."""
        time_s, step_s = pl.col("time_s"), _STEP_S
        phases_s = {step * SLOT_S: self._clock.grid_offset(step) * SLOT_S for step in INTERVAL_STEPS}
        phase_s = step_s.replace_strict(phases_s, default=0, return_dtype=pl.Int64)
        of_whole = (time_s - phase_s - _JITTER_S - 1) // step_s * step_s + step_s + phase_s
        of_part = (time_s + step_s * 4 // 5) // SLOT_S * SLOT_S
        return rows.with_columns(mark_s=pl.when(_IS_PART).then(of_part).otherwise(of_whole))

    def _complete_edge_intervals(
        self, parts: pl.DataFrame, first: bool, last: bool, merge_earlier: MergeEarlierParts
    ) -> pl.DataFrame:
        """Add the parts that earlier files had of this file's first and last interval."""
        if parts.is_empty():
            return parts
        marks_s = parts["mark_s"].to_numpy()
        edges = {
            int(mark_s) for mark_s, is_edge in ((marks_s.min(), first), (marks_s.max(), last)) if is_edge
        }
        whole = [
            merge_earlier(mark_s // SLOT_S, parts.filter(pl.col("mark_s") == mark_s)).filter(_IS_PART)
            for mark_s in edges
        ]
        return pl.concat([parts.filter(~pl.col("mark_s").is_in(edges)), *whole])

    def _whole_intervals(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Keep one row for each interval.

        The later row wins, but a row that was moved never beats one on the mark.
        """
        rows = rows.sort(pl.col("mark_s") == pl.col("time_s"), maintain_order=True)
        return _aggregate_channels(_latest(rows, "mark_s", "step_s"))

    def _aggregate_parts(self, parts: pl.DataFrame) -> pl.DataFrame:
        """Combine parts into five minutes, scaling counts up for the parts that are missing."""
        if parts.is_empty():
            return parts
        for (step_s,) in parts.select("step_s").unique().rows():
            self._report.note(f"Readings of {step_s} seconds were combined into five minutes.")
        parts = _latest(parts, "time_s", "mark_s", "step_s")
        scaled = [
            (pl.col(name).mean() * SLOT_S / pl.col("step_s").mean()).alias(name)
            if name in _COUNTS
            else aggregate_measure(name, has_flow=True)
            for name in _VALUES
        ]
        by_channel = parts.group_by("mark_s", *_CHANNEL).agg(scaled)
        return _aggregate_channels(by_channel.with_columns(step_s=pl.lit(SLOT_S, pl.Int32)))


def _cut_into_pieces(rows: pl.DataFrame) -> pl.DataFrame:
    """Repeat each reading for every `mark_s` that it overlaps, with that interval's share of its counts.

    Counts are stored whole, so the running total is rounded: the shares then add up to the reading's count.
    """
    marks_s = pl.int_ranges(pl.col("time_s") // SLOT_S * SLOT_S, _END_S, SLOT_S)

    def counted_by(name: str, until_s: pl.Expr) -> pl.Expr:
        share, count = ((until_s - pl.col("time_s")) / _STEP_S).clip(0, 1), pl.col(name)
        return pl.when(share == 1).then(count).otherwise((count * share).round().clip(upper_bound=count))

    return (
        rows.with_columns(mark_s=marks_s)
        .explode("mark_s")
        .with_columns(
            (counted_by(name, pl.col("mark_s") + SLOT_S) - counted_by(name, pl.col("mark_s")))
            .cast(pl.Float32)
            .alias(name)
            for name in _COUNTS
        )
    )


def _complete_edge_pieces(pieces: pl.DataFrame, merge_earlier: MergeEarlierParts) -> pl.DataFrame:
    """Add the pieces that earlier files had of each detector's first and last interval, where those are not full.

    The edges are each detector's own, since the sites in one file of a feed need not share a timestamp.
    """
    if pieces.is_empty():
        return pieces
    mark_s = pl.col("mark_s")
    is_edge = (mark_s == mark_s.min().over("detector")) | (mark_s == mark_s.max().over("detector"))
    covered_s = (_PIECE_S * pl.col("time_s").is_first_distinct()).sum().over("mark_s", *_CHANNEL)
    is_open = pieces.select(is_edge & (covered_s < SLOT_S)).to_series()
    completed = [
        merge_earlier(edge_s // SLOT_S, own).filter(
            _IS_SPREAD, pl.col("detector").is_in(own["detector"].implode())
        )
        for (edge_s,), own in pieces.filter(is_open).partition_by("mark_s", as_dict=True).items()
    ]
    return pl.concat([*completed, pieces.filter(~is_open)])


def _aggregate_pieces(pieces: pl.DataFrame) -> pl.DataFrame:
    """Combine pieces into five minutes, scaling counts up for the time that no piece covers.

    An interval that has only the tail of a reading is left out: the next reading will complete it.
    """
    if pieces.is_empty():
        return pieces

    def per_covered_second(name: str, amounts: pl.Expr) -> pl.Expr:
        covered_s = _PIECE_S.filter(pl.col(name).is_not_null()).sum()
        return pl.when(covered_s > 0).then(amounts.cast(pl.Float64).sum() / covered_s)

    def combined(name: str) -> pl.Expr:
        values = pl.col(name)
        if name in _COUNTS:
            return per_covered_second(name, values * SLOT_S)
        if name == OCCUPANCY.name:
            return per_covered_second(name, values * _PIECE_S)
        if name == SPEED.name:
            vehicles = pl.col(FLOW.name).filter(values.is_not_null())
            is_counted = (vehicles.sum() > 0) & ~vehicles.has_nulls()
            by_time = 1 / per_covered_second(name, _PIECE_S / values)
            return pl.when(is_counted).then(aggregate_measure(name, has_flow=True)).otherwise(by_time)
        return values.drop_nulls().first()

    is_tail = pl.col("mark_s") + SLOT_S > _END_S
    by_channel = (
        _latest(pieces, "time_s", "mark_s", "step_s")
        .filter(~is_tail.all().over("mark_s", "detector"))
        .group_by("mark_s", *_CHANNEL)
        .agg(combined(name).cast(pl.Float32).alias(name) for name in _VALUES)
    )
    return _aggregate_channels(by_channel.with_columns(step_s=pl.lit(SLOT_S, pl.Int32)))


def _latest(rows: pl.DataFrame, *keys: str) -> pl.DataFrame:
    """Keep each measure's last value for each key and channel. A missing value erases nothing."""
    return rows.group_by(*keys, *_CHANNEL).agg(pl.col(_VALUES).drop_nulls().last())


def _aggregate_channels(rows: pl.DataFrame) -> pl.DataFrame:
    """Combine classes and lanes.

    An absent class had no vehicles, but a silent lane is taken to be like the others.
    """
    keys, measures = (
        ["mark_s", "detector", "step_s"],
        [aggregate_measure(name, has_flow=True) for name in _VALUES],
    )
    if rows["vehicle_class"].null_count() < rows.height:
        rows = rows.group_by(*keys, "lane").agg(measures)
    if rows["lane"].null_count() < rows.height:
        counting = pl.col(FLOW.name).is_not_null()
        lanes = pl.col("lane").filter(counting).n_unique().over("detector")
        rows = rows.with_columns(pl.col(FLOW.name) * lanes / counting.sum().over(keys))
        rows = rows.group_by(keys).agg(measures)
    highest = [pl.when(pl.col(m.name) <= m.max_value).then(pl.col(m.name)).cast(pl.Float32) for m in MEASURES]
    return rows.select(*keys, *highest, QUALITY_FLAG.name).sort("mark_s")


def aggregate_rows(rows: pl.DataFrame, keys: Sequence[str]) -> pl.DataFrame:
    """Combine lanes or classes into one row for each key, in order of first appearance.

    Missing measures must be null.
    """
    others = [name for name in rows.columns if name not in keys]
    return rows.group_by(keys, maintain_order=True).agg(
        aggregate_measure(name, FLOW.name in others) for name in others
    )


def aggregate_measure(name: str, has_flow: bool) -> pl.Expr:
    """Return the aggregation for one column: counts add up, occupancies average, other columns keep their first
    value.

    Speeds and travel times are averaged so that the total time on the road stays the same: weighted by
    vehicles where those are counted, and harmonically for speeds.
    """
    values = pl.col(name)
    if name in _COUNTS:
        return pl.when(values.count() > 0).then(values.sum()).alias(name)
    if name.startswith("occupancy"):
        return values.mean()
    if name.startswith("speed"):
        return (1 / _flow_weighted_mean(pl.when(values > 0).then(1 / values), has_flow)).alias(name)
    if name == "travel_time_s":
        return _flow_weighted_mean(pl.when(values > 0).then(values), has_flow).alias(name)
    return values.first()


def _flow_weighted_mean(values: pl.Expr, has_flow: bool) -> pl.Expr:
    if not has_flow:
        return values.mean()
    weights = pl.when(values.is_not_null()).then(pl.col(FLOW.name))
    return pl.when(weights.sum() > 0).then((values * weights).sum() / weights.sum()).otherwise(values.mean())
