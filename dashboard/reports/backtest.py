"""The HTML report of a backtest of speeds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime
from math import nan

from dashboard.charts import Figure, history_length_chart, json_numbers, line_chart, space_time_chart
from dashboard.reports.frame import ChartRow, ReportSection, Table, format_number, render_page
from dashboard.reports.score_tables import (
    ALERT_LEGEND,
    BOTTLENECK_LEGEND,
    LEGEND,
    alert_table,
    bottleneck_table,
    congestion_tables,
    flow_tables,
    headline_table,
    range_table,
    speed_tables,
    trip_tables,
)
from sections.arrays import Floats
from sections.clock import HORIZON_SLOTS, SLOT_MIN
from sections.measures import CONGESTED_KMH
from sections.scoring.alert_scores import AlertSummary
from sections.scoring.bottleneck_scores import BottleneckScores
from sections.scoring.flow_scores import FlowScores
from sections.scoring.forecast_errors import ErrorScores, TrafficState
from sections.scoring.probability_scores import ProbabilityScores
from sections.scoring.range_scores import SPEED_BANDS, RangeScores

_WORST_DAYS = 5
_GOOD_COVERAGE_PCT = 75, 85
_GOOD_LONGER_PCT = 45, 55
_STEPS_MIN = [SLOT_MIN * (step + 1) for step in range(HORIZON_SLOTS)]
_TRAFFIC_LABELS: dict[TrafficState, str] = {
    "all": "all traffic",
    "free flow": "free flow",
    "congestion": "congestion",
}


@dataclass(frozen=True, eq=False)
class SpaceTimeDiagram:
    """One carriageway's measured and forecast speeds on one day, as (position, time) in driving order."""

    title: str
    times: Sequence[datetime]
    places_km: Floats
    measured_kmh: Floats
    forecast_kmh: Floats


@dataclass(frozen=True, eq=False)
class HistoryCurve:
    """The scores of a sample of issue times, replayed with each length of history in `days`."""

    issue_times: int
    days: Sequence[int]
    scores: Mapping[str, Sequence[ErrorScores]]
    """For each method, the scores by step at each of `days`."""


@dataclass(frozen=True, eq=False)
class BacktestFindings:
    """The contents of the report. Mappings are by method; the pictures and worst days are of the first method."""

    title: str
    subtitle: str
    notes: Sequence[str]
    horizons_min: Sequence[int]
    departures_min: Sequence[int]
    speeds: Mapping[str, ErrorScores]
    ranges: Mapping[str, RangeScores]
    congestion: Mapping[str, ProbabilityScores]
    """Only of the methods that gave probabilities."""
    flows: Mapping[str, FlowScores]
    """Only of the methods that forecast flows."""
    trips: Mapping[str, ErrorScores]
    bottlenecks: Mapping[str, BottleneckScores]
    alerts: AlertSummary
    focus_min: int
    """The horizon of `mae_by_date` and the pictures."""
    mae_by_date: Mapping[str, Mapping[date, float]]
    pictures: Sequence[SpaceTimeDiagram]
    history: HistoryCurve


def backtest_page(findings: BacktestFindings) -> str:
    """Return the report as HTML."""
    parts = (
        _errors_section,
        _diagrams_section,
        _bottlenecks_section,
        _alerts_section,
        _worst_days_section,
        _calibration_section,
        *([_congestion_section] if findings.congestion else []),
        *([_flows_section] if findings.flows else []),
        _history_section,
        _all_scores_section,
    )
    return render_page(findings.title, findings.subtitle, findings.notes, [part(findings) for part in parts])


def _errors_section(found: BacktestFindings) -> ReportSection:
    speeds = [_speed_chart(found, traffic, "mae", "MAE, km/h") for traffic in _TRAFFIC_LABELS]
    trips = [_travel_time_chart(found, traffic, "mae", "MAE, minutes") for traffic in _TRAFFIC_LABELS]
    return ReportSection(
        "Error by horizon",
        "The mean absolute error (MAE) at each step ahead, against measured readings only. Lower is better. "
        "Congestion is rare and hard to place, so its errors are far larger; mind the scales.",
        [ChartRow(speeds), ChartRow(trips)],
        [headline_table(found.speeds, found.horizons_min)],
    )


