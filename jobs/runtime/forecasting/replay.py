"""Forecast past issue times with the live cycle's own code, and pair each forecast with what was measured."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import groupby
from typing import Any

from cluster.dispatch import Task, TaskFailure, dispatch
from jobs.runtime.forecasting.forecaster import Forecaster, forecast_at, join_section_forecasts
from jobs.runtime.forecasting.plan import ForecastPlan
from jobs.runtime.forecasting.sound_readings import measured_speeds
from jobs.runtime.snapshot import SectionLayout, Snapshot
from jobs.runtime.workspace import Workspace
from sections.arrays import Floats, Packed
from sections.clock import HORIZON_SLOTS
from sections.errors import RoadcastError
from sections.history.view import SectionContext
from sections.measures import SPEED
from sections.methods.contract import SectionForecast
from sections.parameters import BottleneckRule, Parameters
from sections.prefetching import prefetch_map
from sections.queues.bottlenecks import Bottlenecks
from sections.routing.road_map import Path
from sections.routing.travel_times import DEPARTURES_MIN, NetworkSpeeds, TravelTimes, measured_minutes
from storage.arrays.stored_history import StoredHistory

_BATCH_DETECTOR_TIMES = 12_000
"""The size of a batch, in detectors times issue times."""


@dataclass(frozen=True, eq=False)
class ReplayedForecast:
    """The forecasts of one past issue time, and the speeds that were then measured.

    Speeds are (detector, step) for all the network's detectors, and NaN where there is no value.
    """

    now: int
    snapshot: Snapshot
    layout: SectionLayout
    forecaster: Forecaster
    forecasts: Mapping[str, SectionForecast]
    measured: Mapping[str, Packed]

    @cached_property
    def speed_kmh(self) -> Floats:
        return self._merge_sections(
            {key: forecast.scenarios.speeds[0] for key, forecast in self.forecasts.items()}
        )

    @cached_property
    def p10_kmh(self) -> Floats:
        return self._merge_sections({key: forecast.p10 for key, forecast in self.forecasts.items()})

    @cached_property
    def p90_kmh(self) -> Floats:
        return self._merge_sections({key: forecast.p90 for key, forecast in self.forecasts.items()})

    @cached_property
    def measured_kmh(self) -> Floats:
        return self._merge_sections(self.measured)

    @cached_property
    def congestion_probability(self) -> Floats:
        return self._merge_optional({key: f.congestion_probability for key, f in self.forecasts.items()}, ())

    @cached_property
    def flows(self) -> Floats:
        """(3, detector, step): vehicles in five minutes, then their p10 and p90."""
        return self._merge_optional({key: forecast.flows for key, forecast in self.forecasts.items()}, (3,))

    def travel_times(
        self, departures_min: Floats = DEPARTURES_MIN, paths: Sequence[Path] | None = None
    ) -> tuple[TravelTimes, Floats]:
        """Return the forecast and the measured travel times, each (path, departure).

        `paths` defaults to the network's routes.
        """
        paths = self.layout.paths if paths is None else paths
        forecast = self._speeds.travel_times(paths, departures_min)
        return forecast, measured_minutes(
            self.snapshot.network.road_map, paths, self.measured_kmh, departures_min
        )

    def bottlenecks(self, rule: BottleneckRule) -> tuple[Bottlenecks, Bottlenecks]:
        """Return the bottlenecks in the forecast speeds, and those in the measured speeds."""
        detector_order = self.snapshot.network.detector_order
        forecast = self._speeds.bottlenecks(detector_order, rule)
        return forecast, self._speeds.bottlenecks(detector_order, rule, self.measured_kmh)

    @cached_property
    def _speeds(self) -> NetworkSpeeds:
        used = self.forecaster.used_for(self.forecasts.values())
        return join_section_forecasts(self.snapshot, self.layout, used, self.forecasts)

    def _merge_optional(self, by_section: Mapping[str, Floats | None], leading: tuple[int, ...]) -> Floats:
        """Merge what only some methods or sections give into one (*leading, detector, step) array."""
        given = {section_id: values for section_id, values in by_section.items() if values is not None}
        return self.layout.gather(given, (*leading, HORIZON_SLOTS))

    def _merge_sections(self, by_section: Mapping[str, Packed]) -> Floats:
        """Merge the sections' packed speeds into one (detector, step) array in km/h."""
        return self._merge_optional({key: SPEED.unpack(speeds) for key, speeds in by_section.items()}, ())


