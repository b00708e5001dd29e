"""The page of `demand report`."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dashboard.charts import (
    WEEKDAYS,
    Figure,
    arrange_by_week,
    calendar_chart,
    heat_map,
    line_chart,
    times_of_day,
)
from dashboard.reports.estimates import ESTIMATION_CAVEAT, fit_section
from dashboard.reports.frame import ChartRow, ReportSection, Table, render_page
from demand.periods import Periods, interval_text
from sections.arrays import Bools, Floats, Ints
from sections.clock import date_of, weekday
from sections.history.calendar import Calendar
from sections.history.date_list import HOLIDAY, DateList
from sections.history.nan_statistics import nan_mean
from sections.wording import pluralise
from storage.database.tables.estimates import EstimatedDay


@dataclass(frozen=True, eq=False)
class DemandAnalysis:
    """The contents of the report."""

    periods: Periods
    calendar: Calendar
    dates: DateList
    totals: Floats
    """The total trips as (date, interval), NaN where missing."""
    zone_count: int
    zones: Sequence[str]
    """The busiest zones, which are the ones drawn."""
    matrix: Floats
    """The trips between those zones on a mean day."""
    hours: Ints
    """The intervals at which the hours begin."""
    entries: Floats
    """The trips from each zone on a mean day, as (zone, hour)."""
    pairs: Sequence[str]
    series: Floats
    """The hourly trips of `pairs`, as (hour of all dates, pair)."""
    estimates: Sequence[EstimatedDay]


def demand_page(found: DemandAnalysis) -> str:
    """Return the report as HTML."""
    first, last = (date_of(found.dates.day[index]) for index in (0, -1))
    title = f"{'Estimated demand' if found.estimates else 'Demand'}, {first} to {last}"
    extent = (
        f"{pluralise(len(found.totals), 'date')}, {found.zone_count:,} zones, intervals of "
        f"{interval_text(found.periods.interval_min)}. Times are in {found.periods.clock.timezone}."
    )
    of_estimates = [fit_section(found.estimates), _patterns_section(found)] if found.estimates else []
    parts = [
        *of_estimates,
        _date_groups_section(found),
        _heat_maps_section(found),
        _correlation_section(found),
    ]
    return render_page(title, extent, [ESTIMATION_CAVEAT] if found.estimates else [], parts)


def _patterns_section(found: DemandAnalysis) -> ReportSection:
    ranked = [pattern for pattern, _ in Counter(each.pattern for each in found.estimates).most_common()]
    days, classes = np.array([(each.day, ranked.index(each.pattern) + 1) for each in found.estimates]).T
    by_day = np.zeros(days[-1] - days[0] + 1, np.int64)
    by_day[days - days[0]] = classes
    mondays, weeks = arrange_by_week(int(days[0]), 1, by_day)
    picture = calendar_chart(mondays, [""], weeks)
    own = {
        str(label): np.isin(found.dates.day, days[classes == label]) for label in range(1, len(ranked) + 1)
    }
    rows = [
        [
            label,
            *map(str, pattern),
            str(date_mask.sum()),
            f"{found.calendar.is_weekend(found.dates.day[date_mask]).mean():.0%}",
            _mean_trips(found, date_mask),
        ]
        for (label, date_mask), pattern in zip(own.items(), ranked, strict=True)
    ]
    header = ["class", "cluster by counts", "by speeds", "dates", "at weekends", "trips a day"]
    text = (
        "Days are clustered by counts and by speeds; a pattern is a pair of clusters. Each column is a week."
    )
    curves = _profile_chart(
        found, "By pattern", {f"class {label}": date_mask for label, date_mask in list(own.items())[:8]}
    )
    return ReportSection(
        "Patterns", text, [ChartRow([picture, curves])], [Table("The patterns", header, rows)]
    )


def _date_groups_section(found: DemandAnalysis) -> ReportSection:
    days, is_holiday = found.dates.day, found.dates.day_type == HOLIDAY
    is_ordinary = ~is_holiday & ~np.isin(days, list(found.calendar.working_days))
    months = np.array([f"{date_of(day):%Y-%m}" for day in days])
    kinds = {
        "By weekday": {name: (weekday(days) == index) & is_ordinary for index, name in enumerate(WEEKDAYS)},
        "By month": {month: months == month for month in sorted(set(months))},
        "Holidays": {
            "working days": ~found.calendar.is_day_off(days),
            "weekends": found.calendar.is_weekend(days) & ~is_holiday,
            "holidays": is_holiday,
        },
    }
    kinds = {
        title: {name: date_mask for name, date_mask in own.items() if date_mask.any()}
        for title, own in kinds.items()
    }
    rows = [
        [name, str(date_mask.sum()), _mean_trips(found, date_mask)]
        for own in kinds.values()
        for name, date_mask in own.items()
    ]
    return ReportSection(
        "By weekday, month and holiday",
        "The mean trips in each interval. Holidays and make-up working days are left out of their weekdays.",
        [ChartRow([_profile_chart(found, title, own) for title, own in kinds.items()])],
        [Table("Trips on a mean day", ["dates", "how many", "trips"], rows, folded=True)],
    )


def _heat_maps_section(found: DemandAnalysis) -> ReportSection:
    days, hours = (
        [str(date_of(day)) for day in found.dates.day],
        [times_of_day(found.periods)[start] for start in found.hours],
    )
    charts = [
        heat_map("Trips on a mean day, from each zone to each", found.zones, found.zones, found.matrix, 640),
        heat_map("Trips from each zone, by the hour", hours, found.zones, found.entries, 560),
        heat_map("All trips, by date and time", times_of_day(found.periods), days, found.totals, 560),
    ]
    text = (
        f"Of the {len(found.zones)} busiest zones. " * (len(found.zones) < found.zone_count)
        + "Colour follows the root of the trips."
    )
    return ReportSection("Heat maps", text, [ChartRow(charts[:1]), ChartRow(charts[1:])])


def _correlation_section(found: DemandAnalysis) -> ReportSection:
    title = "Correlation between pairs"
    if min(found.series.shape) < 2:
        return ReportSection(title, "There are too few pairs or hours.")
    with np.errstate(invalid="ignore", divide="ignore"):
        correlation = np.asarray(np.corrcoef(found.series.T))
    text = "Of the largest pairs' hourly trips. Pairs that peak at opposite ends of the day correlate least."
    return ReportSection(
        title,
        text,
        [ChartRow([heat_map("Pearson's r", found.pairs, found.pairs, correlation, 720, signed=True)])],
    )


def _profile_chart(found: DemandAnalysis, title: str, kinds: dict[str, Bools]) -> Figure:
    """Return a chart of the mean daily profile of each group of dates. `kinds` has a mask of dates for each."""
    series = {name: nan_mean(found.totals[date_mask]) for name, date_mask in kinds.items()}
    return line_chart(
        title,
        times_of_day(found.periods),
        series,
        "",
        "trips",
        x_axis={"type": "category", "dtick": -(-found.periods.per_day // 6)},
    )


def _mean_trips(found: DemandAnalysis, date_mask: Bools) -> str:
    return f"{np.nansum(nan_mean(found.totals[date_mask])):,.0f}"
