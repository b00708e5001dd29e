"""Run a method on one section, and turn its SpeedEstimate into a SectionForecast that can be stored."""

import numpy as np

from sections.arrays import Floats, Ints, Packed
from sections.compiling import compiled
from sections.history.last_readings import newest_interval
from sections.history.nan_statistics import nan_quantiles
from sections.history.usual_speeds import (
    free_flow_kmh,
    historical_profile,
    recent_and_usual_counts,
    usual_and_observed,
    weekly_quantile,
)
from sections.history.view import History
from sections.measures import MISSING, SPEED
from sections.methods.contract import SectionForecast, SpeedScenarios
from sections.methods.registry import METHODS
from sections.scoring.calibration import SPEED_FLOOR_KMH, Calibration

_MIN_KMH, _MAX_KMH, _SCALE = 1.0, SPEED.max_value, SPEED.scale
_UNCALIBRATED = Calibration()
_LOWEST_SHARE_OF_P10 = 0.75
"""A scenario that is spread from a range stays above this. One stretch at a crawl would decide a whole trip."""


def forecast_section(
    history: History, method: str, calibration: Calibration = _UNCALIBRATED
) -> SectionForecast:
    """Run the named method, fill its gaps from the historical profile, calibrate its range, and pack the result.

    Without a calibration, the range and the probability of congestion stay as the method gave them.
    """
    estimate = METHODS[method].estimate(history)
    speed, scenarios, notes = estimate.speed_kmh, estimate.scenarios_kmh, list(estimate.notes)
    gap_columns = np.flatnonzero(np.isnan(speed).any(axis=0))
    if len(gap_columns):
        part = speed[:, gap_columns]
        profile = historical_profile(history, gap_columns)
        speed[:, gap_columns] = np.where(np.isnan(part), profile, part)
        notes += _gap_notes(history, gap_columns, np.flatnonzero(np.isnan(speed[0])))
    low, high = estimate.range_kmh or nan_quantiles(scenarios, [0.1, 0.9])
    p10, p90 = np.fmin(low, speed).T, np.fmax(high, speed).T
    if calibration.speed is not None:
        p10, p90 = calibration.speed.apply(speed.T, p10, p90, SPEED_FLOOR_KMH)
    if estimate.range_kmh is not None:
        # A range that is given as a width must not reach a standstill that the detector has never come near.
        p10 = np.fmax(p10, np.minimum(weekly_quantile(history, SPEED, 0), speed).T / 2)
        scenarios = np.maximum(scenarios, _LOWEST_SHARE_OF_P10 * p10.T)
    free_flow, probability = free_flow_kmh(history), estimate.congestion_probability
    if probability is not None:
        probability = (
            probability.T if calibration.probability is None else calibration.probability.apply(probability.T)
        )
    packed = _pack_speeds(speed, np.concatenate([p10.T[None], p90.T[None], speed[None], scenarios]))
    usual_kmh, observed = usual_and_observed(history)
    return SectionForecast(
        method=method,
        scenarios=SpeedScenarios(
            packed[2:], SPEED.pack(np.where(np.isnan(free_flow), speed.max(axis=0), free_flow))
        ),
        p10=packed[0],
        p90=packed[1],
        matches=estimate.matches,
        notes=tuple(notes),
        newest=newest_interval(history),
        recent=estimate.recent,
        congestion_probability=probability,
        flows=None if estimate.flows is None else estimate.flows.transpose(0, 2, 1),
        usual=SPEED.pack(usual_kmh),
        observed=observed,
        counts=recent_and_usual_counts(history)
        if estimate.flows is not None and history.has_closures
        else None,
    )


@compiled
def _pack_speeds(speed: Floats, scenarios: Floats) -> Packed:
    """Clip and pack (scenario, step, detector) in km/h as int16 (scenario, detector, step).

    A NaN in a scenario takes the value of `speed`, the forecast. Where `speed` is NaN, every scenario is
    missing.
    """
    packed = np.empty((len(scenarios), speed.shape[1], len(speed)), np.int16)
    for scenario in range(len(scenarios)):
        for step in range(len(speed)):
            for detector in range(speed.shape[1]):
                own, forecast = scenarios[scenario, step, detector], speed[step, detector]
                value = min(max(own if own == own else forecast, _MIN_KMH), _MAX_KMH)
                packed[scenario, detector, step] = (
                    np.int16(value * _SCALE + 0.5) if forecast == forecast else MISSING
                )
    return packed


def _gap_notes(history: History, gap_columns: Ints, silent_columns: Ints) -> list[str]:
    """Return notes that name the detectors filled from the profile, and those left without a forecast."""
    days = history.parameters.dates.history_days
    groups = {
        "the historical profile fills steps that no matched date has": np.setdiff1d(
            gap_columns, silent_columns
        ),
        f"no forecast, as no speed was reported in the {days} days before the issue time": silent_columns,
    }
    return [
        f"{what}: {', '.join(history.section.detector_ids[column] for column in columns)}"
        for what, columns in groups.items()
        if len(columns)
    ]
