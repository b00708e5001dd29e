"""Describing INRIX XD segments in the terms of the TMC table, so that both are assembled into roads alike."""

import polars as pl

from storage.formats.agencies.site_positions import parse_direction

_METRES_PER_DEGREE = 111_200


def as_tmc_columns(rows: pl.DataFrame) -> pl.DataFrame:
    """Fill in `road`, `direction` and `road_order` from `road_name`, `road_num`, `bearing` and the coordinates."""
    north = pl.col("start_latitude")
    east = pl.col("start_longitude")
    northward = pl.col("end_latitude") - north
    eastward = (pl.col("end_longitude") - east) * north.radians().cos()
    heading = (
        pl.when(northward.abs() >= eastward.abs())
        .then(pl.when(northward >= 0).then(pl.lit("N")).otherwise(pl.lit("S")))
        .when(eastward.is_not_null())
        .then(pl.when(eastward >= 0).then(pl.lit("E")).otherwise(pl.lit("W")))
    )
    # A bearing of O, for "other", names no direction.
    bearings = {word: parse_direction(word) for word in rows["bearing"].drop_nulls().unique()}
    stated = pl.col("bearing").replace_strict(bearings, default=None, return_dtype=pl.String)
    # The carriageways of one road may be named I-40 E and I-40 W.
    name = pl.col("road_name").str.replace(r"(?i)^(.*\d) (?:[NSEW]B?|NORTH|SOUTH|EAST|WEST)$", "${1}")
    rows = rows.with_columns(
        road=pl.coalesce(name, "road_num", "XD " + pl.col("tmc")), direction=stated.fill_null(heading)
    )
    # The table has no order, so stretches that do not meet follow each other in the direction of travel.
    toward = {point: pl.col("direction").str.contains(point).cast(pl.Int8) for point in "NSEW"}
    along = north * (toward["N"] - toward["S"]) + east * (toward["E"] - toward["W"])
    return rows.with_columns(road_order=along * _METRES_PER_DEGREE)
