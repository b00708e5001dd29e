"""The scores of an O-D backtest, as tables for a terminal and as a page."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from statistics import median

import numpy as np

from dashboard.charts import Figure, history_length_chart, line_chart
from dashboard.reports.frame import ChartRow, ReportSection, Table, format_number, render_page
from demand.forecasting.scores import TOP_SHARES, DemandScores
from demand.periods import Periods, interval_text
from sections.arrays import Floats

LEGEND = (
    "Total MAPE is that of all trips together. Pair WMAPE is the sum of all pairs' absolute errors over the sum of\n"
    "their trips. The top 90% are the largest pairs that together carried 90% of that interval's trips."
)
_MAX_HORIZONS = 6
_MAIN_SCORES, _PAIR_SCORES = ("total MAPE", "pair WMAPE"), ("MAPE", "WMAPE")


@dataclass(frozen=True, eq=False)
class DemandBacktestFindings:
    """The results of an O-D backtest. Mappings are by method."""

    periods: Periods
    zones: int
    nows: Sequence[int]
    """The period of each issue time."""
    scores: Mapping[str, DemandScores]
    by_history: Mapping[str, Mapping[int, DemandScores]]
    """The scores by the number of days of history."""
    totals: Mapping[str, Mapping[int, Floats]]
    """By issue time, the forecast and the measured total trips, as (2, step)."""

    @property
    def title(self) -> str:
        first, last = (self.periods.time(self.nows[index]) for index in (0, -1))
        return f"O-D backtest of {first:%Y-%m-%d} to {last:%Y-%m-%d}"

    @property
    def extent(self) -> str:
        interval = interval_text(self.periods.interval_min)
        return f"{len(self.nows):,} issue times, {self.zones:,} zones, intervals of {interval}"

    @property
    def horizons(self) -> dict[str, int]:
        """A few steps from the first to the last, each labelled with the time from the issue to the step's end."""
        count = next(iter(self.scores.values())).sums.shape[2]
        steps = np.unique(
            np.append(0, np.linspace(0, count, _MAX_HORIZONS + 1)[1:].round().clip(1) - 1).astype(int)
        )
        return {interval_text((step + 1) * self.periods.interval_min): step for step in steps.tolist()}

    @property
    def first_and_last_horizons(self) -> dict[str, int]:
        """The first and the last of `horizons`."""
        return {
            name: step for name, step in self.horizons.items() if step in (0, max(self.horizons.values()))
        }


def demand_tables(found: DemandBacktestFindings) -> Iterator[Table]:
    """Yield the tables for a terminal. The main scores come last, so that they stay in view."""
    yield from (
        _top_shares_table(found),
        _history_table(found),
        _run_time_table(found),
        *_coverage_tables(found),
    )
    yield from (_horizon_table(found, score) for score in _MAIN_SCORES)


def demand_backtest_page(found: DemandBacktestFindings) -> str:
    """Return the report as HTML."""
    parts = [
        ReportSection(
            "Error by horizon",
            LEGEND,
            [ChartRow([_horizon_chart(found, score) for score in _MAIN_SCORES])],
            [_horizon_table(found, score) for score in _MAIN_SCORES],
        ),
        ReportSection(
            "Forecast beside fact",
            "The error of the total at each issue time. Above zero is too many.",
            [
                ChartRow([_total_error_chart(found, name, step)])
                for name, step in found.first_and_last_horizons.items()
            ],
        ),
        ReportSection(
            "The largest pairs",
            "Small pairs are mostly counting noise, which no method can foresee.",
            [ChartRow([_top_shares_chart(found, score) for score in _PAIR_SCORES])],
            [_top_shares_table(found)],
        ),
        ReportSection(
            "Length of history",
            "A sample of the issue times, replayed with fewer past dates. Small differences are noise.",
            [ChartRow([_history_chart(found, score) for score in _MAIN_SCORES])],
            [_history_table(found)],
        ),
        ReportSection(
            "Ranges and run time",
            "The range from p10 to p90 should hold 80% of what is then measured.",
            tables=[*_coverage_tables(found), _run_time_table(found)],
        ),
    ]
    subtitle = f"{found.extent}. Times are in {found.periods.clock.timezone}."
    return render_page(found.title, subtitle, [], parts)


