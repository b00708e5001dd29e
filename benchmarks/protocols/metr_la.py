"""METR-LA's published protocol (Li and others, 2018), which `benchmarks.accuracy` applies to its forecasts.

The last fifth of the samples is the test: 6,850 origins. The error is taken in mph at exactly steps 3, 6 and 12,
pooled over the sensors. Targets come from the raw files, so Roadcast's fault masks remove none. Only targets of
zero are left out, and a missing forecast counts as a forecast of zero.
"""

from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from benchmarks.measuring import real_data
from sections.clock import SLOT_S, slot_of

ZONE = ZoneInfo("America/Los_Angeles")
ISSUE_SLOTS = range(
    slot_of(datetime(2012, 6, 4, 4, 15, tzinfo=ZONE)), slot_of(datetime(2012, 6, 27, 23, 0, tzinfo=ZONE)) + 1
)
"""An origin is the last observed interval, and its issue time is the end of that interval."""
HORIZONS_MIN = (15, 30, 60)
STEPS = np.array([2, 5, 11])
KMH_PER_MPH = 1.609344


class PublishedProtocol:
    """Scores forecasts against the raw readings. Detectors are in the order of `detector_ids`."""

    def __init__(self, detector_ids):
        rows = (
            pl.read_parquet(real_data("metr-la") / "readings" / "*.parquet")
            .select(
                pl.col("time").dt.replace_time_zone(ZONE.key, non_existent="null").dt.epoch("s") // SLOT_S,
                pl.col("detector_id").replace_strict(detector_ids, range(len(detector_ids))),
                "speed_mph",
            )
            .drop_nulls()
        )
        slots, columns, speed_mph = (column.to_numpy() for column in rows)
        self._first_slot = slots.min()
        self._speed_mph = np.zeros((slots.max() - slots.min() + 2 + STEPS[-1], len(detector_ids)))
        self._speed_mph[slots - self._first_slot, columns] = speed_mph

    def mae_mph(self, forecasts_kmh):
        """Return the MAE at each horizon. `forecasts_kmh` maps each issue slot to a (detector, horizon) array."""
        rows = np.array([*forecasts_kmh]) - self._first_slot
        targets = self._speed_mph[rows[:, None] + STEPS].transpose(0, 2, 1)
        forecast_mph = np.nan_to_num(np.array([*forecasts_kmh.values()], float)) / KMH_PER_MPH
        return np.abs(forecast_mph - targets).mean(axis=(0, 1), where=targets != 0)

    def last_values(self, slots):
        """Return the last readings as forecasts, zeros kept. Over all origins they score 4.02, 5.09 and 6.80."""
        return {now: self._speed_mph[now - 1 - self._first_slot, :, None] * KMH_PER_MPH for now in slots}
