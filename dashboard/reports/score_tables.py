"""The scores of a backtest of speeds, as tables."""

from collections.abc import Iterator, Mapping, Sequence

from dashboard.reports.frame import Table, format_number
from sections.clock import HORIZON_SLOTS, SLOT_MIN
from sections.measures import CONGESTED_KMH
from sections.scoring.bottleneck_scores import LEAD_TIME_BANDS, BottleneckScores
from sections.scoring.forecast_errors import TRAFFIC_STATES, ErrorScores, ErrorSummary

LEGEND = (
    f"Congestion: the measured speed, or a trip's measured mean speed, is below {CONGESTED_KMH} km/h.\n"
    "mean err: forecast less measured. w.: of the worst 10% of points. cover: within p10 to p90."
)
BOTTLENECK_LEGEND = (
    "Each issue time's bottlenecks, against those in the six hours then measured. A hit is at the same detector or "
    "the next, and overlaps in time. The mean probability should be near the precision."
)
_COLUMNS = ("points", "MAE", "RMSE", "MAPE%", "mean err", "w.MAPE%", "w.RMSE", "cover%")


def headline_table(speeds: Mapping[str, ErrorScores], horizons_min: Sequence[int]) -> Table:
    """Return each method's mean absolute error of speeds at each horizon."""
    steps = _steps(horizons_min)
    rows = [
        [name, *(format_number(s.summary(step).mae) for step in steps.values())] for name, s in speeds.items()
    ]
    return Table("MAE of speeds in km/h, by minutes ahead", ["method", *steps], rows)


def speed_tables(speeds: Mapping[str, ErrorScores], horizons_min: Sequence[int]) -> Iterator[Table]:
    """Yield a table of speed scores for each traffic condition. `speeds` has each method's scores by step."""
    return _by_traffic("Speeds in km/h", "horizon", _steps(horizons_min), speeds)


def trip_tables(trips: Mapping[str, ErrorScores], departures_min: Sequence[int]) -> Iterator[Table]:
    """Yield a table of travel-time scores for each traffic condition. `trips` has each method's by departure."""
    departures = {str(minutes or "now"): index for index, minutes in enumerate(departures_min)}
    return _by_traffic("Travel times in minutes", "leaving", departures, trips)


def bottleneck_table(scores: Mapping[str, BottleneckScores]) -> Table:
    """Return each method's precision and recall of bottlenecks, by how soon the bottlenecks start."""
    header = [
        "method",
        "starting",
        "forecast",
        "measured",
        "precision%",
        "recall%",
        "start err min",
        "probability%",
    ]
    rows = []
    for method, each in scores.items():
        for lead, starts in {"any time": range(HORIZON_SLOTS), **LEAD_TIME_BANDS}.items():
            s = each.summary(starts)
            shares = s.precision_pct, s.recall_pct, s.start_error_min, s.probability_pct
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


def _by_traffic(
    title: str, lead: str, at: Mapping[str, int], scores: Mapping[str, ErrorScores]
) -> Iterator[Table]:
    """Yield a table for each traffic condition. A table with nothing to score has no rows."""
    for traffic in TRAFFIC_STATES:
        rows = [
            [method, name, *_cells(each.summary(index, traffic))]
            for method, each in scores.items()
            for name, index in at.items()
        ]
        if any(each.summary(None, traffic).points for each in scores.values()):
            yield Table(f"{title}: {traffic}", ["method", lead, *_COLUMNS], rows, folded=True)
        else:
            yield Table(f"{title}: {traffic}: nothing to score", [], [], folded=True)


def _cells(s: ErrorSummary) -> list[str]:
    errors = s.mae, s.rmse, s.mape_pct, s.mean_error, s.worst_mape_pct, s.worst_rmse
    return [f"{s.points:,}", *map(format_number, errors), format_number(s.coverage_pct, 1)]
