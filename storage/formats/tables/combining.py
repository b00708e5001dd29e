"""Lanes or classes of vehicles as one reading."""

from collections.abc import Sequence

import polars as pl

from sections.measures import FLOW, INFLOW, OUTFLOW

_COUNTS = (FLOW.name, INFLOW.name, OUTFLOW.name)


def combined(rows: pl.DataFrame, keys: Sequence[str]) -> pl.DataFrame:
    """One row for each key, in the order of first appearance. The measures are numbers, null where missing."""
    others = [name for name in rows.columns if name not in keys]
    return rows.group_by(keys, maintain_order=True).agg(pooled(name, FLOW.name in others) for name in others)


def pooled(name: str, has_flow: bool) -> pl.Expr:
    """Counts add up, and occupancies average. Other columns keep their first value.

    Speeds and travel times average so that the time on the road stays the same: by vehicles where
    they are counted, and speeds harmonically.
    """
    values = pl.col(name)
    if name in _COUNTS:
        return pl.when(values.count() > 0).then(values.sum()).alias(name)
    if name.startswith("occupancy"):
        return values.mean()
    if name.startswith("speed"):
        return (1 / _by_vehicles(pl.when(values > 0).then(1 / values), has_flow)).alias(name)
    if name == "travel_time_s":
        return _by_vehicles(pl.when(values > 0).then(values), has_flow).alias(name)
    return values.first()


def _by_vehicles(values: pl.Expr, has_flow: bool) -> pl.Expr:
    if not has_flow:
        return values.mean()
    weights = pl.when(values.is_not_null()).then(pl.col(FLOW.name))
    return pl.when(weights.sum() > 0).then((values * weights).sum() / weights.sum()).otherwise(values.mean())
