"""What all the datasets share: allocating their arrays, and the coordinates of times and detectors."""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np
import psutil
from numpy.typing import ArrayLike

from sections.arrays import Floats
from sections.clock import SLOT_S, Clock
from sections.errors import InputError
from sections.network.elements import Detector

Coordinates = dict[str, Any]


def allocate_arrays(names: Sequence[str], shape: tuple[int, ...]) -> dict[str, Floats]:
    """Allocate a float32 array of NaN for each name, refusing to take over half of the free memory.

    Running out of memory would cost a notebook everything that it holds.
    """
    needed_gb, free_gb = 4 * len(names) * prod(shape) / 1e9, psutil.virtual_memory().available / 1e9
    if needed_gb > free_gb / 2:
        raise InputError(
            f"That would take {needed_gb:.1f} GB, over half of the {free_gb:.1f} GB of free memory. "
            "Ask for fewer dates, detectors or zones."
        )
    return {name: np.full(shape, np.nan, np.float32) for name in names}


def slots_to_datetimes(slots: ArrayLike) -> Any:
    """Convert slots to datetime64[ns]."""
    return (np.asarray(slots, np.int64) * SLOT_S).astype("datetime64[s]").astype("datetime64[ns]")


def time_coordinates(name: str, dimensions: Sequence[str], slots: ArrayLike, clock: Clock) -> Coordinates:
    """Return a UTC coordinate called `name`, and `local_time` beside it.

    Neither carries a time zone, because xarray can neither save zoned times nor always compute with them.
    """
    return {
        name: (dimensions, slots_to_datetimes(slots), {"long_name": f"{name} (UTC)"}),
        "local_time": (
            dimensions,
            slots_to_datetimes(clock.wall_slots(slots)),
            {"long_name": f"time in {clock.timezone}"},
        ),
    }


def in_road_order(detectors: Sequence[Detector]) -> list[Detector]:
    return sorted(detectors, key=lambda d: (d.carriageway, d.along_km, d.detector_id))


def detector_coordinates(detectors: Sequence[Detector]) -> Coordinates:
    def column(name: str, kind: type) -> Any:
        return np.array([getattr(detector, name) for detector in detectors], kind)

    return {
        **{name: ("detector_id", column(name, str)) for name in ("detector_id", "kind", "road", "direction")},
        **{name: ("detector_id", column(name, float)) for name in ("position_km", "latitude", "longitude")},
    }
