"""Reading stored forecasts at the steps that are scored, and saving their scores."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np
from sqlalchemy import Connection

from sections.arrays import Ints, Packed
from sections.clock import SLOT_S, date_of, day_of, slot_of
from sections.measures import MISSING
from sections.scoring.forecast_errors import ErrorSummary
from storage.database.connection import execute, execute_for_rows, fetch_rows, fetch_scalar


@dataclass(frozen=True, eq=False)
class IssuedDay:
    """The cycles of one local date whose forecasts are still stored."""

    day: int
    issued_at: Sequence[datetime]
    version: int
    """Changes when a cycle is added or replaced."""


@dataclass(frozen=True)
class ScoreProvenance:
    """The version of the inputs, and the number of cycles, that a section's scores on a date came from."""

    version: int
    cycles: int


@dataclass(frozen=True, eq=False)
class StoredForecasts:
    """One section's stored forecasts on one date."""

    slots: Ints
    methods: Sequence[str]
    """The method that the section used in each cycle."""
    speeds: Packed
    """(3, cycle, detector, step): the forecast, p10 and p90."""


def load_issued_days(connection: Connection, timezone: str) -> list[IssuedDay]:
    """Return the local dates that still have stored speed forecasts, in order."""
    found = fetch_rows(
        connection,
        """SELECT (issued_at AT TIME ZONE :zone)::date, array_agg(issued_at ORDER BY issued_at),
                  md5(string_agg(timestamptz_send(finished_at), '' ORDER BY issued_at))
           FROM internal.cycles c
           CROSS JOIN LATERAL (SELECT FROM internal.speeds s WHERE s.issued_at = c.issued_at LIMIT 1) AS kept
           WHERE issued_at >= (SELECT min(issued_at) FROM internal.speeds) AND NOT in_advance
           GROUP BY 1 ORDER BY 1""",
        zone=timezone,
    )
    return [IssuedDay(day_of(date), times, int(digest[:12], 16)) for date, times, digest in found]


def load_score_provenance(connection: Connection, day: int) -> dict[str, ScoreProvenance]:
    """Return, for each section scored on `day`, what its scores came from."""
    found = fetch_rows(
        connection,
        "SELECT section_id, version, cycles FROM internal.scored_days WHERE date = :date",
        date=date_of(day),
    )
    return {section_id: ScoreProvenance(version, cycles) for section_id, version, cycles in found}


def load_forecasts(
    connection: Connection, issued: IssuedDay, section_id: str, detector_keys: Ints, steps: Sequence[int]
) -> StoredForecasts:
    """Return a section's forecasts at `steps`, from all cycles of one date.

    A section that was formed after a cycle counts as having used that cycle's method.
    """
    methods = fetch_rows(
        connection,
        """SELECT coalesce(s.method, c.method) FROM internal.cycles c
           LEFT JOIN internal.cycle_sections s ON s.issued_at = c.issued_at AND s.section_id = :section_id
           WHERE c.issued_at = ANY(:times) ORDER BY c.issued_at""",
        section_id=section_id,
        times=list(issued.issued_at),
    )
    cells = " || ".join(f"int2send({name}[{step + 1}])" for name in ("speed", "p10", "p90") for step in steps)
    packed = fetch_scalar(
        connection,
        f"""SELECT string_agg(int4send((date_part('epoch', issued_at) / {SLOT_S})::integer)
                              || int4send(detector_key) || {cells}, '')
            FROM internal.speeds WHERE issued_at = ANY(:times) AND detector_key = ANY(CAST(:keys AS integer[]))""",
        times=list(issued.issued_at),
        keys=detector_keys.tolist(),
    )
    found = np.frombuffer(
        packed or b"", [("slot", ">i4"), ("key", ">i4"), ("speeds", ">i2", (3, len(steps)))]
    )
    slots, by_key = np.array([slot_of(time) for time in issued.issued_at]), np.argsort(detector_keys)
    columns = by_key[np.searchsorted(detector_keys[by_key], found["key"])]
    speeds = np.full((3, len(slots), len(detector_keys), len(steps)), MISSING, np.int16)
    speeds[:, np.searchsorted(slots, found["slot"]), columns] = found["speeds"].swapaxes(0, 1)
    return StoredForecasts(slots, [method for (method,) in methods], speeds)


def save_scores(
    connection: Connection,
    day: int,
    section_id: str,
    scored: ScoreProvenance,
    scores: Mapping[tuple[str, int], ErrorSummary],
) -> None:
    """Replace all scores of a section and date. `scores` is keyed by method and horizon in minutes."""
    key = {"date": date_of(day), "section_id": section_id}
    # This row's lock also keeps two writers apart.
    execute(
        connection,
        """INSERT INTO internal.scored_days VALUES (:date, :section_id, :version, :cycles)
           ON CONFLICT (date, section_id) DO UPDATE SET version = :version, cycles = :cycles""",
        **key,
        **vars(scored),
    )
    execute(connection, "DELETE FROM internal.scores WHERE date = :date AND section_id = :section_id", **key)
    execute_for_rows(
        connection,
        "INSERT INTO internal.scores VALUES %s",
        [
            (*key.values(), method, horizon_min, s.points, s.mae, s.rmse, s.mape_pct, s.coverage_pct)
            for (method, horizon_min), s in scores.items()
        ],
    )


def delete_scores_of_other_sections(connection: Connection, day: int, section_ids: Sequence[str]) -> None:
    """Delete a date's scores for every section that is not in `section_ids`."""
    execute(
        connection,
        "DELETE FROM internal.scored_days WHERE date = :date AND section_id <> ALL(:section_ids)",
        date=date_of(day),
        section_ids=list(section_ids),
    )


def delete_scores(connection: Connection, days: range, section_ids: Sequence[str] | None = None) -> None:
    """Delete the scores of `days`, for some sections or by default for all."""
    execute(
        connection,
        """DELETE FROM internal.scored_days WHERE date >= :first AND date < :stop
           AND coalesce(section_id = ANY(CAST(:section_ids AS text[])), true)""",
        first=date_of(days.start),
        stop=date_of(days.stop),
        section_ids=None if section_ids is None else list(section_ids),
    )


def has_scores_from(connection: Connection, first_day: int) -> bool:
    """Return whether `first_day` or any later day has been scored."""
    query = "SELECT EXISTS (SELECT FROM internal.scored_days WHERE date >= :first)"
    return bool(fetch_scalar(connection, query, first=date_of(first_day)))
