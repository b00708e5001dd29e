"""The newest cycle's scenarios, read back so that any route can be driven."""

from datetime import datetime

import numpy as np
from sqlalchemy import Connection

from sections.clock import HORIZON_SLOTS
from sections.methods.contract import Courses
from sections.routing.travel_times import NetworkSpeeds
from storage.database.connection import rows
from storage.database.tables.models import travel_stretch_of_cycle
from storage.database.tables.network import StoredNetwork


def load_newest_speeds(
    connection: Connection, network: StoredNetwork
) -> tuple[datetime, NetworkSpeeds] | None:
    """With their issue time."""
    found = rows(connection, "SELECT issued_at, detector_keys, free_flow, speeds FROM internal.scenarios")
    if not found:
        return None
    parts, issued_at = [], found[0].issued_at
    for _, keys, free_flow, speeds in found:
        indices = network.indices_of(np.frombuffer(keys, "<i4"))
        in_service = indices >= 0
        courses = np.frombuffer(speeds, "<i2").reshape(-1, len(indices), HORIZON_SLOTS)[:, in_service]
        parts.append((indices[in_service], Courses(courses, np.frombuffer(free_flow, "<i2")[in_service])))
    return issued_at, NetworkSpeeds(network.road_map, parts, travel_stretch_of_cycle(connection, issued_at))