def replay(
    workspace: Workspace,
    plan: ForecastPlan,
    forecaster: Forecaster,
    slots: Sequence[int],
    parameters: Parameters | None = None,
    delay_slots: int = 0,
) -> Iterator[ReplayedForecast]:
    """Forecast from each of `slots` on the workers, and yield the results in order.

    `slots` must be sorted and fall on the plan's days.
    `parameters` override those of the settings. A section that fails raises RoadcastError.
    Each forecast lacks the readings of its last `delay_slots`.
    """
    replayed = replay_together(
        workspace, plan, [forecaster], slots, parameters=parameters, delay_slots=delay_slots
    )
    return (issue for (issue,) in replayed)


def replay_together(
    workspace: Workspace,
    plan: ForecastPlan,
    forecasters: Sequence[Forecaster],
    slots: Sequence[int],
    measured_until: int | None = None,
    parameters: Parameters | None = None,
    skip_failures: bool = False,
    delay_slots: int = 0,
    needs_flows: bool = True,
) -> Iterator[list[ReplayedForecast]]:
    """Do what `replay` does for several forecasters of one method, and yield their forecasts of each slot.

    They share the work on the features. A section that fails for one of them fails for all; with
    `skip_failures` it is left out. Without `needs_flows`, flows are forecast only if closures depend on them.
    Readings from `measured_until` on count as missing.
    """
    snapshot, client = plan.snapshot, workspace.client
    batch_size = max(_BATCH_DETECTOR_TIMES // (len(snapshot.network.detectors) * len(forecasters)), 1)
    batches = []
    for layout, of_layout in groupby(slots, lambda slot: snapshot.layout(int(snapshot.clock.day(slot)))):
        times = list(of_layout)
        batches += [(layout, times[first : first + batch_size]) for first in range(0, len(times), batch_size)]

    def run(layout: SectionLayout, times: list[int]) -> list[list[ReplayedForecast]]:
        tasks = []
        for section in layout.sections:
            context = plan.context(section)
            context = replace(
                context,
                parameters=parameters or context.parameters,
                needs_flows=needs_flows or bool(plan.contexts.closures),
            )
            stored = snapshot.stored_history(section)
            work = partial(_replay_section, forecasters, context, stored, times, measured_until, delay_slots)
            tasks.append(Task(section.section_id, work))
        forecasts, measured = {}, {}
        for task, outcome in dispatch(client, layout.loads, tasks):
            if not isinstance(outcome, TaskFailure):
                forecasts[task.section_id], measured[task.section_id] = outcome
            elif not skip_failures:
                raise RoadcastError(f"Section {task.section_id} failed: {outcome.cause}")

        def issue(index: int, number: int) -> ReplayedForecast:
            now, forecaster = times[index], forecasters[number]
            finished = plan.finish(forecaster, layout, _pick(_pick(forecasts, index), number), now)
            return ReplayedForecast(now, snapshot, layout, forecaster, finished, _pick(measured, index))

        return [[issue(index, number) for number in range(len(forecasters))] for index in range(len(times))]

    # The workers are kept busy with the next batch while the caller works through this one.
    for issues in prefetch_map(lambda batch: run(*batch), batches):
        yield from issues


def _pick(by_section: Mapping[str, Any], index: int) -> dict[str, Any]:
    return {section_id: values[index] for section_id, values in by_section.items()}


def _replay_section(
    forecasters: Sequence[Forecaster],
    context: SectionContext,
    stored: StoredHistory,
    slots: list[int],
    measured_until: int | None,
    delay_slots: int,
) -> tuple[list[list[SectionForecast]], Packed]:
    """Return a section's forecasts, by slot and then by forecaster, and the speeds that were then measured."""
    measured = SPEED.pack(measured_speeds(context, stored, slots, measured_until).transpose(0, 2, 1))
    forecasts = []
    for now in slots:
        shared: dict[Hashable, Any] = {}
        forecasts.append(
            [forecast_at(each, context, stored, now, delay_slots, shared) for each in forecasters]
        )
    return forecasts, measured
