"""Deriving positions along a road for sites that have only coordinates."""

import numpy as np
import polars as pl

from sections.arrays import Floats
from sections.network.elements import KM_PER_DEGREE

DERIVED_POSITIONS_NOTE = (
    "Positions along the road were derived from coordinates, in straight lines from site to site."
)
COMPASS_POINTS = ("N", "NE", "E", "SE", "S", "SW", "W", "NW")
_BEARINGS = {name: index * np.pi / 4 for index, name in enumerate(COMPASS_POINTS)}
_TURNS = {"clockwise": -1, "anticlockwise": 1}


def parse_direction(word: str) -> str | None:
    """Normalise a direction: N for Northbound, NW for northWestBound, anticlockwise for Anti-clockwise."""
    word = "".join(filter(str.isalpha, word.lower())).removesuffix("bound")
    if word in _TURNS:
        return word
    for point in ("north", "east", "south", "west"):
        word = word.replace(point, point[0])
    return word.upper() if word.upper() in _BEARINGS else None


def add_positions(sites: pl.DataFrame) -> pl.DataFrame:
    """Add `position_km` and `ascending`, derived from `road`, `direction`, `latitude` and `longitude`."""
    return pl.concat(map(_on_one_road, sites.partition_by("road"))).sort("road", "direction", "position_km")


def _on_one_road(sites: pl.DataFrame) -> pl.DataFrame:
    latitude, longitude = sites["latitude"].to_numpy(), sites["longitude"].to_numpy()
    points = np.column_stack([longitude * np.cos(np.radians(latitude.mean())), latitude]) * KM_PER_DEGREE
    points -= points.mean(axis=0)
    # The site farthest along the road from any site is one of its ends.
    positions = _along_km(points, int(_along_km(points, 0).argmax()))
    trend = (positions - positions.mean()) @ points
    if trend[np.abs(trend).argmax()] < 0:
        positions, trend = positions.max() - positions, -trend
    east, north = points[positions.argsort()].T
    turn = float(east[:-1] @ north[1:] - east[1:] @ north[:-1])
    senses = {name: turn * sign > 0 if turn else sign < 0 for name, sign in _TURNS.items()}
    for name, bearing in _BEARINGS.items():
        senses[name] = bool((trend + np.array([1e-6, 2e-6])) @ [np.sin(bearing), np.cos(bearing)] > 0)
    return sites.with_columns(
        position_km=pl.Series(positions.round(3)),
        ascending=pl.col("direction").replace_strict(senses, return_dtype=pl.Boolean),
    )


def _along_km(points: Floats, start: int) -> Floats:
    """Return distances from `start` along the points' minimum spanning tree, which follows bends and cuts a ring
    open.
    """
    along, gap = np.zeros(len(points)), np.full(len(points), np.inf)
    waiting, latest = np.ones(len(points), np.bool_), start
    for _ in range(len(points) - 1):
        waiting[latest] = False
        step = np.hypot(*(points - points[latest]).T)
        nearer = waiting & (step < gap)
        gap[nearer], along[nearer] = step[nearer], along[latest] + step[nearer]
        latest = int(np.where(waiting, gap, np.inf).argmin())
    return along
