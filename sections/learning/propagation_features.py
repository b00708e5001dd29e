"""Propagation features: what is on its way to each detector, in vehicles from upstream and queues from downstream."""

from functools import lru_cache

import numpy as np

from sections.arrays import Floats, Ints
from sections.clock import SLOTS_PER_HOUR
from sections.learning.recent_features import Features
from sections.network.carriageways import nearest_index
from sections.network.global_section import GlobalSection

_VEHICLES_KMH, _QUEUE_TAIL_KMH = 90.0, -12.0
"""How fast vehicles, and the tail of a queue, are taken to move along the road. A queue grows against the traffic."""


def propagation_features(
    section: GlobalSection,
    steps: Ints,
    share: Floats,
    gap: Floats,
    gap_15: Floats,
    flow_excess: Floats | float,
) -> Features:
    """Return the present state at the places from which traffic, or a queue, will reach each detector by each step.

    The features are (step, detector). The inputs are (detector,): `share` is the last speed as a share of
    free flow; `gap` and `gap_15` are the speed less the usual speed, now and over about 15 minutes;
    `flow_excess` is the flow less the usual flow, as a share of capacity.
    """
    upstream, in_reach = _origin_detectors(section, tuple(steps.tolist()), _VEHICLES_KMH)
    downstream, _ = _origin_detectors(section, tuple(steps.tolist()), _QUEUE_TAIL_KMH)
    return {
        "arriving_known": in_reach,
        "arriving_gap": gap[upstream] * in_reach,
        "arriving_small_gap": gap[upstream].clip(-8, 8) * in_reach,
        "arriving_gap_15": gap_15[upstream] * in_reach,
        "arriving_flow_excess": np.asarray(flow_excess)[upstream] * in_reach,
        "wave_share": share[downstream] - share,
        "wave_gap": gap[downstream],
    }


@lru_cache(maxsize=1024)
def _origin_detectors(
    section: GlobalSection, steps: tuple[int, ...], speed_kmh: float
) -> tuple[Ints, Floats]:
    """Find where something that moves at `speed_kmh` must be now, to reach each detector at the end of each step.

    Returns the column of the detector nearest to that place, and a weight that fades from 1 as the place lies
    further from that detector, as it does beyond the section's end. Both are (step, detector).
    """
    origin_km = section.along_km - speed_kmh * (np.array(steps)[:, None] + 1) / SLOTS_PER_HOUR
    columns = np.empty(origin_km.shape, np.int64)
    for carriageway in range(len(section.carriageways)):
        members = np.flatnonzero(section.carriageway == carriageway)
        columns[:, members] = members[nearest_index(section.along_km[members], origin_km[:, members])]
    return columns, np.exp(
        -np.minimum(np.abs(section.along_km[columns] - origin_km) / 20, 10), dtype=np.float32
    )
