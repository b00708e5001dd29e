"""Carry the queues of the known closures into the sections' forecasts, in a cycle and a replay alike.

This runs after the sections have been forecast, because a queue may reach into the section upstream.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from jobs.runtime.snapshot import SectionLayout
from sections.arrays import Floats, Ints, Packed
from sections.clock import HORIZON_SLOTS, HORIZON_STEPS, SLOTS_PER_HOUR
from sections.history.nan_statistics import nan_mean
from sections.measures import CONGESTED_KMH, MISSING, SPEED
from sections.methods.contract import OBSERVED_SLOTS, SectionForecast
from sections.network.carriageways import detectors_by_carriageway
from sections.parameters import BottleneckRule
from sections.queues.closures import (
    BEST_ESTIMATE,
    MAX_QUEUE_KM,
    Approach,
    Closure,
    closure_queue,
    closures_at,
)
from storage.database.tables.network import StoredNetwork

_PAST_CLOSURE_KM = 2.0
_MEASURED_SLOTS = 2
_HANDOVER = np.minimum((HORIZON_STEPS + 1) / 3, 1)
"""The model's weight at each step once the queue is measured. The method has seen the queue, and leads at first."""
_LEAST_CHANGE = SPEED.scale
"""A speed counts as modelled if it has been lowered by this much, in packed units."""


def apply_closures(
    network: StoredNetwork,
    layout: SectionLayout,
    forecasts: Mapping[str, SectionForecast],
    closures: Sequence[Closure],
    now: int,
    rule: BottleneckRule,
) -> Mapping[str, SectionForecast]:
    """Return the forecasts with the queue of each closure that is known at slot `now`, and a note on each."""
    current = closures_at(closures, now)
    if not current:
        return forecasts
    traffic, changed = _NetworkTraffic(network, layout, forecasts), dict(forecasts)
    for closure, start, end in current:
        detectors, near_km, far_km = traffic.detectors_around(closure)
        if not len(detectors):
            continue
        road = traffic.approach(detectors, near_km, far_km, has_begun=start < now)
        queue = closure_queue(road, closure.lanes_closed, start - now, end - now, rule.slow_kmh)
        if queue is not None:
            cover, pace = queue.on_spans(road, near_km, far_km)
            for key in {str(network.detectors[index].global_section) for index in detectors}:
                changed[key] = _with_queue(
                    changed[key], layout.map_indices[key], detectors, cover, pace, queue.is_measured
                )
        elif end > now:
            key = str(network.detectors[detectors[abs(near_km + far_km).argmin()]].global_section)
            cause = "there are no counts near it" if traffic.has_flows else "no flows are forecast"
            note = f"closure {closure.closure_id} changes nothing, as {cause}"
            changed[key] = replace(changed[key], notes=(*changed[key].notes, note))
    return changed


