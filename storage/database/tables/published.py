"""What cycles have published, as the dashboard and the API read it."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np
from sqlalchemy import Connection

from sections.arrays import Floats
from sections.clock import HORIZON_SLOTS, slot_of
from sections.measures import MISSING, SPEED
from storage.database.binary_copy import sent_arrays
from storage.database.connection import records, rows
from storage.database.tables.network import StoredNetwork


@dataclass(frozen=True)
class Issue:
    """A cycle that did not fail. Running it again changes `finished_at`."""

    issued_at: datetime
    finished_at: datetime
    method: str
    stale: bool

    @property
    def slot(self) -> int:
        return slot_of(self.issued_at)


def find_issue(connection: Connection, issued_at: datetime | None = None) -> Issue | None:
    """By default the newest."""
    found = rows(
        connection,
        """SELECT issued_at, finished_at, method, stale FROM internal.cycles
           WHERE status <> 'failed' AND (:at IS NULL OR issued_at = :at) ORDER BY issued_at DESC LIMIT 1""",
        at=issued_at,
    )
    return Issue(*found[0]) if found else None


def load_speeds(
    connection: Connection, network: StoredNetwork, issue: Issue, indices: Sequence[int]
) -> Floats:
    """(3, detector, step): the forecast, p10 and p90 of some of the network's detectors; NaN where there is none."""
    found = rows(
        connection,
        """SELECT place - 1, array_send(speed) || array_send(p10) || array_send(p90)
           FROM unnest(CAST(:keys AS integer[])) WITH ORDINALITY AS wanted (detector_key, place)
           JOIN internal.speeds USING (detector_key) WHERE issued_at = :at""",
        keys=network.keys[list(indices)].tolist(),
        at=issue.issued_at,
    )
    packed = np.full((len(indices), 3, HORIZON_SLOTS), MISSING, np.int16)
    arrays = sent_arrays(b"".join(data for _, data in found), "i2", HORIZON_SLOTS)
    packed[[place for place, _ in found]] = arrays.reshape(-1, 3, HORIZON_SLOTS)
    return SPEED.unpack(packed).transpose(1, 0, 2)


def load_bottlenecks(connection: Connection, issue: Issue) -> list[dict[str, Any]]:
    """With the place of each, the earliest first."""
    return records(
        connection,
        """SELECT detector_id, road, direction, position_km, name, starts_at, ends_at, queue_km, delay_min,
                  probability
           FROM bottlenecks JOIN detectors USING (detector_id) WHERE issued_at = :at
           ORDER BY starts_at, delay_min DESC, detector_id""",
        at=issue.issued_at,
    )


def load_matches(
    connection: Connection, issue: Issue, local_section: str, global_section: str
) -> list[dict[str, Any]]:
    return records(
        connection,
        """SELECT rank, matched_date, day_type, weather, distance, weight FROM matches m
           LEFT JOIN date_list d ON d.section_id = :global_section AND d.date = matched_date
           WHERE issued_at = :at AND m.section_id = :local_section ORDER BY rank""",
        at=issue.issued_at,
        local_section=local_section,
        global_section=global_section,
    )


def load_section_notes(connection: Connection, issue: Issue, global_section: str) -> list[str]:
    """Its error, if it failed."""
    query = """SELECT note FROM internal.cycle_sections, unnest(error || notes) AS note
               WHERE issued_at = :at AND section_id = :section_id AND note IS NOT NULL"""
    return [note for (note,) in rows(connection, query, at=issue.issued_at, section_id=global_section)]
