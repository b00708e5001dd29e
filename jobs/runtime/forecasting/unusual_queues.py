"""What a cycle says of the unusual: each bottleneck's usual delay, the modelled results, and the alerts."""

from collections.abc import Mapping, Sequence

import numpy as np
from sqlalchemy import Connection

from jobs.runtime.snapshot import SectionLayout
from sections.arrays import Bools, Floats, Ints
from sections.clock import HORIZON_SLOTS, SLOT_MIN, Clock
from sections.measures import SPEED
from sections.methods.contract import OBSERVED_SLOTS, ObservedSpeeds, SectionForecast
from sections.parameters import BottleneckRule
from sections.queues.alerts import AlertTracker
from sections.queues.bottlenecks import Bottlenecks
from sections.queues.unusual import is_unusual, usual_delays
from sections.routing.road_map import Path
from storage.database.tables.cycles import BottleneckRatings, step_spans
from storage.database.tables.live import alerts as alert_table
from storage.database.tables.live.known_closures import find_cause
from storage.database.tables.network import StoredNetwork


class UnusualQueues:
    """One cycle's forecast, usual and measured speeds over the whole network, as (detector, step)."""

    def __init__(
        self, network: StoredNetwork, layout: SectionLayout, forecasts: Mapping[str, SectionForecast]
    ) -> None:
        self._network, self._layout, self._forecasts = network, layout, forecasts
        usual = {key: SPEED.unpack(each.usual) for key, each in forecasts.items() if each.usual is not None}
        self._usual_kmh = layout.gather(usual, (HORIZON_SLOTS,))
        modelled = {key: each.modelled for key, each in forecasts.items() if each.modelled is not None}
        self._modelled: Bools = layout.gather(modelled, (HORIZON_SLOTS,)) == 1

    def rate(self, found: Bottlenecks) -> BottleneckRatings:
        """Return each bottleneck's usual delay, and whether it is unusual and whether it is modelled."""
        free_flow = {
            key: SPEED.unpack(each.scenarios.free_flow)[:, None] for key, each in self._forecasts.items()
        }
        free_flow_kmh = self._layout.gather(free_flow, (1,))[:, 0]
        usual_min = usual_delays(self._network.detector_order, found, self._usual_kmh, free_flow_kmh)
        spans = zip(found.detector.tolist(), found.first_step.tolist(), found.stop_step.tolist(), strict=True)
        modelled = [self._modelled[detector, first:stop].any() for detector, first, stop in spans]
        return BottleneckRatings(
            usual_min, is_unusual(found.delay_min, usual_min), np.array(modelled, np.bool_)
        )

    def modelled_departures(self, paths: Sequence[Path], minutes: Floats) -> Ints:
        """Return for each path the first and stop step of the departures that may meet a modelled speed."""
        if not self._modelled.any():
            return np.zeros((len(paths), 2), np.int64)
        first, stop = step_spans(np.array([self._modelled[path.detectors].any(axis=0) for path in paths])).T
        arrives = np.arange(HORIZON_SLOTS) + minutes / SLOT_MIN
        return step_spans((arrives > first[:, None]) & (np.arange(HORIZON_SLOTS) < stop[:, None]))

    def update_alerts(self, connection: Connection, clock: Clock, now: int, rule: BottleneckRule) -> None:
        """Raise, move and clear the stored alerts by what this cycle measured, and mark their bottlenecks unusual."""
        network, layout, issued_at = self._network, self._layout, clock.time(now)
        order = network.detector_order
        ids = alert_table.load_open_alerts(connection, network, issued_at)
        tracker = AlertTracker(order, rule, list(ids))
        observed = {
            key: np.array([each.observed.speed_kmh, each.observed.usual_kmh])
            for key, each in self._forecasts.items()
            if each.observed is not None
        }
        alerts = tracker.update(now, ObservedSpeeds(*layout.gather(observed, (2, OBSERVED_SLOTS))))
        if not alerts:
            return
        speeds = {key: SPEED.unpack(each.scenarios.speeds[0]) for key, each in self._forecasts.items()}
        forecast_kmh = layout.gather(speeds, (HORIZON_SLOTS,))
        for alert in alerts:
            tail, head = (network.detectors[order.detectors[member]] for member in (alert.tail, alert.head))
            end_step = tracker.expected_end(alert, forecast_kmh, self._usual_kmh)
            row = alert_table.AlertRow(
                alert_id=ids.get(alert),
                joined_alert_id=None if alert.joined is None else ids[alert.joined],
                head_key=network.detector_keys[head.detector_id],
                tail_key=network.detector_keys[tail.detector_id],
                expected_end_at=None if end_step is None else clock.time(now + end_step),
                cause=find_cause(connection, tail, head, issued_at),
            )
            alert_table.save_alert(connection, clock, alert, row)
        near = [network.keys[order.detectors[tracker.members_near(alert)]] for alert in tracker.open]
        alert_table.mark_bottlenecks_unusual(
            connection, issued_at, [int(key) for keys in near for key in keys]
        )
