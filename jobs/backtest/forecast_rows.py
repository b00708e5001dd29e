"""A backtest's forecasts as rows: `method`, then columns of the views `speed_forecasts` and `flow_forecasts`."""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
import polars as pl

from jobs.backtest.run import Backtest, horizon_to_step
from jobs.runtime.forecasting.replay import ReplayedForecast
from sections.clock import SLOT_S
from sections.measures import SPEED

_BATCH_ROWS = 500_000
_PROBABILITY_DECIMALS, _FLOW_DECIMALS = 3, 1


def forecast_rows(backtest: Backtest, horizons_min: Sequence[int]) -> Iterator[pl.DataFrame]:
    """Run the backtest lazily, and yield its forecasts in batches of rows.

    As in the view, a detector without a forecast has no rows. `congestion_probability` and `flow` are null
    for a method or a detector without them.
    """
    ids = pl.Series([detector.detector_id for detector in backtest.plan.snapshot.network.detectors])
    size = max(_BATCH_ROWS // (len(ids) * len(horizons_min)), 1)
    steps = np.array([horizon_to_step(horizon_min) for horizon_min in horizons_min])

    def at_horizons(issue: ReplayedForecast) -> tuple[int, np.ndarray]:
        parts = issue.speed_kmh, issue.p10_kmh, issue.p90_kmh, issue.congestion_probability, issue.flows[0]
        return issue.now, np.array(parts)[:, :, steps]

    def times(slots: np.ndarray) -> pl.Series:
        return pl.Series(slots * SLOT_S * 10**6).cast(pl.Datetime("us", backtest.workspace.clock.timezone))

    for method in backtest.request.methods:
        issues = map(at_horizons, backtest.score_method(method))
        while batch := list(islice(issues, size)):
            *speeds, probability, flow = np.stack([values for _, values in batch], axis=1)
            known = ~np.isnan(speeds[0])
            issue, detector, horizon = np.nonzero(known)
            now = np.array([slot for slot, _ in batch])[issue]
            speed, p10, p90 = (
                np.rint(part[known] * SPEED.scale).astype(float) / SPEED.scale for part in speeds
            )
            yield pl.DataFrame(
                {
                    "method": pl.repeat(method, len(now), dtype=pl.String, eager=True),
                    "issued_at": times(now),
                    "detector_id": ids.gather(detector),
                    "target_time": times(now + steps[horizon]),
                    "horizon_min": np.array(horizons_min, np.int32)[horizon],
                    "speed_kmh": speed,
                    "speed_p10_kmh": p10,
                    "speed_p90_kmh": p90,
                    "congestion_probability": _nullable(probability[known], _PROBABILITY_DECIMALS),
                    "flow": _nullable(flow[known], _FLOW_DECIMALS),
                }
            )


def _nullable(values: np.ndarray, decimals: int) -> pl.Series:
    return pl.Series(values.astype(float).round(decimals), nan_to_null=True)
