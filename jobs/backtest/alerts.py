"""Replay the alerts of a span of days, and score them.

Alerts need only the measured and the usual speeds, so they are replayed every five minutes, however far apart
the backtest's forecasts are.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from cluster.dispatch import Task, TaskFailure, dispatch
from jobs.runtime.forecasting.plan import ForecastPlan
from jobs.runtime.forecasting.sound_readings import read_masked_readings
from jobs.runtime.workspace import Workspace
from sections.arrays import Floats, Ints
from sections.clock import SLOTS_PER_HOUR
from sections.errors import RoadcastError
from sections.health.masking import FaultMasks, set_masks
from sections.history.readings import ReadingRequest
from sections.history.usual_speeds import usual_values
from sections.history.view import History, SectionContext
from sections.measures import SPEED
from sections.methods.contract import OBSERVED_SLOTS, ObservedSpeeds
from sections.network.carriageways import DetectorOrder
from sections.parameters import BottleneckRule
from sections.queues.alerts import DEFAULT_RULE, AlertRule, AlertTracker
from sections.scoring.alert_scores import AlertScores, AlertSummary
from storage.arrays.stored_history import StoredHistory

_MARGIN_SLOTS = SLOTS_PER_HOUR


@dataclass(frozen=True, eq=False)
class DaySpeeds:
    """The speeds that some slots of one day are replayed from. The arrays are (detector, slot from `first_slot`)."""

    slots: range
    first_slot: int
    sent_kmh: Floats
    """As the detectors sent them: a fault is not known until its day has ended."""
    sound_kmh: Floats
    """Without those that were later found faulty."""
    usual_kmh: Floats
    known_until: Ints
    """For the cycle at the end of each of `slots`, where the intervals that had arrived end."""


def score_alerts(workspace: Workspace, plan: ForecastPlan, days: range, delay_slots: int) -> AlertSummary:
    """Replay and score the alerts of `days`, with readings that arrive `delay_slots` late."""
    snapshot = plan.snapshot
    speeds = workspace.progress.track(read_days(workspace, plan, days, delay_slots), "Alerts", len(days))
    scored = snapshot.clock.slots_of_days(days)
    rule = workspace.settings.parameters.bottlenecks
    return replay_alerts(snapshot.network.detector_order, rule, speeds, scored)


def replay_alerts(
    order: DetectorOrder,
    queue_rule: BottleneckRule,
    days: Iterable[DaySpeeds],
    scored: range,
    rule: AlertRule = DEFAULT_RULE,
) -> AlertSummary:
    tracker, scores = AlertTracker(order, queue_rule, rule=rule), AlertScores(order, queue_rule, scored)
    for day in days:
        rows = np.arange(len(day.sent_kmh))[:, None]
        for number, slot in enumerate(day.slots):
            window = day.known_until[:, number, None] - day.first_slot + np.arange(-OBSERVED_SLOTS, 0)
            tracker.update(slot + 1, ObservedSpeeds(day.sent_kmh[rows, window], day.usual_kmh[rows, window]))
            column = slot - day.first_slot
            scores.add(slot, day.sound_kmh[:, column], day.usual_kmh[:, column], tracker.open)
    return scores.summary()


def read_days(workspace: Workspace, plan: ForecastPlan, days: range, delay_slots: int) -> Iterator[DaySpeeds]:
    """Yield the speeds of each day. The first day starts an hour early, and the last ends an hour late."""
    snapshot, layout = plan.snapshot, plan.snapshot.layout()
    for day in days:
        first, stop = snapshot.clock.midnight([day, day + 1]).tolist()
        slots = range(first - _MARGIN_SLOTS * (day == days[0]), stop + _MARGIN_SLOTS * (day == days[-1]))
        span = range(slots.start - OBSERVED_SLOTS - SLOTS_PER_HOUR - delay_slots, slots.stop)
        tasks = [
            Task(
                s.section_id, partial(_read_section, plan.context(s), snapshot.stored_history(s), first, span)
            )
            for s in layout.sections
        ]
        speeds, known_until = {}, np.full((len(snapshot.network.detectors), len(slots)), slots.start)
        for task, outcome in dispatch(workspace.client, layout.loads, tasks):
            if isinstance(outcome, TaskFailure):
                raise RoadcastError(f"Section {task.section_id} failed: {outcome.cause}")
            speeds[task.section_id], step = outcome
            arrived = np.array(slots) + 1 - delay_slots
            known_until[layout.map_indices[task.section_id]] = (
                arrived - (arrived - snapshot.clock.grid_offset(step)) % step
            )
        sent, sound, usual = layout.gather(speeds, (3, len(span)))
        yield DaySpeeds(slots, span.start, sent, sound, usual, known_until)


def _read_section(
    context: SectionContext, stored: StoredHistory, midnight: int, span: range
) -> tuple[Floats, int]:
    """Return a section's sent, sound and usual speeds as (3, detector, slot), and the step of its readings."""
    request = ReadingRequest(SPEED, context.section.road_columns)
    earlier = read_masked_readings(context, stored, [request], range(midnight, midnight + 1))
    usual = usual_values(History(context, earlier, midnight), SPEED, np.array(span) - midnight)
    readings = stored.read(request, span.start - SLOTS_PER_HOUR, span.stop + SLOTS_PER_HOUR)
    sent = readings.before(span.stop, len(span))
    for series in readings.series:
        set_masks(
            series, FaultMasks(context.faults, context.clock, None).for_past_dates(request), hidden=True
        )
    step = readings.between(span.start, span.stop).as_one_series().step
    return np.array([sent, readings.before(span.stop, len(span)), usual]).swapaxes(1, 2), step
