"""Score the stored live forecasts against what was measured, beside the baselines on the same points."""

import zlib
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from cluster.dispatch import Task, TaskFailure
from jobs.runtime.forecasting.contexts import ContextBuilder
from jobs.runtime.forecasting.forecaster import BASELINES, Forecaster, forecast_at, load_forecaster
from jobs.runtime.forecasting.sound_readings import read_masked_readings
from jobs.runtime.forecasting.update_date_list import DateLists
from jobs.runtime.snapshot import Snapshot
from jobs.runtime.workspace import Workspace
from sections.arrays import Floats, Ints
from sections.clock import HORIZON_SLOTS, SLOT_MIN, date_of, slot_of
from sections.history.readings import ReadingRequest
from sections.history.view import SectionContext
from sections.measures import SPEED
from sections.methods.contract import SectionForecast
from sections.network.global_section import GlobalSection
from sections.parameters import Parameters
from sections.scoring.forecast_errors import ErrorScores, ErrorSummary
from storage.arrays.stored_history import StoredHistory
from storage.database.tables import scores as score_tables
from storage.database.tables.scores import IssuedDay, ScoreProvenance, StoredForecasts

HORIZONS_MIN = (5, 15, 30, 60, 120, 240, 360)

_STEPS = [horizon_min // SLOT_MIN - 1 for horizon_min in HORIZONS_MIN]
_BATCH_DETECTOR_TIMES = 1_000_000
"""The size of a batch, in detectors times issue times. Each takes 42 bytes."""

_ByMethodAndHorizon = dict[tuple[str, int], ErrorSummary]


@dataclass(frozen=True)
class ScoredDates:
    """The number of dates whose scores were updated, and a line about each failure."""

    updated: int = 0
    failures: Sequence[str] = ()


def update_scores(workspace: Workspace, snapshot: Snapshot, date_lists: DateLists) -> ScoredDates:
    """Score each section on the dates whose cycles or readings have changed."""
    with workspace.database.snapshot() as connection:
        issued_days = score_tables.load_issued_days(connection, snapshot.clock.timezone)
    section_ids = [section.section_id for section in snapshot.layout().sections]
    updated, failures = set(), []
    for issued in issued_days:
        outdated = _outdated_sections(workspace, snapshot, issued)
        # Scores computed from an outdated date list would be saved as if they were current.
        due = outdated.keys() - date_lists.failures.keys()
        sections = [section for section in snapshot.layout().sections if section.section_id in due]
        for section_id, outcome in _score_day(workspace, snapshot, date_lists, issued, sections):
            if isinstance(outcome, TaskFailure):
                failures.append(
                    f"Scoring section {section_id} on {date_of(issued.day)} failed: {outcome.cause}"
                )
                continue
            with workspace.database.transaction() as connection:
                # If a section no longer exists, its detectors are now scored in another section.
                score_tables.delete_scores_of_other_sections(connection, issued.day, section_ids)
                score_tables.save_scores(connection, issued.day, section_id, outdated[section_id], outcome)
            if outcome:
                updated.add(issued.day)
    return ScoredDates(len(updated), failures)


def _outdated_sections(
    workspace: Workspace, snapshot: Snapshot, issued: IssuedDay
) -> dict[str, ScoreProvenance]:
    """Return the new version of each section whose scores for the day are outdated.

    Once some of a date's scored cycles have been deleted, its scores stand, as new scores would cover less.
    """
    with workspace.database.snapshot() as connection:
        saved = score_tables.load_score_provenance(connection, issued.day)
    if any(scored.cycles > len(issued.issued_at) for scored in saved.values()):
        return {}
    parameters = workspace.settings.parameters
    current = {
        section.section_id: ScoreProvenance(
            _inputs_version(snapshot, section, issued, parameters), len(issued.issued_at)
        )
        for section in snapshot.layout().sections
    }
    return {section_id: scored for section_id, scored in current.items() if saved.get(section_id) != scored}


def _inputs_version(
    snapshot: Snapshot, section: GlobalSection, issued: IssuedDay, parameters: Parameters
) -> int:
    """Return a checksum of all that a section's scores for a day depend on.

    That is the cycles, the readings of the days that they reach, the same days in past weeks, the day before
    (for its last readings) and the parameters.
    """
    stored, day = snapshot.versions(section), issued.day
    stop_day = int(snapshot.clock.day(slot_of(issued.issued_at[-1]) + HORIZON_SLOTS - 1)) + 1
    version = issued.version ^ stored.span_version(day - 1, stop_day)
    for week in range(1, parameters.baselines.weekly_weeks + 1):
        version ^= stored.span_version(day - 7 * week, stop_day - 7 * week)
    return version ^ zlib.crc32(repr((parameters.dates, parameters.baselines, section.detector_ids)).encode())


def _score_day(
    workspace: Workspace,
    snapshot: Snapshot,
    date_lists: DateLists,
    issued: IssuedDay,
    sections: Sequence[GlobalSection],
) -> Iterator[tuple[str, _ByMethodAndHorizon | TaskFailure]]:
    if not sections:
        return
    layout = snapshot.layout()
    contexts = ContextBuilder(workspace, date_lists.by_section, range(issued.day, issued.day + 1))
    baselines = {method: load_forecaster(workspace, method, issued.day) for method in BASELINES}

    def make_task(section: GlobalSection) -> Task[_ByMethodAndHorizon]:
        keys = layout.detector_keys[section.section_id]
        with workspace.database.snapshot() as connection:
            live = score_tables.load_forecasts(connection, issued, section.section_id, keys, _STEPS)
        work = partial(
            _score_section, live, baselines, contexts.for_section(section), snapshot.stored_history(section)
        )
        return Task(section.section_id, work)

    largest = len(issued.issued_at) * max(len(section.detector_ids) for section in sections)
    size = max(_BATCH_DETECTOR_TIMES // largest, 1)
    for first in range(0, len(sections), size):
        tasks = [make_task(section) for section in sections[first : first + size]]
        for task, outcome in workspace.run_tasks(f"Scoring {date_of(issued.day)}", layout.loads, tasks):
            yield task.section_id, outcome


def _score_section(
    live: StoredForecasts, baselines: Mapping[str, Forecaster], context: SectionContext, stored: StoredHistory
) -> _ByMethodAndHorizon:
    """Score one section's day on a worker. A point counts if it was measured and every method forecast it."""
    scores: defaultdict[str, ErrorScores] = defaultdict(lambda: ErrorScores(len(_STEPS)))
    measured_kmh = _measured_kmh(context, stored, live.slots)
    for cycle, (now, method) in enumerate(zip(live.slots.tolist(), live.methods, strict=True)):
        forecasts, truth = {method: SPEED.unpack(live.speeds[:, cycle])}, measured_kmh[cycle]
        if np.isnan(forecasts[method][0] + truth).all():
            continue
        for name in baselines.keys() - {method}:
            forecasts[name] = _at_scored_steps(forecast_at(baselines[name], context, stored, now))
        for speed, _, _ in forecasts.values():
            truth[np.isnan(speed)] = np.nan
        for name, (speed, p10, p90) in forecasts.items():
            scores[name].add(speed, p10, p90, truth)
    return {
        (name, horizon_min): summary
        for name, of_method in scores.items()
        for horizon, horizon_min in enumerate(HORIZONS_MIN)
        if (summary := of_method.summary(horizon)).points
    }


def _measured_kmh(context: SectionContext, stored: StoredHistory, slots: Ints) -> Floats:
    """Return the measured speeds as (cycle, detector, scored step)."""
    request, span = (
        ReadingRequest(SPEED, context.section.road_columns),
        range(slots[0], slots[-1] + HORIZON_SLOTS + 1),
    )
    speeds = read_masked_readings(context, stored, [request], span, hindsight=True)[SPEED]
    measured = speeds.read((slots[:, None] + _STEPS).ravel(), 1)
    return measured.reshape(len(slots), len(_STEPS), len(request.columns)).swapaxes(1, 2)


def _at_scored_steps(forecast: SectionForecast) -> Floats:
    return SPEED.unpack(np.array([forecast.scenarios.speeds[0], forecast.p10, forecast.p90])[:, :, _STEPS])
