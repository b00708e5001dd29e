"""What is on its way to each detector: vehicles from upstream, and the tails of queues from downstream."""

from functools import lru_cache

import numpy as np

from sections.arrays import Floats, Ints
from sections.clock import SLOTS_PER_HOUR
from sections.learning.recent_features import Features
from sections.network.carriageways import nearest
from sections.network.global_section import GlobalSection

_VEHICLES_KMH, _QUEUE_TAIL_KMH = 90.0, -12.0


def carried(
    section: GlobalSection,
    steps: Ints,
    share: Floats,
    gap: Floats,
    gap_15: Floats,
    flow_excess: Floats | float,
) -> Features:
    """(step, detector): the present state at the place from which each will have come by that step.

    `share` is each detector's speed as a share of its free flow.
    """
    upstream, in_reach = _origins(section, tuple(steps.tolist()), _VEHICLES_KMH)
    downstream, _ = _origins(section, tuple(steps.tolist()), _QUEUE_TAIL_KMH)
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
def _origins(section: GlobalSection, steps: tuple[int, ...], speed_kmh: float) -> tuple[Ints, Floats]:
    """The detector nearest to each origin, and a weight that fades as the origin lies beyond the section."""
    origin_km = section.along_km - speed_kmh * (np.array(steps)[:, None] + 1) / SLOTS_PER_HOUR
    columns = np.empty(origin_km.shape, np.int64)
    for carriageway in range(len(section.carriageways)):
        members = np.flatnonzero(section.carriageway == carriageway)
        columns[:, members] = members[nearest(section.along_km[members], origin_km[:, members])]
    return columns, np.exp(
        -np.minimum(np.abs(section.along_km[columns] - origin_km) / 20, 10), dtype=np.float32
    )
