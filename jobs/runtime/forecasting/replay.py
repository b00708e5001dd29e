"""Forecasting past issue times with the live cycle's own code, beside what then happened."""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import groupby
from typing import Any

import numpy as np

from cluster.dispatch import Failure, Task, dispatch
from jobs.runtime.forecasting.forecaster import Forecaster, forecast_at, network_speeds
from jobs.runtime.forecasting.plan import Plan
from jobs.runtime.forecasting.sound_readings import measured_speeds
from jobs.runtime.snapshot import Layout, Snapshot
from jobs.runtime.workspace import Workspace
from sections.arrays import Floats, Packed
from sections.clock import HORIZON_SLOTS
from sections.errors import RoadcastError
from sections.history.view import Context
from sections.measures import MISSING, SPEED
from sections.methods.contract import SectionForecast
from sections.parameters import BottleneckRule, Parameters
from sections.queues.bottlenecks import Bottlenecks
from sections.routing.road_map import Path
from sections.routing.travel_times import DEPARTURES_MIN, NetworkSpeeds, TravelTimes, measured_minutes
from storage.arrays.stored_history import StoredHistory

_DETECTOR_TIMES_AT_ONCE = 12_000


@dataclass(frozen=True, eq=False)
class Replayed:
    """One issue time. Speeds are (detector, step) for all the network's detectors, NaN where there is none."""

    now: int
    snapshot: Snapshot
    layout: Layout
    forecaster: Forecaster
    forecasts: Mapping[str, SectionForecast]
    measured: Mapping[str, Packed]

    @cached_property
    def speed_kmh(self) -> Floats:
        return self._gathered({key: forecast.courses.speeds[0] for key, forecast in self.forecasts.items()})

    @cached_property
    def p10_kmh(self) -> Floats:
        return self._gathered({key: forecast.p10 for key, forecast in self.forecasts.items()})

    @cached_property
    def p90_kmh(self) -> Floats:
        return self._gathered({key: forecast.p90 for key, forecast in self.forecasts.items()})

    @cached_property
    def measured_kmh(self) -> Floats:
        return self._gathered(self.measured)

    def travel_times(
        self, departures_min: Floats = DEPARTURES_MIN, paths: Sequence[Path] | None = None
    ) -> tuple[TravelTimes, Floats]:
        """As forecast and as measured, (path, departure); by default for the network's routes."""
        paths = self.layout.paths if paths is None else paths
        forecast = self._speeds.travel_times(paths, departures_min)
        return forecast, measured_minutes(
            self.snapshot.network.road_map, paths, self.measured_kmh, departures_min
        )

    def bottlenecks(self, rule: BottleneckRule) -> tuple[Bottlenecks, Bottlenecks]:
        """As forecast and as measured."""
        lineup = self.snapshot.network.lineup
        forecast = self._speeds.bottlenecks(lineup, rule)
        return forecast, self._speeds.bottlenecks(lineup, rule, self.measured_kmh)

    @cached_property
    def _speeds(self) -> NetworkSpeeds:
        used = self.forecaster.used_for(self.forecasts.values())
        return network_speeds(self.snapshot, self.layout, used, self.forecasts)

    def _gathered(self, by_section: Mapping[str, Packed]) -> Floats:
        packed = np.full((len(self.snapshot.network.detectors), HORIZON_SLOTS), MISSING, np.int16)
        for section_id, speeds in by_section.items():
            packed[self.layout.map_indices[section_id]] = speeds
        return SPEED.unpack(packed)


def replay(
    workspace: Workspace,
    plan: Plan,
    forecaster: Forecaster,
    slots: Sequence[int],
    measured_until: int | None = None,
    parameters: Parameters | None = None,
    skip_failures: bool = False,
) -> Iterator[Replayed]:
    """`slots` are in order and on the plan's days. Readings from `measured_until` on count as missing.

    `parameters` stand in for those of the settings. A section that fails ends the replay, unless it is to be skipped.
    """
    snapshot, client = plan.snapshot, workspace.client
    size = max(_DETECTOR_TIMES_AT_ONCE // len(snapshot.network.detectors), 1)
    batches = []
    for layout, of_layout in groupby(slots, lambda slot: snapshot.layout(int(snapshot.clock.day(slot)))):
        times = list(of_layout)
        batches += [(layout, times[first : first + size]) for first in range(0, len(times), size)]

    def run(layout: Layout, times: list[int]) -> list[Replayed]:
        tasks = []
        for section in layout.sections:
            context = plan.context(section)
            context = context if parameters is None else replace(context, parameters=parameters)
            work = partial(
                _replay_section, forecaster, context, snapshot.stored(section), times, measured_until
            )
            tasks.append(Task(section.section_id, work))
        forecasts, measured = {}, {}
        for task, outcome in dispatch(client, layout.loads, tasks):
            if not isinstance(outcome, Failure):
                forecasts[task.section_id], measured[task.section_id] = outcome
            elif not skip_failures:
                raise RoadcastError(f"Section {task.section_id} failed: {outcome.cause}")
        return [
            Replayed(now, snapshot, layout, forecaster, _nth(forecasts, i), _nth(measured, i))
            for i, now in enumerate(times)
        ]

    # The workers are kept busy with the next batch while the caller works through this one.
    with ThreadPoolExecutor(1) as pool:
        coming = [pool.submit(run, *batch) for batch in batches[:1]]
        for number in range(1, len(batches) + 1):
            coming += [pool.submit(run, *batch) for batch in batches[number : number + 1]]
            yield from coming.pop(0).result()


def _nth(by_section: Mapping[str, Any], index: int) -> dict[str, Any]:
    return {section_id: by_time[index] for section_id, by_time in by_section.items()}


def _replay_section(
    forecaster: Forecaster,
    context: Context,
    stored: StoredHistory,
    slots: list[int],
    measured_until: int | None,
) -> tuple[list[SectionForecast], Packed]:
    measured = SPEED.pack(measured_speeds(context, stored, slots, measured_until).transpose(0, 2, 1))
    return [forecast_at(forecaster, context, stored, now) for now in slots], measured
