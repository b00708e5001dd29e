"""Scoring alerts against the unusual queues that were then measured.

An *event* is a queue that had ten minutes of extra delay for half an hour without a break. It starts with the
first of those intervals. It is *flagged* if an alert is open on it ten minutes after that start, and an alert is
*borne out* if it is ever open on an event.
"""

from dataclasses import dataclass, field
from math import nan

import numpy as np

from sections.arrays import Floats
from sections.clock import SLOT_MIN, SLOTS_PER_DAY
from sections.network.carriageways import DetectorOrder
from sections.parameters import BottleneckRule
from sections.queues.alerts import Alert
from sections.queues.unusual import UNUSUAL_DELAY_MIN, find_slow_runs

EVENT_SLOTS, FLAG_SLOTS = 6, 2


@dataclass(eq=False)
class _Episode:
    """A queue's unbroken time with an unusual delay."""

    first: int
    stop: int
    flagged_at: int | None = None
    alerts: set[Alert] = field(default_factory=set)


@dataclass(frozen=True)
class AlertSummary:
    days: float
    events: int
    flagged_pct: float
    alerts: int
    borne_out_pct: float
    median_open_min: float

    @property
    def alerts_a_day(self) -> float:
        return self.alerts / self.days if self.days else nan


class AlertScores:
    """Accumulates the events and the alerts, one slot after another."""

    def __init__(self, order: DetectorOrder, rule: BottleneckRule, scored: range) -> None:
        """Only what starts within the slots `scored` counts. Add an hour on each side, so that all is seen whole."""
        self._order, self._rule, self._scored = order, rule, scored
        self._episodes: list[_Episode] = []
        self._current: list[tuple[int, int, _Episode]] = []
        """The tail and head of each unusual queue in the last slot, with its episode."""
        self._alerts: set[Alert] = set()
        self._measured_slots = 0

    def add(self, slot: int, speed_kmh: Floats, usual_kmh: Floats, open_alerts: list[Alert]) -> None:
        """Add each detector's speed in one slot, and the alerts that were open when that slot had ended."""
        detectors, current = self._order.detectors, []
        runs = find_slow_runs(self._order, speed_kmh[detectors], usual_kmh[detectors], self._rule)
        unusual = runs.extra_min >= UNUSUAL_DELAY_MIN
        for tail, head in zip(runs.tail[unusual].tolist(), runs.head[unusual].tolist(), strict=True):
            earlier = [each for first, last, each in self._current if first <= head and tail <= last]
            if not earlier:
                self._episodes.append(_Episode(slot, slot))
            episode = min(earlier, key=lambda each: each.first, default=None) or self._episodes[-1]
            episode.stop = slot + 1
            episode.alerts |= {alert for alert in open_alerts if alert.tail <= head and tail <= alert.head}
            if episode.alerts and episode.flagged_at is None:
                episode.flagged_at = slot + 1
            current.append((tail, head, episode))
        self._current = current
        self._alerts.update(open_alerts)
        self._measured_slots += slot in self._scored and not np.isnan(speed_kmh).all()

    def summary(self) -> AlertSummary:
        lasting = [each for each in self._episodes if each.stop - each.first >= EVENT_SLOTS]
        events = [each for each in lasting if each.first in self._scored]
        flagged = sum(e.flagged_at is not None and e.flagged_at <= e.first + FLAG_SLOTS for e in events)
        alerts = {alert for alert in self._alerts if alert.raised in self._scored}
        borne_out = alerts & {alert for each in lasting for alert in each.alerts}
        open_min = [SLOT_MIN * ((alert.cleared or alert.seen) - alert.raised) for alert in alerts]
        return AlertSummary(
            days=self._measured_slots / SLOTS_PER_DAY,
            events=len(events),
            flagged_pct=100 * flagged / len(events) if events else nan,
            alerts=len(alerts),
            borne_out_pct=100 * len(borne_out) / len(alerts) if alerts else nan,
            median_open_min=float(np.median(open_min)) if alerts else nan,
        )
