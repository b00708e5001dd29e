"""The methods by name, and the one way to run them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from sections.arrays import Ints
from sections.errors import InputError
from sections.forecast import Courses, Estimate, SectionForecast
from sections.history import History
from sections.matching.layers import matching_needs
from sections.measures import SPEED
from sections.methods.mknn import mknn
from sections.profile import free_flow_kmh, historical_profile
from sections.readings import Need
from sections.section import GlobalSection


@dataclass(frozen=True)
class Method:
    estimate: Callable[[History], Estimate]
    needs: Callable[[GlobalSection], Sequence[Need]]
    """Must include the speeds of all loops and probes."""
    uses_thresholds: bool = False


METHODS = {
    "mknn": Method(mknn, matching_needs, uses_thresholds=True),
}


def method_named(name: str) -> Method:
    if name not in METHODS:
        raise InputError(f'There is no method "{name}". Choose one of: {", ".join(METHODS)}.')
    return METHODS[name]


def forecast_section(history: History, method: str) -> SectionForecast:
    """Run a method, and fill from the historical profile what it leaves open."""
    estimate = METHODS[method].estimate(history)
    speed, notes = estimate.speed_kmh, list(estimate.notes)
    open_columns = np.flatnonzero(np.isnan(speed).any(axis=0))
    if len(open_columns):
        part = speed[:, open_columns]
        profile = historical_profile(history, open_columns)
        speed[:, open_columns] = np.where(np.isnan(part), profile, part)
        notes += _gap_notes(history, open_columns, np.flatnonzero(np.isnan(speed[0])))
    scenarios = np.where(np.isnan(estimate.scenarios_kmh), speed, estimate.scenarios_kmh)
    free_flow = free_flow_kmh(history)
    p10, p90 = np.quantile(scenarios, [0.1, 0.9], axis=0)
    return SectionForecast(
        method=method,
        courses=Courses(
            speeds=SPEED.pack(np.concatenate([speed[None], scenarios])).transpose(0, 2, 1).copy(),
            free_flow=SPEED.pack(np.where(np.isnan(free_flow), speed.max(axis=0), free_flow)),
        ),
        p10=SPEED.pack(np.minimum(p10, speed)).T.copy(),
        p90=SPEED.pack(np.maximum(p90, speed)).T.copy(),
        matches=estimate.matches,
        notes=tuple(notes),
    )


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
