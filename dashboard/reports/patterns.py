"""The classes of demand, as tables for a terminal and as a page."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dashboard.charts import WEEKDAYS, arrange_by_week, calendar_chart, line_chart, times_of_day
from dashboard.reports.frame import ChartRow, ReportSection, Table, format_number, render_page
from demand.forecasting.pattern_study import PatternStudy
from demand.periods import Periods, interval_text
from sections.arrays import Ints
from sections.clock import weekday
from sections.history.calendar import Calendar

_DELTAS_LISTED = 8


@dataclass(frozen=True, eq=False)
class PatternFindings:
    """The classes found in the demand (`found`), beside those found in random data (`control`)."""

    periods: Periods
    calendar: Calendar
    first_period: int
    """The first period that was classified. It starts at a midnight."""
    zones: int
    found: PatternStudy
    control: PatternStudy
    trips: Sequence[float]
    """The mean total trips of each class."""

    @property
    def title(self) -> str:
        first, last = (self._time(index, "%Y-%m-%d") for index in (0, len(self.found.labels) - 1))
        return f"Patterns of demand, {first} to {last}"

    @property
    def extent(self) -> str:
        found, rule, interval = self.found, self.found.rule, interval_text(self.periods.interval_min)
        return (
            f"{len(self.trips)} classes (delta {found.delta:.2f}) of matrices of {interval}, between the {self.zones} "
            f"busiest zones.\nThe intervals before {self._time(found.training)} define them, and the rule: runs of "
            f"{rule.length}, more than {rule.least_share:.0%} alike, with a decay of {rule.decay:g}."
        )

    @property
    def verdict(self) -> str:
        found = self.found
        return (
            f"The present pattern is {'particular' if found.is_particular else 'regular'}: "
            f"{found.candidates:,} past runs are like it, where {found.usual_candidates:,.0f} is usual."
        )

    @property
    def weeks(self) -> tuple[list[str], Ints]:
        """Each Monday's date, and the classes as (week, weekday, interval), numbered from 1."""
        per_day, first_day = self.periods.per_day, self.first_period // self.periods.per_day
        return arrange_by_week(first_day, per_day, self.found.labels + 1)

    def _time(self, index: int, pattern: str = "%Y-%m-%d %H:%M") -> str:
        return f"{self.periods.time(self.first_period + index):{pattern}}"

    def next_classes_table(self) -> Table:
        """Return a table of the class predicted for each coming interval."""
        rows = [
            [
                self._time(index, "%a %Y-%m-%d %H:%M"),
                str(label + 1),
                f"{self.trips[label]:,.0f}",
                format_number(right_pct, 1),
            ]
            for index, (label, right_pct) in enumerate(
                zip(self.found.coming.tolist(), self.found.accuracy_by_step_pct, strict=True),
                len(self.found.labels),
            )
        ]
        return Table("The next classes", ["from", "class", "its mean trips", "right so far ahead, %"], rows)


def pattern_tables(findings: PatternFindings) -> Iterator[Table]:
    """Yield the tables for a terminal."""
    mondays, weeks = findings.weeks
    joint = "" if weeks.max() < 10 else ","
    rows = [
        [monday, *(joint.join(str(n or ".") for n in day) for day in week.tolist())]
        for monday, week in zip(mondays, weeks, strict=True)
    ]
    yield Table("Each interval's class", ["week of", *WEEKDAYS], rows)
    yield from (
        _classes_table(findings),
        _deltas_table(findings),
        _accuracy_table(findings),
        findings.next_classes_table(),
    )


def patterns_page(findings: PatternFindings) -> str:
    """Return the report as HTML."""
    mondays, weeks = findings.weeks
    picture = calendar_chart(mondays, times_of_day(findings.periods), weeks)
    deltas = sorted(findings.found.counts_by_delta | findings.control.counts_by_delta)
    counts = {
        name: [each.counts_by_delta.get(delta, np.nan) for delta in deltas]
        for name, each in (("demand", findings.found), ("random data", findings.control))
    }
    curve = line_chart("Classes against δ", np.round(deltas, 2).tolist(), counts, "δ", "classes")
    curve["layout"]["yaxis"] |= {"type": "log", "dtick": "D2"}
    parts = [
        ReportSection("What comes next", findings.verdict, tables=[findings.next_classes_table()]),
        ReportSection(
            "Calendar",
            "Each column is a week. White is missing.",
            [ChartRow([picture])],
            [_classes_table(findings)],
        ),
        ReportSection(
            "Accuracy",
            "One huge class makes any method look good, so hold it against the trivial guesses. On random data, "
            "with as many classes, the method should do no better than they.",
            tables=[_accuracy_table(findings)],
        ),
        ReportSection(
            "Number of classes",
            "A matrix joins a class whose centre is within δ. Random data needs a larger δ.",
            [ChartRow([curve])],
        ),
    ]
    return render_page(findings.title, findings.extent, [], parts)


def _classes_table(findings: PatternFindings) -> Table:
    _, weeks = findings.weeks
    first_day = findings.first_period // findings.periods.per_day
    days = first_day - weekday(first_day) + np.arange(7 * len(weeks)).reshape(-1, 7)
    is_weekend = findings.calendar.is_weekend(days)
    rows = []
    for label, trips in enumerate(findings.trips, 1):
        own = weeks == label
        by_time = own.sum(axis=(0, 1))
        shares = own.sum() / (weeks > 0).sum(), own[is_weekend].sum() / own.sum(), by_time.max() / own.sum()
        mostly = f"{times_of_day(findings.periods)[by_time.argmax()]} ({shares[2]:.0%})"
        rows.append(
            [str(label), f"{own.sum():,}", f"{shares[0]:.1%}", f"{trips:,.0f}", f"{shares[1]:.0%}", mostly]
        )
    return Table(
        "The classes", ["class", "intervals", "share", "mean trips", "at weekends", "mostly from"], rows
    )


def _deltas_table(findings: PatternFindings) -> Table:
    counts, random = findings.found.counts_by_delta, findings.control.counts_by_delta
    last = min(delta for delta in counts if counts[delta] == random.get(delta) == 1)
    deltas = [delta for delta in counts if delta <= last]
    rows = [
        [f"{delta:.1f}", str(counts[delta]), str(random.get(delta, "too many"))]
        for delta in deltas[:: -max(len(deltas) // _DELTAS_LISTED, 1)][::-1]
    ]
    return Table("The number of classes against delta", ["delta", "demand", "random data"], rows)


def _accuracy_table(findings: PatternFindings) -> Table:
    rows = [
        [way, format_number(right_pct, 1), format_number(findings.control.accuracy_pct[way], 1)]
        for way, right_pct in findings.found.accuracy_pct.items()
    ]
    return Table(
        "Next class right, in percent of the later intervals", ["told by", "demand", "random data"], rows
    )
