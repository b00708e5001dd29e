"""Loading a simulated network's days into a store, through the same staging and writing as files."""

from collections.abc import Iterable, Sequence
from itertools import groupby

import numpy as np
import polars as pl

from jobs.ingest.store_readings import storing_readings
from jobs.runtime.workspace import Workspace
from sections.clock import SLOT_S, SLOTS_PER_HOUR
from sections.measures import MEASURES
from sections.simulation import Incident, SimulatedDay, Simulation
from storage.arrays.layout import CHUNK_SLOTS
from storage.database.tables.conditions import save_incidents, save_weather
from storage.formats import ReadReport

_SLOTS_AT_ONCE = 16 * CHUNK_SLOTS
"""Bounds the scratch file, which grows by 18 MB with each day of a whole country."""


def store_simulated(
    workspace: Workspace, simulation: Simulation, days: Iterable[SimulatedDay], slots: range
) -> None:
    """Store the readings, weather and incidents of `days` that fall within `slots`."""
    weather, incidents = [], []
    for _, run in groupby(days, lambda day: day.first_slot // _SLOTS_AT_ONCE):
        with storing_readings(workspace) as readings:
            index = {detector.detector_id: i for i, detector in enumerate(readings.detectors)}
            columns = [index[detector.detector_id] for detector in simulation.network.detectors]
            for day in run:
                readings.add("the simulation", [_readings(day, columns, slots)], ReadReport())
                weather.append(_weather(day, slots))
                incidents += [_incident_row(each) for each in day.incidents if each.slot in slots]
    names = ["incident_id", "start_s", "duration_min", "road", "direction", "position_km", "description"]
    with workspace.database.transaction() as connection:
        save_weather(connection, pl.concat(weather), workspace.clock)
        if incidents:
            save_incidents(connection, pl.DataFrame(incidents, schema=names, orient="row"))


def _incident_row(incident: Incident) -> tuple[object, ...]:
    place = incident.road, incident.direction, incident.position_km
    incident_id = " ".join(map(str, (*place, incident.slot)))
    return incident_id, incident.slot * SLOT_S, float(incident.duration_min), *place, incident.description


def _readings(day: SimulatedDay, columns: Sequence[int], slots: range) -> pl.DataFrame:
    """Return a day's readings as a batch. Missing values stay NaN, which staging treats like null."""
    own_slots = day.first_slot + np.arange(len(day.speed_kmh))
    rows = slice(*np.searchsorted(own_slots, [slots.start, slots.stop]))
    return pl.DataFrame(
        {
            "time_s": np.repeat(own_slots[rows] * SLOT_S, len(columns)),
            "detector": np.tile(np.array(columns, np.uint32), len(own_slots[rows])),
            "step_s": np.full(len(own_slots[rows]) * len(columns), SLOT_S, np.int32),
            **{measure.name: getattr(day, measure.name)[rows].ravel() for measure in MEASURES},
        }
    )


def _weather(day: SimulatedDay, slots: range) -> pl.DataFrame:
    starts = day.first_slot + SLOTS_PER_HOUR * np.arange(len(day.precipitation_mm))
    ends = starts + SLOTS_PER_HOUR
    hours = pl.DataFrame(
        {"start_s": starts * SLOT_S, "end_s": ends * SLOT_S, "precipitation_mm": day.precipitation_mm}
    )
    return hours.filter((ends > slots.start) & (ends <= slots.stop)).with_columns(
        road=pl.lit(""), daily=False, weather=pl.lit(None, pl.String), snow_mm=pl.lit(None, pl.Float32)
    )
