"""A method with what it has learned, and the one function by which a worker forecasts with it."""

import logging
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from jobs.runtime.forecasting.sound_readings import read_masked_readings
from jobs.runtime.snapshot import SectionLayout, Snapshot
from jobs.runtime.workspace import Workspace
from sections.errors import RoadcastError
from sections.history.view import History, SectionContext
from sections.learning.model import Model
from sections.methods.contract import SectionForecast
from sections.methods.network_blend import blend_with_network
from sections.methods.registry import METHODS, get_method
from sections.methods.section_forecast import forecast_section
from sections.routing.travel_times import NetworkSpeeds
from sections.scoring.calibration import Calibration
from storage.arrays.models import load_model, shipped_model
from storage.arrays.stored_history import StoredHistory
from storage.database.tables.models import TrainedMethod, load_newest_trained

log = logging.getLogger(__name__)

BASELINES = ("weekly", "persistence")
"""The methods that every other method is compared with, live and in a backtest."""


@dataclass(frozen=True, eq=False)
class Forecaster:
    """A method's name, with its calibration, its model if it has one, and its fallback."""

    method: str
    fitted: TrainedMethod | None = None
    fallback: "Forecaster | None" = None
    """Forecasts any section in which the method fails."""
    unsaved_model: bytes | None = None
    """The bytes of a model that is not in the store, as during training or a backtest."""

    @property
    def calibration(self) -> Calibration:
        return Calibration() if self.fitted is None else self.fitted.calibration

    def used_for(self, forecasts: Collection[SectionForecast]) -> "Forecaster":
        """Return a fallback if this forecaster made none of `forecasts`, and otherwise this forecaster."""
        if self.fallback is None or not forecasts or any(each.method == self.method for each in forecasts):
            return self
        return self.fallback.used_for(forecasts)

    def model(self, store_url: str) -> Model | None:
        """Return the locally trained model, or else the shipped one; None for a method that has no model."""
        if self.fitted is not None and self.fitted.model_key is not None:
            return load_model(store_url, self.fitted.model_key, self.unsaved_model)
        return shipped_model() if METHODS[self.method].fallback else None

    def blend(
        self, store_url: str, layout: SectionLayout, forecasts: Mapping[str, SectionForecast]
    ) -> Mapping[str, SectionForecast]:
        """Blend the forecasts of one issue time with the network model's, if this forecaster has one."""
        if all(forecast.recent is None for forecast in forecasts.values()):
            return forecasts
        try:
            model = self.model(store_url)
        except RoadcastError as error:
            log.warning("The sections' forecasts go without the network model: %s", error)
            return forecasts
        if model is None or model.network is None or not model.network.blend.any():
            return forecasts
        return blend_with_network(model.network, layout.sections, forecasts)


def load_forecaster(workspace: Workspace, method: str, today: int) -> Forecaster:
    """Load the method with the newest model and calibration that `daily` stored before `today`."""
    fallback = fallback_for(method)
    with workspace.database.snapshot() as connection:
        return Forecaster(method, load_newest_trained(connection, method, today), fallback)


def fallback_for(method: str) -> Forecaster | None:
    """Return a method's chain of fallbacks. They need nothing from the store, so that nothing there can fail them."""
    name = get_method(method).fallback
    return None if name is None else Forecaster(name, None, fallback_for(name))


def forecast_at(
    forecaster: Forecaster,
    context: SectionContext,
    stored: StoredHistory,
    now: int,
    delay_slots: int = 0,
    issue_cache: dict[Hashable, Any] | None = None,
) -> SectionForecast:
    """Forecast one section from slot `now`, using the fallback if the method fails.

    Runs on a worker, for live cycles and replays alike. A replay may hide the readings of the last `delay_slots`.
    Forecasters of one method may share an `issue_cache`, if all the other arguments are the same.
    """
    try:
        model = forecaster.model(stored.store_url)
        requests = METHODS[forecaster.method].reading_requests(context.section)
        arrived = now - delay_slots
        readings = read_masked_readings(context, stored, requests, range(now, now + 1), arrived_until=arrived)
        return forecast_section(
            History(context, readings, now, model, issue_cache), forecaster.method, forecaster.calibration
        )
    except Exception as error:
        if forecaster.fallback is None:
            raise
        if not isinstance(error, RoadcastError):
            log.exception("%s failed in section %s", forecaster.method, context.section.section_id)
        forecast = forecast_at(forecaster.fallback, context, stored, now, delay_slots)
        note = f"{forecaster.method} failed, so {forecast.method} was used: {error}"
        return replace(forecast, notes=(note, *forecast.notes))


def join_section_forecasts(
    snapshot: Snapshot,
    layout: SectionLayout,
    forecaster: Forecaster,
    forecasts: Mapping[str, SectionForecast],
) -> NetworkSpeeds:
    """Join the sections' forecasts into one set of speeds, for travel times and bottlenecks."""
    parts = [
        (layout.map_indices[section_id], forecast.scenarios) for section_id, forecast in forecasts.items()
    ]
    return NetworkSpeeds(snapshot.network.road_map, parts, forecaster.calibration.travel)
