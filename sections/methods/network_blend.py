"""The last stage of `boosted`: blending the sections' forecasts with that of the network model.

Each section hands over its last hour along with its forecast, so no worker reads another section's history,
and the result is the same wherever the sections ran. A section that failed counts as silent.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from sections.arrays import Floats, Ints, Packed
from sections.learning.network_model import NetworkModel, RecentTraffic
from sections.learning.steps import interpolation
from sections.measures import MISSING, SPEED
from sections.methods.contract import SectionForecast
from sections.network.global_section import GlobalSection


def network_speeds(
    model: NetworkModel, sections: Iterable[GlobalSection], forecasts: Mapping[str, SectionForecast]
) -> dict[str, Floats]:
    """Return the network model's speeds for each section that handed over its traffic.

    Each is (predicted step, detector) in km/h, and NaN for a detector that is silent or newer than the model.
    A section is forecast from where its own readings end, with the others' readings lined up to that time.
    """
    found: dict[str, tuple[RecentTraffic, list[int]]] = {}
    for section in sections:
        forecast = forecasts.get(section.section_id)
        if forecast is not None and forecast.recent is not None:
            ids = section.detector_ids[: len(section.local)]
            found[section.section_id] = forecast.recent, [model.indices.get(each, -1) for each in ids]
    if not found:
        return {}
    # The extra last row takes the detectors that the model does not know, whose index is -1.
    rows, (first, _) = len(model.detector_ids) + 1, next(iter(found.values()))
    speeds, usual, calendar = (
        np.full((rows, *shape), np.nan, np.float32)
        for shape in (first.speeds.shape[1:], first.usual.shape[1:], first.calendar.shape)
    )
    by_section: dict[str, Floats] = {}
    for lag_slots in {recent.lag_slots for recent, _ in found.values()}:
        for recent, indices in found.values():
            speeds[indices] = _moved_in_time(recent.speeds, recent.lag_slots - lag_slots)
            usual[indices], calendar[indices] = recent.usual, recent.calendar
        predicted = model.predict(speeds[:-1], usual[:-1], calendar[:-1])
        predicted = np.pad(predicted, ((0, 0), (0, 1)), constant_values=np.nan)
        by_section |= {
            key: predicted[:, own] for key, (recent, own) in found.items() if recent.lag_slots == lag_slots
        }
    return by_section


def _moved_in_time(speeds: Floats, slots: int) -> Floats:
    """Return a (detector, slot) window that ends so many slots later, with NaN for what `speeds` lacks."""
    wanted = np.arange(speeds.shape[1]) + slots
    is_held = (wanted >= 0) & (wanted < speeds.shape[1])
    return np.where(is_held, speeds.take(wanted, axis=1, mode="clip"), np.float32("nan"))


def blend_with_network(
    model: NetworkModel, sections: Iterable[GlobalSection], forecasts: Mapping[str, SectionForecast]
) -> dict[str, SectionForecast]:
    """Move each section's speeds towards the network model's. The ranges and the scenarios move with them."""
    blended = dict(forecasts)
    for section_id, speeds in network_speeds(model, sections, forecasts).items():
        forecast = forecasts[section_id]
        assert forecast.recent is not None
        shift_kmh = np.nan_to_num(model.blend[:, None] * (speeds - forecast.recent.predicted_kmh))
        shift = np.rint(SPEED.scale * (interpolation(forecast.recent.lag_slots) @ shift_kmh).T).astype(
            np.int64
        )
        blended[section_id] = replace(
            forecast,
            scenarios=replace(forecast.scenarios, speeds=_shifted(forecast.scenarios.speeds, shift)),
            p10=_shifted(forecast.p10, shift),
            p90=_shifted(forecast.p90, shift),
            recent=None,
        )
    return blended


def _shifted(packed: Packed, shift: Ints) -> Packed:
    """Add to packed speeds, but take off no more than half of one."""
    moved = (packed + np.maximum(shift, -(packed // 2))).clip(SPEED.scale, SPEED.max_value * SPEED.scale)
    return np.where(packed == MISSING, MISSING, moved).astype(np.int16)