def _diagrams_section(found: BacktestFindings) -> ReportSection:
    def row(picture: SpaceTimeDiagram) -> ChartRow:
        axes = [f"{time:%Y-%m-%d %H:%M}" for time in picture.times], picture.places_km
        error_kmh = picture.forecast_kmh - picture.measured_kmh
        figures = [
            space_time_chart("Measured", *axes, picture.measured_kmh),
            space_time_chart(f"Forecast {found.focus_min} minutes before", *axes, picture.forecast_kmh),
            space_time_chart("Forecast less measured", *axes, error_kmh, errors=True),
        ]
        return ChartRow(figures, picture.title)

    text = (
        f"Speeds by {next(iter(found.speeds))}, on the carriageway where it erred most that day. Traffic moves up "
        "the picture, and grey was not measured. Purple is a queue that was missed; green, one that did not come."
    )
    rows = [row(picture) for picture in found.pictures]
    return ReportSection(
        "Forecast beside fact", text if rows else "Nothing was both forecast and measured.", rows
    )


def _bottlenecks_section(found: BacktestFindings) -> ReportSection:
    return ReportSection("Bottlenecks", BOTTLENECK_LEGEND, tables=[bottleneck_table(found.bottlenecks)])


def _alerts_section(found: BacktestFindings) -> ReportSection:
    return ReportSection("Alerts", ALERT_LEGEND, tables=[alert_table({"all": found.alerts})])


