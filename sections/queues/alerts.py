"""Alerts: following each unusual queue from the cycle that first measures it to the one that sees it gone.

Alerts rest on measured speeds alone, so they are the same whichever method forecasts. An alert is raised at a
much higher delay than it is cleared at, and only after a calm spell, so that it does not flap.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sections.arrays import Bools, Floats, Ints
from sections.clock import SLOTS_PER_HOUR
from sections.methods.contract import ObservedSpeeds
from sections.network.carriageways import DetectorOrder
from sections.network.elements import KM_PER_MILE
from sections.parameters import BottleneckRule
from sections.queues.bottlenecks import CRAWL_KMH
from sections.queues.unusual import UNUSUAL_DELAY_MIN, SlowRuns, extra_minutes, find_slow_runs


@dataclass(frozen=True)
class AlertRule:
    """The thresholds, in minutes of delay beyond the usual. They were chosen on validation days."""

    raise_min: float = 11.0
    """A queue is raised at this delay..."""
    before_min: float = 9.5
    """...if it had this much five minutes earlier."""
    lasting_slots: int = 5
    """A queue is also raised once its delay has been unusual for this long."""
    alone_min: float = 7.0
    """The most that one detector adds towards raising, so that a failing one raises nothing."""
    hold_min: float = 4.0
    """An alert stays open while its queue has this much."""
    calm_slots: int = 4
    """How long a queue must stay below that to be cleared."""


DEFAULT_RULE = AlertRule()
_NEAR_KM = 2.0
"""A queue this near to where an alert's queue last was is that queue."""
_PART_MIN = 1.0
"""A run with less extra delay than this is no part of an unusual queue."""
_SILENT_SLOTS = SLOTS_PER_HOUR
"""How long an alert stays open while its detectors report nothing."""
_FORGOTTEN_SLOTS = 2 * SLOTS_PER_HOUR
"""After this long without a cycle, a queue at the same place is a new one."""
_MIN_NETWORK, _WRONG_UNIT_SHARE = 10, 0.6


@dataclass(eq=False)
class Alert:
    """An unusual queue. All but its times and its worst delay describe it as it was at the slot `seen`."""

    raised: int
    seen: int
    tail: int
    """The first member of the `DetectorOrder` in the queue."""
    head: int
    extra_min: float = 0.0
    worst_extra_min: float = 0.0
    queue_km: float = 0.0
    speed_kmh: float = 0.0
    usual_kmh: float = 0.0
    cleared: int | None = None
    joined: "Alert | None" = None
    """The older alert whose queue this one ran into."""