class _NetworkTraffic:
    """What the sections' forecasts say of the whole network's traffic."""

    def __init__(
        self, network: StoredNetwork, layout: SectionLayout, forecasts: Mapping[str, SectionForecast]
    ) -> None:
        self._network, self._carriageways = network, detectors_by_carriageway(network.detectors)
        flows = {key: each.flows[0] for key, each in forecasts.items() if each.flows is not None}
        counts = {key: each.counts for key, each in forecasts.items() if each.counts is not None}
        speeds = {
            key: each.observed.speed_kmh for key, each in forecasts.items() if each.observed is not None
        }
        free_flow = {key: SPEED.unpack(each.scenarios.free_flow)[:, None] for key, each in forecasts.items()}
        self.has_flows = bool(flows)
        self._forecast_vph = SLOTS_PER_HOUR * layout.gather(flows, (HORIZON_SLOTS,))
        usual = {key: each.usual for key, each in counts.items()}
        self._usual_vph = SLOTS_PER_HOUR * layout.gather(usual, (HORIZON_SLOTS,))
        recent = {key: each.recent[:, None] for key, each in counts.items()}
        self._measured_vph = SLOTS_PER_HOUR * layout.gather(recent, (1,))[:, 0]
        self._measured_kmh = nan_mean(layout.gather(speeds, (OBSERVED_SLOTS,)).T[-_MEASURED_SLOTS:])
        self._free_flow_kmh = layout.gather(free_flow, (1,))[:, 0]

    def detectors_around(self, closure: Closure) -> tuple[Ints, Floats, Floats]:
        """Return the detectors with a forecast that a closure's queue could reach, going upstream.

        Each comes with the near and the far end of its stretch, in km upstream of the closure.
        """
        network = self._network
        found = np.array(self._carriageways.get(closure.carriageway, ()), np.int64)[::-1]
        sign = 1 if len(found) and network.detectors[found[0]].ascending else -1
        far_km, near_km = (sign * closure.position_km - network.road_map.covered_km[found]).T
        within = (
            (far_km > -_PAST_CLOSURE_KM) & (near_km < MAX_QUEUE_KM) & ~np.isnan(self._free_flow_kmh[found])
        )
        return found[within], near_km[within], far_km[within]

    def approach(self, detectors: Ints, near_km: Floats, far_km: Floats, has_begun: bool) -> Approach:
        """Describe the road by those detectors, leaving out the probes that have loops on their stretch."""
        within = np.isin(detectors, self._network.detector_order.detectors)
        members = detectors[within := within if within.any() else ~within]
        demand_vph = self._forecast_vph[members]
        if has_begun:
            # A queue holds the counts down, and the forecast of flows follows them.
            demand_vph = np.where(self._usual_vph[members] > demand_vph, self._usual_vph[members], demand_vph)
        return Approach(
            near_km[within],
            far_km[within],
            np.array([self._network.detectors[index].lanes or np.nan for index in members]),
            self._free_flow_kmh[members],
            demand_vph,
            self._measured_kmh[members],
            self._measured_vph[members],
        )


def _with_queue(
    forecast: SectionForecast, indices: Ints, detectors: Ints, cover: Floats, pace: Floats, is_measured: bool
) -> SectionForecast:
    """Slow one section's speeds, scenarios and range where a queue covers it. `indices` are its detectors'.

    `cover` and `pace` are those of `ClosureQueue.on_spans`, for `detectors`.
    """
    reached = np.flatnonzero(cover.any(axis=(0, 2)))
    _, columns, found = np.intersect1d(indices, detectors[reached], return_indices=True)
    if not len(columns):
        return forecast
    cover, pace = cover[:, reached[found]], pace[:, reached[found]]
    usual_kmh = np.nan if forecast.usual is None else SPEED.unpack(forecast.usual[columns])

    def slowed(packed: Packed, levels: Ints | int) -> Packed:
        own_kmh = SPEED.unpack(packed[..., columns, :])
        # The method has seen a measured queue, and its own guess at that queue must not be counted twice.
        outside_kmh = np.fmax(own_kmh, usual_kmh) if is_measured else own_kmh
        added = (pace[levels] + (1 - cover[levels]) / outside_kmh - 1 / own_kmh).clip(0)
        result = packed.copy()
        result[..., columns, :] = SPEED.pack(1 / (1 / own_kmh + added * (_HANDOVER if is_measured else 1)))
        return result

    before = forecast.scenarios.speeds
    spread = ((np.arange(len(before) - 1) + 0.5) * len(cover) // (len(before) - 1)).astype(np.int64)
    speeds = slowed(before, np.append(BEST_ESTIMATE, spread))
    modelled = (before[0] - speeds[0] >= _LEAST_CHANGE) & (before[0] != MISSING)
    return replace(
        forecast,
        scenarios=replace(forecast.scenarios, speeds=speeds),
        p10=np.minimum(slowed(forecast.p10, 0), speeds[0]),
        p90=np.maximum(slowed(forecast.p90, -1), speeds[0]),
        congestion_probability=_raised_probability(forecast.congestion_probability, before, speeds),
        modelled=modelled if forecast.modelled is None else modelled | forecast.modelled,
    )


def _raised_probability(probability: Floats | None, before: Packed, after: Packed) -> Floats | None:
    """Raise a probability of congestion by the share of the uncongested scenarios that the queue has congested."""
    if probability is None:
        return None
    was_free, is_free = (
        (speeds[1:] >= CONGESTED_KMH * SPEED.scale).sum(axis=0) for speeds in (before, after)
    )
    return np.asarray(
        probability + (1 - probability) * (was_free - is_free) / np.maximum(was_free, 1), np.float32
    )
