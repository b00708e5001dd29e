"""What the dashboard's page reads of cycles beyond the API: which are kept, and what to compare their speeds with."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime
from typing import Literal

import numpy as np
from sqlalchemy import Connection

from sections.arrays import Floats
from sections.measures import MISSING, SPEED
from storage.database.connection import fetch_rows, fetch_scalar
from storage.database.tables.network import StoredNetwork


@dataclass(frozen=True)
class SpeedDetails:
    """What a cycle says of some detectors, beside their speeds."""

    free_flow_kmh: Floats
    """NaN for a detector without a forecast."""
    modelled: dict[int, tuple[int, int]]
    """The first step and the stop step that the model of a closure has set, by position among the detectors."""
    has_usual: bool
    has_congestion: bool


def load_speed_details(
    connection: Connection, network: StoredNetwork, issued_at: datetime, indices: Sequence[int]
) -> SpeedDetails:
    """Return the details of the detectors at `indices` in the network.

    Format 1 stored no free-flow speeds, so there each detector's highest forecast speed stands in.
    """
    found = fetch_rows(
        connection,
        """SELECT place - 1, coalesce(free_flow, (SELECT max(each) FROM unnest(speed) AS each)),
                  modelled_first, modelled_stop, usual IS NOT NULL, congestion IS NOT NULL
           FROM unnest(CAST(:keys AS integer[])) WITH ORDINALITY AS wanted (detector_key, place)
           JOIN internal.speeds USING (detector_key) WHERE issued_at = :at""",
        keys=network.keys[list(indices)].tolist(),
        at=issued_at,
    )
    free_flow = np.full(len(indices), MISSING, np.int16)
    free_flow[[row[0] for row in found]] = [row[1] for row in found]
    return SpeedDetails(
        SPEED.unpack(free_flow),
        {place: (first, stop) for place, _, first, stop, *_ in found if stop},
        any(row[4] for row in found),
        any(row[5] for row in found),
    )


def load_cycle_dates(connection: Connection) -> list[tuple[date, datetime]]:
    """Return each date that has a kept cycle, with its first issue time. Dates are in the connection's zone."""
    query = """SELECT issued_at::date, min(issued_at) FROM internal.cycles WHERE status <> 'failed'
               GROUP BY 1 ORDER BY 1"""
    return [(day, first) for day, first in fetch_rows(connection, query)]


def find_adjacent_cycle(
    connection: Connection, issued_at: datetime, side: Literal["before", "after"]
) -> datetime | None:
    """Return the issue time of the kept cycle just before or just after `issued_at`."""
    extreme, comparison = ("max", "<") if side == "before" else ("min", ">")
    query = f"SELECT {extreme}(issued_at) FROM internal.cycles WHERE status <> 'failed' AND issued_at {comparison} :at"
    found: datetime | None = fetch_scalar(connection, query, at=issued_at)
    return found


def readings_version(connection: Connection, first: date, last: date) -> str | None:
    """Return a value that changes whenever the readings of the local dates from `first` to `last` do."""
    query = "SELECT sum(version)::text FROM internal.stored_days WHERE date BETWEEN :first AND :last"
    version: str | None = fetch_scalar(connection, query, first=first, last=last)
    return version