class AlertTracker:
    """Holds the open alerts, and updates them with each cycle's measurements."""

    def __init__(
        self,
        order: DetectorOrder,
        queue_rule: BottleneckRule,
        open_alerts: Sequence[Alert] = (),
        rule: AlertRule = DEFAULT_RULE,
    ) -> None:
        self._order, self._queue_rule, self._rule = order, queue_rule, rule
        self.open = list(open_alerts)
        """The oldest first."""

    def update(self, now: int, observed: ObservedSpeeds) -> list[Alert]:
        """Take in the network's newest speeds, and return the alerts that are open or have just been cleared."""
        order = self._order
        history_kmh, usual_kmh = observed.speed_kmh[order.detectors], observed.usual_kmh[order.detectors]
        speed_kmh = np.where(np.isnan(history_kmh[:, -1]), history_kmh[:, -2], history_kmh[:, -1])
        runs = find_slow_runs(order, speed_kmh, usual_kmh[:, -1], self._queue_rule)
        owners: list[Alert | None] = [None] * len(runs.tail)
        for alert in self.open:
            if now - alert.seen > _FORGOTTEN_SLOTS:
                alert.cleared = now
            else:
                self._claim(alert, runs, owners, now)
        alerts = list(self.open)
        for run in np.flatnonzero(self._deserve_alerts(runs, history_kmh, usual_kmh)).tolist():
            if owners[run] is None:
                alerts.append(Alert(now, now, int(runs.tail[run]), int(runs.head[run])))
                self._claim(alerts[-1], runs, owners, now)
        for alert in alerts:
            if alert.cleared is None:
                own = [run for run, owner in enumerate(owners) if owner is alert]
                self._follow(alert, runs, own, speed_kmh, usual_kmh[:, -1], now)
        self.open = [alert for alert in alerts if alert.cleared is None]
        return alerts

    def expected_end(self, alert: Alert, forecast_kmh: Floats, usual_kmh: Floats) -> int | None:
        """Return the first step at which a forecast, which is (detector, step), has the alert's queue gone."""
        members = self.members_near(alert)
        detectors, length_km = self._order.detectors[members], self._order.length_km[members, None]
        extra = extra_minutes(length_km, forecast_kmh[detectors], usual_kmh[detectors], self._queue_rule)
        gone = np.flatnonzero(extra.sum(axis=0) < _PART_MIN)
        # Methods let an unusual queue fade fast, so only the time when it has all gone is a fair estimate.
        return max(int(gone[0]), self._rule.calm_slots) if len(gone) else None

    def members_near(self, alert: Alert) -> Ints:
        """Return the members in an alert's queue, next to it, or within `_NEAR_KM` of it."""
        order = self._order
        members = np.flatnonzero(order.carriageway == order.carriageway[alert.head])
        is_near = (order.end_km[members] >= order.start_km[alert.tail] - _NEAR_KM) & (
            order.start_km[members] <= order.end_km[alert.head] + _NEAR_KM
        )
        return np.asarray(members[is_near | (members == alert.tail - 1) | (members == alert.head + 1)])

    def _claim(self, alert: Alert, runs: SlowRuns, owners: list[Alert | None], now: int) -> None:
        """Give an alert the runs near it. If an older alert has the worst of them, this one joins that one."""
        near = self.members_near(alert)
        found = np.flatnonzero(
            (runs.head >= near[0]) & (runs.tail <= near[-1]) & (runs.extra_min >= _PART_MIN)
        )
        older = owners[found[runs.extra_min[found].argmax()]] if len(found) else None
        if older is not None and older.raised <= alert.raised < now:
            alert.cleared, alert.joined = now, older
        for run in found.tolist():
            owners[run] = owners[run] or alert.joined or alert

    def _deserve_alerts(self, runs: SlowRuns, history_kmh: Floats, usual_kmh: Floats) -> Bools:
        """Return which runs have had enough extra delay for long enough, on evidence that can be trusted.

        A loop sees one spot, so a real queue of this size reaches its neighbours. A probe times a whole stretch,
        and counts in full once its slow speeds have varied, which a stuck one's do not.
        """
        order, rule = self._order, self._rule
        if not (runs.extra_min >= min(rule.raise_min, UNUSUAL_DELAY_MIN)).any() or _is_in_mph(
            history_kmh[:, -1], usual_kmh[:, -1]
        ):
            return np.zeros(len(runs.tail), np.bool_)
        is_slow = history_kmh < self._queue_rule.slow_kmh
        has_varied = (is_slow[:, 1:] & is_slow[:, :-1] & (np.diff(history_kmh, axis=1) != 0)).any(axis=1)
        limit = np.where((order.end_km > order.start_km) & has_varied, np.inf, rule.alone_min)
        recent = history_kmh[:, -rule.lasting_slots :], usual_kmh[:, -rule.lasting_slots :]
        extra = extra_minutes(order.length_km[:, None], *recent, self._queue_rule)
        trusted = np.array([runs.sum_of(each) for each in np.minimum(extra.T, limit)])
        has_lasted = (trusted >= UNUSUAL_DELAY_MIN).all(axis=0)
        return np.asarray((trusted[-1] >= rule.raise_min) & (trusted[-2] >= rule.before_min) | has_lasted)

    def _follow(
        self, alert: Alert, runs: SlowRuns, own: Sequence[int], speed_kmh: Floats, usual_kmh: Floats, now: int
    ) -> None:
        """Move an alert to where its runs now are, or clear it if they have been calm for long enough."""
        extra_min = float(runs.extra_min[list(own)].sum())
        if extra_min < self._rule.hold_min:
            is_silent = np.isnan(speed_kmh[alert.tail : alert.head + 1]).all()
            if now - alert.seen >= (_SILENT_SLOTS if is_silent else self._rule.calm_slots):
                alert.cleared = now
            return
        alert.seen, alert.tail, alert.head = now, int(runs.tail[own[0]]), int(runs.head[own[-1]])
        alert.extra_min, alert.worst_extra_min = extra_min, max(extra_min, alert.worst_extra_min)
        members = np.concatenate([np.arange(runs.tail[run], runs.head[run] + 1) for run in own])
        alert.queue_km = float(self._order.length_km[members].sum())
        members = members[~np.isnan(speed_kmh[members] + usual_kmh[members])]
        length_km = self._order.length_km[members]
        alert.speed_kmh, alert.usual_kmh = (
            float(length_km.sum() / (length_km / np.maximum(each[members], CRAWL_KMH)).sum())
            for each in (speed_kmh, usual_kmh)
        )


def _is_in_mph(speed_kmh: Floats, usual_kmh: Floats) -> bool:
    """Tell whether most of the network reads what it would if its feed had switched to miles an hour."""
    ratio = (KM_PER_MILE * speed_kmh / np.maximum(usual_kmh, CRAWL_KMH))[~np.isnan(speed_kmh + usual_kmh)]
    return len(ratio) >= _MIN_NETWORK and bool(np.mean(abs(ratio - 1) < 0.1) > _WRONG_UNIT_SHARE)
