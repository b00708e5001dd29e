"""The scores of a backtest of speeds, as tables."""

from collections.abc import Callable, Iterator, Mapping, Sequence

from dashboard.reports.frame import Table, format_number
from sections.clock import HORIZON_SLOTS, SLOT_MIN
from sections.measures import CONGESTED_KMH
from sections.scoring.alert_scores import AlertSummary
from sections.scoring.bottleneck_scores import LEAD_TIME_BANDS, BottleneckScores
from sections.scoring.flow_scores import FlowScores
from sections.scoring.forecast_errors import TRAFFIC_STATES, ErrorScores, ErrorSummary
from sections.scoring.probability_scores import ProbabilityScores
from sections.scoring.range_scores import WIDE_RANGE_KMH, RangeScores

LEGEND = (
    f"Congestion: the measured speed, or a trip's measured mean speed, is below {CONGESTED_KMH} km/h.\n"
    "mean err: forecast less measured. w.: of the worst 10% of points. cover: within p10 to p90."
)
BOTTLENECK_LEGEND = (
    "Each issue time's bottlenecks, against those in the six hours then measured. A hit is at the same detector or "
    "the next, and overlaps in time. The mean probability should be near the precision. F1 is the harmonic mean of "
    'precision and recall. "New" leaves out the places that already had a queue when the forecast began.'
)
ALERT_LEGEND = (
    "An event is a measured queue that had ten minutes of delay beyond the usual for half an hour without a break. "
    "It is flagged if it has an alert within ten minutes of its start. An alert is borne out if its queue is, or "
    "becomes, an event. Alerts are replayed every five minutes, and are the same for every method."
)
_COLUMNS = ("points", "MAE", "RMSE", "MAPE%", "mean err", "w.MAPE%", "w.RMSE", "cover%")
_TRIP_COLUMNS = (*_COLUMNS, "longer%")


def headline_table(speeds: Mapping[str, ErrorScores], horizons_min: Sequence[int]) -> Table:
    """Return each method's mean absolute error of speeds at each horizon."""
    steps = _steps(horizons_min)
    rows = [
        [name, *(format_number(s.summary(step).mae) for step in steps.values())] for name, s in speeds.items()
    ]
    return Table("MAE of speeds in km/h, by minutes ahead", ["method", *steps], rows)


def speed_tables(speeds: Mapping[str, ErrorScores], horizons_min: Sequence[int]) -> Iterator[Table]:
    """Yield a table of speed scores for each traffic condition. `speeds` has each method's scores by step."""
    return _by_traffic("Speeds in km/h", ["horizon", *_COLUMNS], _steps(horizons_min), speeds, _cells)


def trip_tables(trips: Mapping[str, ErrorScores], departures_min: Sequence[int]) -> Iterator[Table]:
    """Yield a table of travel-time scores for each traffic condition. `trips` has each method's by departure."""
    departures = {str(minutes or "now"): index for index, minutes in enumerate(departures_min)}
    return _by_traffic("Travel times in minutes", ["leaving", *_TRIP_COLUMNS], departures, trips, _trip_cells)


def range_table(ranges: Mapping[str, RangeScores]) -> Table:
    """Return the coverage and the width of each method's ranges, by the speed that it forecast."""
    header = ["method", "forecast km/h", "points", "below%", "cover%", "above%", "width km/h"]
    rows = [
        [
            method,
            band,
            f"{s.points:,}",
            *(
                format_number(each, 1)
                for each in (s.below_pct, s.coverage_pct, s.above_pct, s.mean_width_kmh)
            ),
            format_number(s.wide_pct),
        ]
        for method, scores in ranges.items()
        for band, s in scores.summaries().items()
    ]
    title = "Ranges from p10 to p90 by forecast speed, over all horizons"
    return Table(
        title if rows else f"{title}: nothing to score", [*header, f"wider than {WIDE_RANGE_KMH}%"], rows
    )