def _horizon_chart(found: DemandBacktestFindings, score: str) -> Figure:
    hours = [(step + 1) * found.periods.interval_min / 60 for step in range(max(found.horizons.values()) + 1)]
    series = {method: each.by_step(score) for method, each in found.scores.items()}
    return line_chart(score, hours, series, "hours ahead", "%")


def _top_shares_chart(found: DemandBacktestFindings, score: str) -> Figure:
    tops = [f"top {share}%" for share in TOP_SHARES]
    series = {m: [each.by_step(f"{top} {score}")[0] for top in tops] for m, each in found.scores.items()}
    return line_chart(f"{score}, {next(iter(found.horizons))} ahead", tops, series, "pairs that carry", "%")


def _history_chart(found: DemandBacktestFindings, score: str) -> Figure:
    days = list(next(iter(found.by_history.values())))
    series = {m: [each.by_step(score)[0] for each in own.values()] for m, own in found.by_history.items()}
    return history_length_chart(f"{score}, {next(iter(found.horizons))} ahead", days, series, "%")


def _total_error_chart(found: DemandBacktestFindings, horizon: str, step: int) -> Figure:
    def error_pct(totals: Floats | None) -> float:
        return (
            100 * (totals[0, step] / totals[1, step] - 1)
            if totals is not None and totals[1, step]
            else np.nan
        )

    series = {
        method: [error_pct(totals.get(now)) for now in found.nows] for method, totals in found.totals.items()
    }
    times = [f"{found.periods.time(now):%Y-%m-%d %H:%M}" for now in found.nows]
    return line_chart(f"Total, {horizon} ahead", times, series, "issue time", "% off")


def _horizon_table(found: DemandBacktestFindings, score: str) -> Table:
    steps = list(found.horizons.values())
    rows = [
        [method, *map(format_number, each.by_step(score)[steps])] for method, each in found.scores.items()
    ]
    return Table(f"{score[0].upper()}{score[1:]} in percent, by horizon", ["method", *found.horizons], rows)


def _top_shares_table(found: DemandBacktestFindings) -> Table:
    columns = [(score, share) for score in _PAIR_SCORES for share in TOP_SHARES]
    rows = [
        [
            method,
            name,
            *(format_number(each.by_step(f"top {share}% {score}")[step], 1) for score, share in columns),
        ]
        for method, each in found.scores.items()
        for name, step in found.first_and_last_horizons.items()
    ]
    header = ["method", "ahead", *(f"{score} {share}" for score, share in columns)]
    return Table("Pairs that carry the top 100, 90, 80 and 70% of trips: errors in percent", header, rows)


def _history_table(found: DemandBacktestFindings) -> Table:
    rows = [
        [method, score, *(format_number(each.by_step(score)[0]) for each in lengths.values())]
        for method, lengths in found.by_history.items()
        for score in _MAIN_SCORES
    ]
    header = ["method", "score", *map(str, next(iter(found.by_history.values())))]
    return Table("The first step's errors by days of history, on a sample of the issue times", header, rows)


def _run_time_table(found: DemandBacktestFindings) -> Table:
    rows = [
        [method, f"{median(s.seconds):.3f}", f"{max(s.seconds):.3f}"]
        for method, s in found.scores.items()
        if s.seconds
    ]
    return Table("Seconds for one forecast", ["method", "median", "slowest"], rows)


def _coverage_tables(found: DemandBacktestFindings) -> Iterator[Table]:
    rows = [
        [method, score.removesuffix(" in range"), *(format_number(share, 1) for share in shares)]
        for method, each in found.scores.items()
        for score in ("zone totals in range", "total in range")
        if np.isfinite(shares := each.by_step(score)[list(found.horizons.values())]).any()
    ]
    if rows:
        yield Table("Percent within p10 to p90, by horizon", ["method", "of", *found.horizons], rows)
