"""The page of `demand report`."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dashboard.charts import WEEKDAYS, calendar, grid, lines, scatter
from dashboard.reports.page import Charts, Part, Table, render_page
from dashboard.reports.score_tables import number
from demand.fit import GOOD_GEH, geh
from demand.periods import Periods, interval_text
from sections.arrays import Bools, Floats, Ints
from sections.calendar import HOLIDAY, DateList
from sections.clock import date_of, weekday
from sections.pooling import mean_of_known
from storage.tables.estimates import EstimatedDay

CAUTION = (
    "Counts do not determine a matrix: very different ones load the roads alike. A good fit is no proof that these "
    "trips are the true ones. How far trips go, and which entry feeds which exit, come mostly from the prior."
)
_POINTS_DRAWN, _LINKS_LISTED = 4000, 10


@dataclass(frozen=True, eq=False)
class DemandAnalysis:
    periods: Periods
    dates: DateList
    totals: Floats
    """(date, interval), NaN where missing."""
    zone_count: int
    zones: Sequence[str]
    """The busiest, which are drawn."""
    matrix: Floats
    """Of a mean day."""
    hours: Ints
    """The intervals at which the hours begin."""
    entries: Floats
    """(zone, hour), of a mean day."""
    pairs: Sequence[str]
    series: Floats
    """(hour of all dates, pair)"""
    estimates: Sequence[EstimatedDay]

    @property
    def clocks(self) -> list[str]:
        return [
            "{:02}:{:02}".format(*divmod(i * self.periods.interval_min, 60))
            for i in range(self.periods.per_day)
        ]


def demand_page(found: DemandAnalysis) -> str:
    first, last = (date_of(found.dates.day[index]) for index in (0, -1))
    title = f"{'Estimated demand' if found.estimates else 'Demand'}, {first} to {last}"
    extent = (
        f"{len(found.totals):,} dates, {found.zone_count:,} zones, intervals of "
        f"{interval_text(found.periods.interval_min)}. Times are in {found.periods.clock.timezone}."
    )
    parts = [*((_fit, _patterns) if found.estimates else ()), _by_date, _heat_maps, _correlation]
    return render_page(title, extent, [CAUTION] if found.estimates else [], [part(found) for part in parts])


def fit_table(estimates: Sequence[EstimatedDay]) -> Table:
    has_left_out = any(each.left_out.r_squared == each.left_out.r_squared for each in estimates)
    header = [
        "date",
        "pattern",
        "R²",
        f"GEH under {GOOD_GEH:g}, %",
        *["left out: R²", "GEH, %"] * has_left_out,
    ]
    rows = [
        [
            f"{date_of(each.day):%a %Y-%m-%d}",
            "{}-{}".format(*each.pattern),
            *(
                cell
                for fit in (each.fitted, each.left_out)
                for cell in (number(fit.r_squared, 3), number(fit.good_geh_pct, 1))
            ),
        ][: len(header)]
        for each in estimates
    ]
    return Table(
        "The fit of each date: R² of the five-minute counts, and GEH of the hourly ones",
        header,
        rows,
        len(rows) > 14,
    )


def _fit(found: DemandAnalysis) -> Part:
    counted, modelled = (
        np.concatenate([getattr(each, name).ravel() for each in found.estimates])
        for name in ("counted", "modelled")
    )
    links = np.concatenate([np.repeat(each.links, each.counted.shape[1]) for each in found.estimates])
    known = np.flatnonzero(~np.isnan(counted))
    drawn = np.random.default_rng(0).permutation(known)[:_POINTS_DRAWN]
    points = scatter(
        "Hourly flows", counted[drawn], modelled[drawn], links[drawn].tolist(), "counted", "from the estimate"
    )
    series = {
        name: [getattr(each, field).r_squared for each in found.estimates]
        for name, field in (("fitted", "fitted"), ("left out", "left_out"))
    }
    days = [str(date_of(each.day)) for each in found.estimates]
    by_date = lines(
        "R² by date", days, {name: own for name, own in series.items() if np.isfinite(own).any()}, "", "R²"
    )
    names, link = np.unique(links[known], return_inverse=True)
    means = [
        np.bincount(link, values[known]) / np.bincount(link)
        for values in (counted, modelled, geh(modelled, counted))
    ]
    rows = [
        [names[i], f"{means[0][i]:,.0f}", f"{means[1][i]:,.0f}", number(means[2][i], 1)]
        for i in np.argsort(-means[2])[:_LINKS_LISTED]
    ]
    worst = Table(
        "The detectors that fit worst", ["detector", "counted an hour", "from the estimate", "mean GEH"], rows
    )
    text = "The estimate, driven through the measured speeds, against the counts. Only those left out are a test."
    return Part("Fit", text, [Charts([points, by_date])], [fit_table(found.estimates), worst])


def _patterns(found: DemandAnalysis) -> Part:
    ranked = [pattern for pattern, _ in Counter(each.pattern for each in found.estimates).most_common()]
    days, classes = np.array([(each.day, ranked.index(each.pattern) + 1) for each in found.estimates]).T
    monday = int(days[0] - weekday(days[0]))
    weeks = np.zeros(((days[-1] - monday) // 7 + 1) * 7, np.int64)
    weeks[days - monday] = classes
    picture = calendar(
        [str(date_of(day)) for day in range(monday, days[-1] + 1, 7)], WEEKDAYS, [""], weeks.reshape(-1, 7, 1)
    )
    own = {
        str(label): np.isin(found.dates.day, days[classes == label]) for label in range(1, len(ranked) + 1)
    }
    rows = [
        [
            label,
            *map(str, pattern),
            str(among.sum()),
            f"{(weekday(found.dates.day[among]) >= 5).mean():.0%}",
            _mean_trips(found, among),
        ]
        for (label, among), pattern in zip(own.items(), ranked, strict=True)
    ]
    header = ["class", "cluster by counts", "by speeds", "dates", "at weekends", "trips a day"]
    text = (
        "Days are clustered by counts and by speeds; a pattern is a pair of clusters. Each column is a week."
    )
    curves = _profiles(
        found, "By pattern", {f"class {label}": among for label, among in list(own.items())[:8]}
    )
    return Part("Patterns", text, [Charts([picture, curves])], [Table("The patterns", header, rows)])


def _by_date(found: DemandAnalysis) -> Part:
    days, is_holiday = found.dates.day, found.dates.day_type == HOLIDAY
    months = np.array([f"{date_of(day):%Y-%m}" for day in days])
    kinds = {
        "By weekday": {name: (weekday(days) == index) & ~is_holiday for index, name in enumerate(WEEKDAYS)},
        "By month": {month: months == month for month in sorted(set(months))},
        "Holidays": {
            "working days": (weekday(days) < 5) & ~is_holiday,
            "weekends": (weekday(days) >= 5) & ~is_holiday,
            "holidays": is_holiday,
        },
    }
    kinds = {
        title: {name: among for name, among in own.items() if among.any()} for title, own in kinds.items()
    }
    rows = [
        [name, str(among.sum()), _mean_trips(found, among)]
        for own in kinds.values()
        for name, among in own.items()
    ]
    return Part(
        "By weekday, month and holiday",
        "The mean trips in each interval. Holidays are left out of their weekdays.",
        [Charts([_profiles(found, title, own) for title, own in kinds.items()])],
        [Table("Trips on a mean day", ["dates", "how many", "trips"], rows, folded=True)],
    )


def _heat_maps(found: DemandAnalysis) -> Part:
    days, hours = (
        [str(date_of(day)) for day in found.dates.day],
        [found.clocks[start] for start in found.hours],
    )
    charts = [
        grid("Trips on a mean day, from each zone to each", found.zones, found.zones, found.matrix, 640),
        grid("Trips from each zone, by the hour", hours, found.zones, found.entries, 560),
        grid("All trips, by date and time", found.clocks, days, found.totals, 560),
    ]
    text = (
        f"Of the {len(found.zones)} busiest zones. " * (len(found.zones) < found.zone_count)
        + "Colour follows the root of the trips."
    )
    return Part("Heat maps", text, [Charts(charts[:1]), Charts(charts[1:])])


def _correlation(found: DemandAnalysis) -> Part:
    title = "Correlation between pairs"
    if min(found.series.shape) < 2:
        return Part(title, "There are too few pairs or hours.")
    with np.errstate(invalid="ignore", divide="ignore"):
        correlation = np.asarray(np.corrcoef(found.series.T))
    text = "Of the largest pairs' hourly trips. Pairs that peak at opposite ends of the day correlate least."
    return Part(
        title, text, [Charts([grid("Pearson's r", found.pairs, found.pairs, correlation, 720, signed=True)])]
    )


def _profiles(found: DemandAnalysis, title: str, kinds: dict[str, Bools]) -> dict[str, object]:
    series = {name: mean_of_known(found.totals[among]) for name, among in kinds.items()}
    return lines(
        title,
        found.clocks,
        series,
        "",
        "trips",
        x_axis={"type": "category", "dtick": -(-found.periods.per_day // 6)},
    )


def _mean_trips(found: DemandAnalysis, among: Bools) -> str:
    return f"{np.nansum(mean_of_known(found.totals[among])):,.0f}"
