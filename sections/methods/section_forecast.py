"""Running a method on a section, and making its estimate whole."""

import numpy as np

from sections.arrays import Floats, Ints, Packed
from sections.compiling import compiled
from sections.history.last_readings import newest_interval
from sections.history.nan_statistics import quantiles
from sections.history.usual_speeds import free_flow_kmh, historical_profile
from sections.history.view import History
from sections.measures import MISSING, SPEED
from sections.methods.contract import Courses, SectionForecast
from sections.methods.registry import METHODS
from sections.scoring.calibration import SPEED_FLOOR_KMH, Stretch

_SLOWEST_KMH, _FASTEST_KMH, _SCALE = 1.0, SPEED.highest, SPEED.scale


def forecast_section(history: History, method: str, stretch: Stretch | None = None) -> SectionForecast:
    """What the method leaves open is filled from the historical profile; `stretch` calibrates its range."""
    estimate = METHODS[method].estimate(history)
    speed, notes = estimate.speed_kmh, list(estimate.notes)
    open_columns = np.flatnonzero(np.isnan(speed).any(axis=0))
    if len(open_columns):
        part = speed[:, open_columns]
        profile = historical_profile(history, open_columns)
        speed[:, open_columns] = np.where(np.isnan(part), profile, part)
        notes += _gap_notes(history, open_columns, np.flatnonzero(np.isnan(speed[0])))
    low, high = estimate.range_kmh or quantiles(estimate.scenarios_kmh, [0.1, 0.9])
    p10, p90 = np.fmin(low, speed).T, np.fmax(high, speed).T
    if stretch is not None:
        p10, p90 = stretch.apply(speed.T, p10, p90, SPEED_FLOOR_KMH)
    free_flow = free_flow_kmh(history)
    packed = _packed(speed, np.concatenate([p10.T[None], p90.T[None], speed[None], estimate.scenarios_kmh]))
    return SectionForecast(
        method=method,
        courses=Courses(packed[2:], SPEED.pack(np.where(np.isnan(free_flow), speed.max(axis=0), free_flow))),
        p10=packed[0],
        p90=packed[1],
        matches=estimate.matches,
        notes=tuple(notes),
        newest=newest_interval(history),
    )


@compiled
def _packed(speed: Floats, courses: Floats) -> Packed:
    """From (course, step, detector) to (course, detector, step). A course follows `speed` where it is NaN."""
    packed = np.empty((len(courses), speed.shape[1], len(speed)), np.int16)
    for course in range(len(courses)):
        for step in range(len(speed)):
            for detector in range(speed.shape[1]):
                own, usual = courses[course, step, detector], speed[step, detector]
                value = min(max(own if own == own else usual, _SLOWEST_KMH), _FASTEST_KMH)
                packed[course, detector, step] = np.int16(value * _SCALE + 0.5) if usual == usual else MISSING
    return packed


def _gap_notes(history: History, open_columns: Ints, silent_columns: Ints) -> list[str]:
    days = history.parameters.dates.history_days
    groups = {
        "the historical profile fills steps that no matched date has": np.setdiff1d(
            open_columns, silent_columns
        ),
        f"no forecast, as no speed was reported in the {days} days before the issue time": silent_columns,
    }
    return [
        f"{what}: {', '.join(history.section.detector_ids[column] for column in columns)}"
        for what, columns in groups.items()
        if len(columns)
    ]
