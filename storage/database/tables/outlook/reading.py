"""Reading the outlook's scenarios back for routing, and what tells `daily` whether to make it again."""

import numpy as np
from sqlalchemy import Connection

from sections.arrays import Ints
from sections.clock import HORIZON_SLOTS, Clock, date_of, day_of
from sections.outlook.dates import OUTLOOK_DAYS
from sections.outlook.speeds import QUARTERS_PER_DAY
from sections.outlook.trips import Outlook
from storage.database.connection import fetch_rows, fetch_scalar
from storage.database.tables.network import StoredNetwork


def outlook_version(connection: Connection) -> int | None:
    """Return the checksum of what the outlook was made from, or None if there is no outlook."""
    version: int | None = fetch_scalar(connection, "SELECT max(version) FROM internal.outlook")
    return version


def load_holiday_names(connection: Connection) -> dict[int, str]:
    """Return the name of each holiday that has one, by day."""
    return {
        day_of(day): name for day, name in fetch_rows(connection, "SELECT date, name FROM holidays") if name
    }


def load_outlook(
    connection: Connection,
    network: StoredNetwork,
    clock: Clock,
    issue_slot: int,
    detectors: Ints | None = None,
) -> Outlook | None:
    """Return the outlook that may serve a cycle, or None if there is none.

    An outlook for a later day than the cycle's has seen that cycle's future, and one that ends within the
    cycle's horizon adds nothing: neither is returned. If `detectors` are given, only their carriageways are
    loaded. Read it in a snapshot, since `daily` may replace it meanwhile.
    """
    found = fetch_rows(
        connection,
        "SELECT first_date, scenario_dates FROM internal.outlook WHERE first_date BETWEEN :oldest AND :today",
        oldest=date_of(int(clock.day(issue_slot + HORIZON_SLOTS)) - OUTLOOK_DAYS + 1),
        today=date_of(int(clock.day(issue_slot))),
    )
    if not found:
        return None
    first_date, scenario_dates = found[0]
    scenario_days = np.array([[day_of(each) for each in row] for row in scenario_dates])
    ways = {network.detectors[index].carriageway for index in (() if detectors is None else detectors)}
    wanted = [detectors is None or detector.carriageway in ways for detector in network.detectors]
    rows = fetch_rows(
        connection,
        "SELECT detector_key, speeds FROM internal.outlook_scenarios WHERE detector_key = ANY(:keys)",
        keys=network.keys[wanted].tolist(),
    )
    indices = network.indices_for_keys(np.array([key for key, _ in rows], np.int64))
    speeds = np.frombuffer(b"".join(own for _, own in rows), "<i2")
    speeds = speeds.reshape(len(rows), QUARTERS_PER_DAY, len(np.unique(scenario_days)))
    return Outlook(network.road_map, clock, day_of(first_date), scenario_days, [(indices, speeds)])
