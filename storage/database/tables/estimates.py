"""Estimated demand in SQL, and how well each date fits its counts."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np
from sqlalchemy import Connection

from demand.goodness_of_fit import CountFit
from sections.arrays import Floats, Ints
from sections.clock import date_of, day_of
from storage.database.binary_copy import array_literal, copy_rows, date_column
from storage.database.connection import execute, fetch_rows
from storage.database.tables.od_forecasts import MIN_STORED_TRIPS

_PAIRS_AT_ONCE = 5000


@dataclass(frozen=True, eq=False)
class EstimatedDay:
    """The record of one date's O-D estimate, and of its fit to the counts."""

    day: int
    starts_at: datetime
    basis: str
    """A fingerprint that changes with any input of the estimate."""
    solver: str
    iterations: int
    has_converged: bool
    pattern: tuple[int, int]
    """The date's cluster by counts and its cluster by speeds, both numbered from 1."""
    links: Sequence[str]
    counted: Floats
    """(link, hour), like `modelled`."""
    modelled: Floats
    fitted: CountFit
    left_out: CountFit


def load_input_fingerprints(connection: Connection) -> dict[int, str]:
    """Return the `basis` fingerprint of each estimated day."""
    return {
        day_of(day): basis
        for day, basis in fetch_rows(connection, "SELECT date, basis FROM internal.estimates")
    }


def mark_unfinished(connection: Connection, day: int) -> None:
    """Clear a day's fingerprint before its chunks are overwritten.

    If the process is then killed, any later run estimates that day again.
    """
    execute(connection, "UPDATE internal.estimates SET basis = '' WHERE date = :date", date=date_of(day))


def save_estimate(
    connection: Connection, estimate: EstimatedDay, origins: Ints, destinations: Ints, trips: Floats
) -> None:
    """Replace a day's estimate. `trips` is (pair, slot); `origins` and `destinations` are zone keys."""
    day = date_of(estimate.day)
    arrays = {name: getattr(estimate, name).ravel().tolist() for name in ("counted", "modelled")}
    execute(connection, "DELETE FROM internal.estimates WHERE date = :date", date=day)
    execute(connection, "DELETE FROM internal.od_estimates WHERE date = :date", date=day)
    execute(
        connection,
        """INSERT INTO internal.estimates VALUES (:date, :starts_at, :basis, :solver, :iterations, :has_converged,
               :clusters, :link_ids, :counted, :modelled, :fits)""",
        **vars(estimate) | {name: array_literal(values) for name, values in arrays.items()},
        date=day,
        clusters=list(estimate.pattern),
        link_ids=list(estimate.links),
        fits=array_literal([*vars(estimate.fitted).values(), *vars(estimate.left_out).values()]),
    )
    with_trips = np.flatnonzero(trips.max(axis=1) >= MIN_STORED_TRIPS)
    for first in range(0, len(with_trips), _PAIRS_AT_ONCE):
        pairs = with_trips[first : first + _PAIRS_AT_ONCE]
        keys = {
            "origin_key": origins[pairs].astype(np.int16),
            "destination_key": destinations[pairs].astype(np.int16),
        }
        copy_rows(
            connection,
            "internal.od_estimates",
            {"date": date_column(day, len(pairs)), **keys, "trips": trips[pairs].astype(np.float32)},
        )


def load_estimates(connection: Connection, days: range) -> list[EstimatedDay]:
    found = fetch_rows(
        connection,
        "SELECT * FROM internal.estimates WHERE date - DATE '1970-01-01' BETWEEN :first AND :last ORDER BY date",
        first=days[0],
        last=days[-1],
    )
    return [
        EstimatedDay(
            day_of(row.date),
            row.starts_at,
            row.basis,
            row.solver,
            row.iterations,
            row.has_converged,
            tuple(row.clusters),
            row.link_ids,
            np.reshape(row.counted, (len(row.link_ids), -1)),
            np.reshape(row.modelled, (len(row.link_ids), -1)),
            CountFit(*row.fits[:2]),
            CountFit(*row.fits[2:]),
        )
        for row in found
    ]