def congestion_tables(
    congestion: Mapping[str, ProbabilityScores], horizons_min: Sequence[int]
) -> Iterator[Table]:
    """Yield the Brier scores and the reliability of the probabilities of congestion, if any method gave them."""
    if not congestion:
        return
    rows = []
    for method, scores in congestion.items():
        for name, step in _steps_and_all(horizons_min).items():
            s = scores.summary(step)
            errors = format_number(s.brier, 4), format_number(s.reference_brier, 4)
            rows.append([method, name, f"{s.points:,}", *errors, format_number(s.skill_pct, 1)])
    yield Table(
        "Probability of congestion: Brier score, against the usual frequency",
        ["method", "horizon", "points", "Brier", "usual Brier", "skill%"],
        rows,
    )
    yield Table(
        "Probability of congestion: reliability, over all horizons",
        ["method", "nearest%", "points", "forecast%", "congested%"],
        [
            [method, str(b.nearest_pct), f"{b.points:,}", f"{b.forecast_pct:.1f}", f"{b.observed_pct:.1f}"]
            for method, scores in congestion.items()
            for b in scores.reliability()
        ],
        folded=True,
    )


def flow_tables(flows: Mapping[str, FlowScores], horizons_min: Sequence[int]) -> Iterator[Table]:
    """Yield the table of the errors of flows, if any method forecast them."""
    rows = []
    for method, scores in flows.items():
        for name, step in _steps_and_all(horizons_min).items():
            s = scores.summary(step)
            errors = map(format_number, (s.mae, s.rmse, s.weighted_mape_pct, s.mean_error))
            rows.append([method, name, f"{s.points:,}", *errors, format_number(s.coverage_pct, 1)])
    if rows:
        header = ["method", "horizon", "points", "MAE", "RMSE", "weighted MAPE%", "mean err", "cover%"]
        yield Table("Flows in vehicles in five minutes", header, rows)


def alert_table(summaries: Mapping[str, AlertSummary]) -> Table:
    """Return how many unusual queues were flagged in time, and how many alerts were borne out."""
    header = ["roads", "events", "flagged%", "alerts", "borne out%", "alerts a day", "median min open"]
    rows = [
        [
            name,
            *(f"{s.events:,}", format_number(s.flagged_pct, 1)),
            *(f"{s.alerts:,}", format_number(s.borne_out_pct, 1)),
            *(format_number(s.alerts_a_day, 1), format_number(s.median_open_min, 0)),
        ]
        for name, s in summaries.items()
    ]
    return Table("Alerts of unusual queues", header, rows)


def bottleneck_table(scores: Mapping[str, BottleneckScores]) -> Table:
    """Return each method's precision, recall and F1 of bottlenecks, by how soon the bottlenecks start."""
    header = [
        "method",
        "starting",
        "forecast",
        "measured",
        "precision%",
        "recall%",
        "start err min",
        "probability%",
        "F1%",
    ]
    rows = []
    for method, each in scores.items():
        bands = {"any time": range(HORIZON_SLOTS), **LEAD_TIME_BANDS}
        summaries = {lead: each.summary(starts) for lead, starts in bands.items()}
        for lead, s in (summaries | {"new, within 1 h": each.onset_summary()}).items():
            shares = s.precision_pct, s.recall_pct, s.start_error_min, s.probability_pct, s.f1_pct
            rows.append(
                [
                    method,
                    lead,
                    f"{s.forecast:,}",
                    f"{s.measured:,}",
                    *(format_number(share, 1) for share in shares),
                ]
            )
    return Table("Bottlenecks", header, rows)


def _steps(horizons_min: Sequence[int]) -> dict[str, int]:
    return {str(minutes): minutes // SLOT_MIN - 1 for minutes in horizons_min}


def _steps_and_all(horizons_min: Sequence[int]) -> dict[str, int | None]:
    return {**_steps(horizons_min), "all": None}


def _by_traffic(
    title: str,
    header: Sequence[str],
    at: Mapping[str, int],
    scores: Mapping[str, ErrorScores],
    cells: Callable[[ErrorSummary], list[str]],
) -> Iterator[Table]:
    """Yield a table for each traffic condition. A table with nothing to score has no rows."""
    for traffic in TRAFFIC_STATES:
        rows = [
            [method, name, *cells(each.summary(index, traffic))]
            for method, each in scores.items()
            for name, index in at.items()
        ]
        if any(each.summary(None, traffic).points for each in scores.values()):
            yield Table(f"{title}: {traffic}", ["method", *header], rows, folded=True)
        else:
            yield Table(f"{title}: {traffic}: nothing to score", [], [], folded=True)


def _cells(s: ErrorSummary) -> list[str]:
    errors = s.mae, s.rmse, s.mape_pct, s.mean_error, s.worst_mape_pct, s.worst_rmse
    return [f"{s.points:,}", *map(format_number, errors), format_number(s.coverage_pct, 1)]


def _trip_cells(s: ErrorSummary) -> list[str]:
    return [*_cells(s), format_number(s.exceeded_pct, 1)]
