"""The HTML report on how the roads performed: bottlenecks, routes, the worst days, forecasts and detectors."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from functools import cached_property
from math import nan
from typing import Any

import numpy as np
import polars as pl

from dashboard.charts import QUARTER_HOURS, Figure, daily_bars, day_by_time_chart, line_chart, shorten_title
from dashboard.reports.frame import ChartRow, ReportSection, Table, format_number, render_page
from dashboard.reports.route_reliability import RouteTrips, least_reliable_first, reliability_section
from sections.arrays import Floats
from sections.clock import SLOT_MIN
from sections.parameters import BottleneckRule
from sections.scoring.reliability import RELIABLE_BELOW
from sections.wording import pluralise

_Row = Mapping[str, Any]
_RANKED, _WORST_DAYS, _WORST_DETECTORS, _NAMED_ROADS = 12, 10, 10, 6
_HEADLINE_HORIZON_MIN = 60
_HEALTHY = 0.95
_MINUTES_PER_DAY = 1440
_DAYTIME = slice(QUARTER_HOURS.index("06:00"), QUARTER_HOURS.index("22:00"))


@dataclass(frozen=True, eq=False)
class PerformanceFindings:
    """The contents of the report. The rows are those of `storage.database.tables.measured.summaries`."""

    first: date
    last: date
    timezone: str
    roads: Sequence[str]
    places: Mapping[str, str]
    """Where each detector is, in words."""
    dates: Sequence[_Row]
    queues: pl.DataFrame
    rule: BottleneckRule
    routes: Sequence[RouteTrips]
    scores: Sequence[_Row]
    baselines: Collection[str]
    detectors: Sequence[_Row]

    @cached_property
    def has_counts(self) -> bool:
        """Whether most queues were counted, so that delay can be given in vehicle-hours."""
        return 2 * self.queues["vehicle_hours"].null_count() < self.queues.height

    @property
    def unit(self) -> str:
        return "vehicle-hours" if self.has_counts else "probe-hours"

    @cached_property
    def delays(self) -> pl.DataFrame:
        """The queues, each with its `delay` in the report's unit and its `probe_hours`."""
        probe_hours = pl.col("mean_delay_min") * pl.col("duration_min") / SLOT_MIN / 60
        delay = pl.col("vehicle_hours") if self.has_counts else probe_hours
        return self.queues.with_columns(delay=delay, probe_hours=probe_hours)

    @cached_property
    def heads(self) -> pl.DataFrame:
        """The places that headed a queue on more than one date, the greatest delay first.

        In a report of one date, all places count.
        """
        by_day = self.delays.group_by("detector_id", "date").agg(
            pl.sum("delay", "probe_hours", "duration_min"), pl.max("queue_km", "delay_min")
        )
        totals = by_day.group_by("detector_id").agg(
            pl.sum("delay", "probe_hours"), pl.median("duration_min", "queue_km", "delay_min"), days=pl.len()
        )
        recurring = totals.filter(pl.col("days") >= min(2, len(self.dates)))
        return recurring.sort("delay", "probe_hours", "detector_id", descending=[True, True, False])

    @cached_property
    def days(self) -> pl.DataFrame:
        """The dates that had a queue, the greatest delay first, each with the place that caused the most."""
        by_place = self.delays.group_by("date", "detector_id").agg(pl.sum("delay"), pl.max("queue_km"))
        worst = pl.col("detector_id").sort_by("delay", "detector_id").last()
        days = by_place.group_by("date").agg(pl.sum("delay"), pl.max("queue_km"), worst, places=pl.len())
        return days.sort("delay", "date", descending=[True, False])

    @property
    def calendar(self) -> list[date]:
        """Every date from the first that was measured to the last."""
        first, last = self.dates[0]["date"], self.dates[-1]["date"]
        return [first + timedelta(days) for days in range((last - first).days + 1)]


def performance_page(found: PerformanceFindings) -> str:
    """Return the report as HTML."""
    roads = (
        ", ".join(found.roads) if len(found.roads) <= _NAMED_ROADS else pluralise(len(found.roads), "road")
    )
    span = f"{_long_date(found.first)} to {_long_date(found.last)}"
    subtitle = (
        f"{span}, with readings on {pluralise(len(found.dates), 'date')}. {roads}; "
        f"{pluralise(len(found.detectors), 'detector')}. Times are local ({found.timezone})."
    )
    sections = [
        _bottlenecks_section(found),
        reliability_section(found.routes),
        _worst_days_section(found),
        _forecasts_section(found),
        _detectors_section(found),
    ]
    return render_page("How the roads performed", subtitle, _summary(found), sections)