def _worst_days_section(found: BacktestFindings) -> ReportSection:
    method, first = next(iter(found.mae_by_date.items()))
    dates = sorted(first)
    series = {name: [errors.get(day, nan) for day in dates] for name, errors in found.mae_by_date.items()}
    days_apart = -(-((dates[-1] - dates[0]).days + 1) // 10) if dates else 1
    axis = {"tickformat": "%a %d %b", "dtick": days_apart * 86_400_000}
    chart = line_chart(
        "Speeds, by date of issue", [str(d) for d in dates], series, "", "MAE, km/h", x_axis=axis
    )
    rows = [
        [
            f"{day:%a %Y-%m-%d}",
            *(format_number(errors.get(day, nan)) for errors in found.mae_by_date.values()),
        ]
        for day in sorted(dates, key=lambda day: -first[day])[:_WORST_DAYS]
    ]
    return ReportSection(
        "Worst days",
        f"The error {found.focus_min} minutes ahead. A day that is bad for every method was unlike the past: "
        "look for an incident, weather, an unlisted holiday or failing detectors.",
        [ChartRow([chart])],
        [Table(f"The worst days of {method}: MAE in km/h", ["date", *found.mae_by_date], rows)],
    )


def _calibration_section(found: BacktestFindings) -> ReportSection:
    score = "coverage_pct", "% within p10 to p90", _GOOD_COVERAGE_PCT
    figures = [
        _speed_chart(found, "all", *score),
        _speed_chart(found, "congestion", *score),
        _forecast_speed_chart(found),
    ]
    trip_figures = [
        _travel_time_chart(found, "all", *score),
        _travel_time_chart(found, "all", "exceeded_pct", "% longer than forecast", _GOOD_LONGER_PCT),
    ]
    rows = [
        [
            method,
            *(
                format_number(share, 1)
                for whole in (found.speeds[method].summary(), found.trips[method].summary())
                for share in (whole.below_pct, whole.coverage_pct, whole.above_pct)
            ),
        ]
        for method in found.speeds
    ]
    sides = [f"{kind} {side}" for kind in ("speeds", "trips") for side in ("below", "within", "above")]
    return ReportSection(
        "Calibration",
        "The range from p10 to p90 should hold 80% of what is then measured; the band marks 75 to 85%. "
        "Congestion is picked out by what happened, surprises included, so less of it falls within the range. "
        "The fair test is by the speed that was forecast. About half of all trips should take longer than forecast.",
        [ChartRow(figures), ChartRow(trip_figures)],
        [
            Table("Percent of measurements against the range, over all horizons", ["method", *sides], rows),
            replace(range_table(found.ranges), folded=True),
        ],
    )


def _forecast_speed_chart(found: BacktestFindings) -> Figure:
    summaries = {method: scores.summaries() for method, scores in found.ranges.items()}
    series = {
        method: [by_band[band].coverage_pct if band in by_band else nan for band in SPEED_BANDS]
        for method, by_band in summaries.items()
    }
    axes = "forecast speed, km/h", "% within p10 to p90"
    return line_chart("Speeds, by forecast speed", SPEED_BANDS, series, *axes, _GOOD_COVERAGE_PCT)


def _congestion_section(found: BacktestFindings) -> ReportSection:
    skill = {
        method: [scores.summary(step).skill_pct for step in range(HORIZON_SLOTS)]
        for method, scores in found.congestion.items()
    }
    return ReportSection(
        "Probability of congestion",
        f"The forecast probability that the speed is below {CONGESTED_KMH} km/h. Of the cases given 70%, about 70% "
        "should be congested, which is the dotted line. The Brier score is the probability's mean squared error. "
        "Skill is how much lower that is than for the usual frequency of congestion at the detector, near that "
        "time of day on earlier dates of the same type: 0% is no better, and 100% is perfect.",
        [ChartRow([_reliability_diagram(found.congestion), _step_chart("Brier skill", skill, "skill, %")])],
        list(congestion_tables(found.congestion, found.horizons_min)),
    )


def _reliability_diagram(congestion: Mapping[str, ProbabilityScores]) -> Figure:
    bins = {method: scores.reliability() for method, scores in congestion.items()}
    observed = {method: [each.observed_pct for each in own] for method, own in bins.items()}
    axes = "forecast probability, %", "% congested"
    figure = line_chart("Reliability", [], observed, *axes, x_axis={"range": [-2, 102]})
    for trace, own in zip(figure["data"], bins.values(), strict=True):
        trace["x"] = json_numbers([each.forecast_pct for each in own], 1)
    diagonal = {"type": "line", "x0": 0, "y0": 0, "x1": 100, "y1": 100, "line": {"dash": "dot", "width": 1}}
    figure["layout"] |= {"shapes": [diagonal], "hovermode": "closest"}
    return figure


def _flows_section(found: BacktestFindings) -> ReportSection:
    by_step = {
        m: [scores.summary(step) for step in range(HORIZON_SLOTS)] for m, scores in found.flows.items()
    }
    errors = {method: [s.mae for s in each] for method, each in by_step.items()}
    coverage = {method: [s.coverage_pct for s in each] for method, each in by_step.items()}
    figures = [
        _step_chart("Flows, error", errors, "MAE, vehicles in five minutes"),
        _step_chart("Flows, coverage", coverage, "% within p10 to p90", _GOOD_COVERAGE_PCT),
    ]
    return ReportSection(
        "Flows",
        "Forecast flows against the counts, at the detectors that count vehicles. The weighted MAPE is the total "
        "error as a share of the total count.",
        [ChartRow(figures)],
        list(flow_tables(found.flows, found.horizons_min)),
    )


def _history_section(found: BacktestFindings) -> ReportSection:
    title, curve = "Length of history", found.history
    if len(curve.days) < 2:
        return ReportSection(title, "There is too little history before the first date to compare lengths.")
    figures = [
        history_length_chart(
            f"Speeds, {minutes} minutes ahead",
            curve.days,
            {m: [s.summary(_STEPS_MIN.index(minutes)).mae for s in each] for m, each in curve.scores.items()},
            "MAE, km/h",
        )
        for minutes in sorted({found.horizons_min[0], found.focus_min, found.horizons_min[-1]})
    ]
    return ReportSection(
        title,
        f"{curve.issue_times} of the issue times, replayed with a shorter history_days. That varies the past dates "
        "which a forecast may match and average. It does not vary training: a model stays as it was learned from "
        "the whole history, so this is not how a new installation would do. Small differences are noise.",
        [ChartRow(figures)],
    )


def _all_scores_section(found: BacktestFindings) -> ReportSection:
    tables = *speed_tables(found.speeds, found.horizons_min), *trip_tables(found.trips, found.departures_min)
    return ReportSection("All scores", LEGEND, tables=tables)


def _speed_chart(
    found: BacktestFindings,
    traffic: TrafficState,
    score: str,
    unit: str,
    band: tuple[float, float] | None = None,
) -> Figure:
    series = _series(found.speeds, HORIZON_SLOTS, traffic, score)
    return _step_chart(f"Speeds, {_TRAFFIC_LABELS[traffic]}", series, unit, band)


def _step_chart(
    title: str, series: Mapping[str, Sequence[float]], unit: str, band: tuple[float, float] | None = None
) -> Figure:
    return line_chart(
        title, _STEPS_MIN, series, "minutes ahead", unit, band, {"dtick": 60, "range": [0, 365]}
    )


def _travel_time_chart(
    found: BacktestFindings,
    traffic: TrafficState,
    score: str,
    unit: str,
    band: tuple[float, float] | None = None,
) -> Figure:
    series = _series(found.trips, len(found.departures_min), traffic, score)
    title = f"Travel times, {_TRAFFIC_LABELS[traffic]}"
    return line_chart(
        title, found.departures_min, series, "minutes until departure", unit, band, {"dtick": 60}
    )


def _series(
    scores: Mapping[str, ErrorScores], count: int, traffic: TrafficState, score: str
) -> dict[str, list[float]]:
    return {m: [getattr(s.summary(i, traffic), score) for i in range(count)] for m, s in scores.items()}
