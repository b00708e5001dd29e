"""Travel times, found by driving a virtual vehicle through the speeds (the trajectory method).

A speed is constant on each stretch for each five minutes. Before the first step the first speed holds, and
after the last step the last.
"""

from collections.abc import Sequence

import numpy as np

from sections.arrays import Floats, Ints
from sections.clock import SLOT_MIN, SLOTS_PER_HOUR
from sections.compiling import compiled
from sections.routing.road_map import Path

SLOWEST_KMH = 1.0
"""Lower speeds are raised to this, so that every trip ends."""


def drive(speed_kmh: Floats, paths: Sequence[Path], departures_min: Floats) -> Floats:
    """Return the travel time of each path for each departure, in each scenario.

    `speed_kmh` is (scenario, detector, step); steps and departures count from the issue time. The result is
    float32 minutes (scenario, path, departure), and NaN where a speed on the way is NaN.

    >>> slowing = np.array([[[60, 30]]], np.float32)
    >>> drive(slowing, [Path(np.array([0]), np.array([4.0]))], np.array([0.0, 3.0, 5.0])).tolist()
    [[[4.0, 6.0, 8.0]]]
    """
    minutes = np.empty((len(speed_kmh), len(paths), len(departures_min)), np.float32)
    if not minutes.size:
        return minutes
    detectors = np.concatenate([path.detectors for path in paths], dtype=np.int64)
    if not speed_kmh.shape[2] or ((detectors < 0) | (detectors >= speed_kmh.shape[1])).any():
        raise IndexError(f"speeds of shape {speed_kmh.shape} do not cover the paths")
    _drive(
        np.ascontiguousarray(speed_kmh, np.float32),
        detectors,
        np.concatenate([path.length_km for path in paths], dtype=np.float64),
        np.cumsum([0, *(len(path.detectors) for path in paths)]),
        np.asarray(departures_min, np.float64) / SLOT_MIN,
        minutes,
    )
    return minutes


def latest_departure(speed_kmh: Floats, path: Path, arrive_min: float) -> float:
    """Return the latest departure that arrives by `arrive_min`, in minutes after the issue time.

    `speed_kmh` is (detector, step). The result is negative if it is too late, and NaN if a speed is unknown.
    """
    # A trip takes equally long with both the path and time reversed, and the arrival is then a departure.
    mirrored_kmh = speed_kmh[path.detectors, ::-1]
    backward = Path(np.arange(len(path.detectors))[::-1], path.length_km[::-1])
    mirrored_min = speed_kmh.shape[1] * SLOT_MIN - arrive_min
    return arrive_min - float(drive(mirrored_kmh[None], [backward], np.array([mirrored_min]))[0, 0, 0])


@compiled
def _drive(
    speed_kmh: Floats, detectors: Ints, length_km: Floats, bounds: Ints, departures: Floats, minutes: Floats
) -> None:
    """Fill `minutes`. Times are in steps; path p has the stretches from bounds[p] to bounds[p + 1]."""
    times = np.empty(len(departures), np.float64)
    for scenario in range(len(speed_kmh)):
        for path in range(len(bounds) - 1):
            for departure in range(len(times)):
                times[departure] = departures[departure]
            for stretch in range(bounds[path], bounds[path + 1]):
                _cross_stretch(speed_kmh[scenario, detectors[stretch]], length_km[stretch], times)
            for departure in range(len(times)):
                minutes[scenario, path, departure] = (times[departure] - departures[departure]) * SLOT_MIN


@compiled
def _cross_stretch(speed_kmh: Floats, length_km: float, times: Floats) -> None:
    """Advance each time of entering a stretch to the time of leaving it, in place.

    Departures are the inner loop: they do not wait for each other's divisions, and share a row of speeds.
    """
    last = len(speed_kmh) - 1
    for departure in range(len(times)):
        time = times[departure]
        step = int(min(time, last)) if time > 0 else 0
        left = length_km * SLOTS_PER_HOUR  # in km/h × steps
        while True:
            speed = SLOWEST_KMH if speed_kmh[step] < SLOWEST_KMH else speed_kmh[step]
            reach = speed * (step + 1 - time)
            # Written so that NaN ends the loop and reaches the result.
            if not reach < left or step == last:
                break
            left -= reach
            step += 1
            time = step
        times[departure] = time + left / speed