def _summary(found: PerformanceFindings) -> list[str]:
    """Return the findings that a reader in a hurry needs, one sentence each."""
    lines = []
    if total := found.delays["delay"].sum():
        worst_day = found.days.row(0, named=True)
        lines.append(
            f"Queues caused {_amount(float(total))} {found.unit} of delay. The worst day was "
            f"{worst_day['date']:%A} {_long_date(worst_day['date'])}, with {_amount(worst_day['delay'])}."
        )
        for head in found.heads.head(1).iter_rows(named=True):
            lines.append(
                f"The worst recurring bottleneck was {found.places[head['detector_id']]}. It queued on "
                f"{pluralise(head['days'], 'day')}, and caused {head['delay'] / total:.0%} of the delay."
            )
    if routes := least_reliable_first(found.routes):
        reliable = sum(route.worst_lottr < RELIABLE_BELOW for route in routes)
        lines.append(
            f"{reliable} of {pluralise(len(routes), 'route')} had reliable travel times. "
            f"The least reliable was {routes[0].label}."
        )
    if hour_ahead := [row for row in found.scores if row["horizon_min"] == _HEADLINE_HORIZON_MIN]:
        live = max(hour_ahead, key=lambda row: (row["method"] not in found.baselines, row["points"]))
        lines.append(f"Speeds forecast an hour ahead were off by {live['mae_kmh']:.1f} km/h on average.")
    if found.detectors:
        share = np.mean([row["health"] for row in found.detectors])
        lines.append(f"The detectors gave sound readings {share:.1%} of the time.")
    return lines


def _bottlenecks_section(found: PerformanceFindings) -> ReportSection:
    title, ranked = "Recurring bottlenecks", list(found.heads.head(_RANKED).iter_rows(named=True))
    rule = f"A bottleneck is the head of a queue in which traffic stays below {found.rule.slow_kmh:.0f} km/h."
    if not ranked:
        return ReportSection(title, f"{rule} No place was one on more than one date.")
    unit = (
        "Delay is the time that all vehicles together lost against free flow."
        if found.has_counts
        else "These detectors do not count vehicles, so delay is in probe-hours: the time that would be lost if "
        "one vehicle drove through every five minutes."
    )
    tables = [_heads_table(found, f"Ranked by total delay, of {found.heads.height} places", ranked, "delay")]
    uncounted = found.heads.filter(pl.col("delay") == 0, pl.col("probe_hours") > 0).head(_RANKED)
    if uncounted.height:
        about = "Places without counts, by the time that one vehicle every five minutes would lose"
        tables.append(_heads_table(found, about, list(uncounted.iter_rows(named=True)), "probe_hours"))
    return ReportSection(
        title,
        f"{rule} {unit} The typical figures are medians over the days on which the place queued. At a road's "
        f"last detector, the true cause may lie further on.{_night_warning(found, ranked)}",
        [
            ChartRow(
                [_occurrence_chart(found, *each) for each in enumerate(ranked, 1)], "When each one occurs"
            )
        ],
        tables,
        tables_first=True,
    )


def _night_warning(found: PerformanceFindings, heads: Sequence[_Row]) -> str:
    """Return a sentence that names the places whose delay falls mostly at night, if there are any."""
    ranks = []
    for rank, head in enumerate(heads, 1):
        by_quarter = np.nansum(_delay_by_quarter(found, head["detector_id"]), axis=0)
        if 2 * by_quarter[_DAYTIME].sum() < by_quarter.sum():
            ranks.append(f"No. {rank}")
    cause = "queued mostly at night, which suggests roadworks or a detector that reads too low"
    return f" {' and '.join(ranks)} {cause}." if ranks else ""


def _heads_table(found: PerformanceFindings, title: str, heads: Sequence[_Row], measure: str) -> Table:
    total, unit = float(found.delays[measure].sum()), found.unit if measure == "delay" else "probe-hours"
    header = ["Place", f"Delay, {unit}", "Share", "Days", "Busiest time"]
    rows = [
        [
            f"{rank}. {found.places[head['detector_id']]}",
            _amount(head[measure]),
            f"{head[measure] / (total or 1):.0%}",
            str(head["days"]),
            _busiest_time(_delay_by_quarter(found, head["detector_id"])),
            format_number(head["duration_min"] / 60, 1),
            *(format_number(head[name], 1) for name in ("queue_km", "delay_min")),
        ]
        for rank, head in enumerate(heads, 1)
    ]
    return Table(
        title, [*header, "Typical hours a day", "Typical queue, km", "Typical worst delay, min"], rows
    )


