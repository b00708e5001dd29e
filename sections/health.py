"""Health: the share of a date's expected readings that are present and sound."""

from collections.abc import Mapping

import numpy as np

from sections.arrays import Floats
from sections.measures import FLOW, INFLOW, OCCUPANCY, OUTFLOW, SPEED, Measure
from sections.readings import Need, Readings
from sections.section import GlobalSection


def health_needs(section: GlobalSection) -> list[Need]:
    return [
        *(Need(measure, section.road_columns) for measure in (SPEED, FLOW, OCCUPANCY)),
        *(Need(measure, section.gate_columns) for measure in (INFLOW, OUTFLOW)),
    ]


def detector_health(
    section: GlobalSection, readings: Mapping[Measure, Readings], first_slot: int, stop_slot: int
) -> Floats:
    """For each column, the share of the slots in which it measured anything.

    Any measure counts: a loop on an empty road has a flow and rightly no speed.
    """
    present = np.zeros((stop_slot - first_slot, len(section.detector_ids)), np.bool_)
    for of_measure in readings.values():
        present[:, of_measure.need.columns] |= ~np.isnan(of_measure.read([first_slot], len(present))[0])
    return np.asarray(present.mean(axis=0))
