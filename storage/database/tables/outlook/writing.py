"""Replacing the stored outlook whole."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection

from sections.arrays import Floats, Ints, Packed
from sections.clock import SLOTS_PER_DAY, Clock, date_of
from sections.measures import MISSING
from sections.outlook.dates import OUTLOOK_DAYS, DateWeights
from sections.outlook.speeds import SectionOutlook
from sections.outlook.trips import OutlookTimes
from storage.database.binary_copy import copy_fields, copy_rows, timestamp_column
from storage.database.connection import execute, fetch_scalar

_TABLES = ("outlook", "outlook_speeds", "outlook_travel_times", "outlook_scenarios")


def delete_outlook(connection: Connection) -> None:
    """Delete the outlook. Until the transaction ends, other writers wait and readers see the old outlook."""
    execute(connection, "LOCK TABLE internal.outlook IN EXCLUSIVE MODE")
    for table in _TABLES:
        execute(connection, f"DELETE FROM internal.{table}")


def delete_outlook_that_saw(connection: Connection, first_day: int) -> None:
    """Delete the outlook if it was made from `first_day` or a later date."""
    if fetch_scalar(
        connection, "SELECT count(*) FROM internal.outlook WHERE first_date > :day", day=date_of(first_day)
    ):
        delete_outlook(connection)


def save_outlook(
    connection: Connection,
    clock: Clock,
    dates: DateWeights,
    version: int,
    sections: Sequence[tuple[Ints, SectionOutlook]],
    routes: Mapping[int, OutlookTimes],
) -> None:
    """Replace the outlook. Each section comes with its detectors' keys, and `routes` is by route key."""
    delete_outlook(connection)
    execute(
        connection,
        "INSERT INTO internal.outlook (first_date, version, scenario_dates) VALUES (:first, :version, :dates)",
        first=date_of(dates.first_day),
        version=version,
        dates=[[date_of(day) for day in row] for row in dates.scenario_days()],
    )
    slots = clock.midnight(dates.first_day) + SLOTS_PER_DAY * np.arange(OUTLOOK_DAYS)
    starts = np.concatenate([timestamp_column(clock.time(slot), 1) for slot in slots])
    for keys, section in sections:
        known = section.speeds[0, :, 0] != MISSING
        speeds = dict(zip(("speed", "p10", "p90"), section.speeds[:, known], strict=True))
        _copy_by_day(connection, "internal.outlook_speeds", "detector_key", keys[known], starts, speeds)
        past = zip(keys[known].tolist(), section.past_speeds[known].astype("<i2"), strict=True)
        copy_fields(
            connection, "internal.outlook_scenarios", ((key.to_bytes(4), own.tobytes()) for key, own in past)
        )
    for key, times in routes.items():
        if not np.isnan(times.minutes).any():
            minutes = {name: values.astype(np.float32) for name, values in times._asdict().items()}
            _copy_by_day(
                connection, "internal.outlook_travel_times", "route_key", np.array([key]), starts, minutes
            )


def _copy_by_day(
    connection: Connection,
    table: str,
    key_column: str,
    keys: Ints,
    starts: NDArray[np.int64],
    arrays: Mapping[str, Packed | Floats],
) -> None:
    """COPY arrays of (key, slot) into a table that has a row for each key and 24 hours."""
    if len(keys):
        rows: dict[str, NDArray[Any]] = {
            key_column: np.repeat(keys, len(starts)).astype(np.int32),
            "starts_at": np.tile(starts, len(keys)),
        }
        copy_rows(connection, table, {**rows, **{n: a.reshape(-1, SLOTS_PER_DAY) for n, a in arrays.items()}})