def _delay_by_quarter(found: PerformanceFindings, detector_id: str) -> Floats:
    """Return one place's delay in minutes, as (date, quarter of an hour). It is NaN where there was no queue."""
    dates, per_day = found.calendar, len(QUARTER_HOURS)
    delay_min, quarter_min = np.full(len(dates) * per_day, nan), _MINUTES_PER_DAY // per_day
    for queue in found.queues.filter(detector_id=detector_id).iter_rows(named=True):
        start_min = (queue["date"] - dates[0]).days * _MINUTES_PER_DAY + queue["start_min"]
        quarters = slice(start_min // quarter_min, -(-(start_min + queue["duration_min"]) // quarter_min))
        delay_min[quarters] = np.fmax(delay_min[quarters], queue["mean_delay_min"])
    return delay_min.reshape(len(dates), per_day)


def _busiest_time(delay_min: Floats) -> str:
    """Return the unbroken time of day around the greatest delay, in which the delay is at least half of that."""
    total = np.nansum(delay_min, axis=0)
    quiet, peak = np.flatnonzero(total < total.max() / 2), int(total.argmax())
    first, stop = quiet[quiet < peak].max(initial=-1) + 1, quiet[quiet > peak].min(initial=len(total))
    return f"{QUARTER_HOURS[first]}–{(*QUARTER_HOURS, '24:00')[stop]}"


def _occurrence_chart(found: PerformanceFindings, rank: int, head: _Row) -> Figure:
    delay_min = _delay_by_quarter(found, head["detector_id"])
    return day_by_time_chart(
        shorten_title(f"{rank}. {found.places[head['detector_id']]}"), found.calendar, delay_min, "min"
    )


def _worst_days_section(found: PerformanceFindings) -> ReportSection:
    title, about = "The worst days", {row["date"]: row for row in found.dates}
    if not found.days.height:
        return ReportSection(title, "No day had a queue.")
    delay = dict.fromkeys(about, 0.0) | dict(found.days.select("date", "delay").iter_rows())
    median = float(np.median(list(delay.values())))
    rows = [
        [
            _describe_date(about[day["date"]]),
            _amount(day["delay"]),
            f"{day['delay'] / median:.1f}" if median else "-",
            str(day["places"]),
            format_number(day["queue_km"], 1),
            found.places[day["detector_id"]],
        ]
        for day in found.days.head(_WORST_DAYS).iter_rows(named=True)
    ]
    header = [
        "Date",
        f"Delay, {found.unit}",
        "Times the median day",
        "Places",
        "Longest queue, km",
        "Worst place",
    ]
    return ReportSection(
        title,
        "The delay in all queues together, recurring or not, by the date on which each began.",
        [ChartRow([daily_bars("Delay by date", delay, found.unit)])],
        [Table("The days with the most delay", header, rows)],
    )


def _forecasts_section(found: PerformanceFindings) -> ReportSection:
    title = "How good the forecasts were"
    if not found.scores:
        return ReportSection(
            title,
            "No forecast was issued and scored on these dates. A backtest can replay them, and score that.",
        )
    methods = sorted(
        {row["method"] for row in found.scores}, key=lambda name: (name in found.baselines, name)
    )
    horizons = sorted({row["horizon_min"] for row in found.scores})
    scores = {(row["method"], row["horizon_min"]): row for row in found.scores}

    def values(method: str, measure: str) -> list[float]:
        return [scores.get((method, minutes), {}).get(measure, nan) for minutes in horizons]

    dates = max(row["dates"] for row in found.scores)
    errors = {method: values(method, "mae_kmh") for method in methods}
    rows = [
        [f"Error of {name}, km/h", *(format_number(v, 1) for v in found_kmh)]
        for name, found_kmh in errors.items()
    ]
    rows.append(
        [
            f"Within the range of {methods[0]}, %",
            *(format_number(v, 0) for v in values(methods[0], "coverage_pct")),
        ]
    )
    return ReportSection(
        title,
        f"The mean absolute error of the speeds that were forecast on {pluralise(dates, 'date')}. "
        "Lower is better. Two simple rules are scored beside them: persistence assumes that speeds stay as they are, "
        "and weekly that they repeat earlier weeks. The forecast's range aims to hold 80% of the measured speeds.",
        [ChartRow([line_chart("Error by horizon", horizons, errors, "minutes ahead", "km/h")])],
        [Table("By minutes ahead", ["", *map(str, horizons)], rows)],
    )


def _detectors_section(found: PerformanceFindings) -> ReportSection:
    title = "How good the detectors were"
    if not found.detectors:
        return ReportSection(title, "The readings of these dates are no longer kept.")
    unhealthy = [row for row in found.detectors if row["health"] < _HEALTHY]
    rows = [
        [
            found.places[row["detector_id"]],
            row["detector_id"],
            format_number(100 * row["health"], 0),
            str(row["faulty_days"]),
            row["fault"] or "gaps",
        ]
        for row in unhealthy[:_WORST_DETECTORS]
    ]
    health = {row["date"]: 100 * row["health"] for row in found.dates if row["health"] is not None}
    header = ["Place", "Detector", "Sound readings, %", "Days with a fault", "Commonest fault"]
    return ReportSection(
        title,
        f"{len(unhealthy)} of {pluralise(len(found.detectors), 'detector')} gave sound readings less than "
        f"{_HEALTHY:.0%} of the time. A queue where the detectors were silent or faulty is missing from this report, "
        "so a date with few sound readings looks better than it was.",
        [ChartRow([daily_bars("Sound readings by date", health, "%")])],
        [Table("The detectors to repair first", header, rows)] if rows else [],
    )


def _describe_date(row: _Row) -> str:
    causes = [(row["holiday"] or "holiday") if row["is_holiday"] else None, row["weather"]]
    day = f"{row['date']:%a} {_long_date(row['date'])}"
    return f"{day} ({', '.join(filter(None, causes))})" if any(causes) else day


def _long_date(day: date) -> str:
    return f"{day.day} {day:%B %Y}"


def _amount(hours: float) -> str:
    return f"{hours:,.{0 if hours >= 100 else 1}f}"
