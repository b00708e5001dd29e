"""TDCS M08A: the trips from the first gantry that a vehicle passed to the last."""

from collections.abc import Iterator

import polars as pl

from storage.formats.agencies.rows import Rewriter, gathered, kept
from storage.formats.agencies.taiwan.products import GANTRY
from storage.formats.parsing.values import numbers, respelled, text
from storage.formats.report import Report

_KEY = ["time", "origin", "destination"]
_HOUR = r"^([0-9]{4}-[0-9]+-[0-9]+[ T][0-9]+):"


def demand(
    batches: Iterator[pl.DataFrame],
    rewritten: Rewriter,
    delimiter: str,
    report: Report,
) -> Iterator[pl.DataFrame]:
    timed = (rows.with_columns(respelled(rewritten(rows, report), _alike)) for rows in batches if rows.height)
    for hour in gathered((_sound(rows, delimiter, report) for rows in timed), "hour"):
        latest = hour.unique([*_KEY, "class"], keep="last", maintain_order=True)
        pairs = latest.group_by(_KEY, maintain_order=True).agg(pl.first("row"), pl.sum("trips"))
        yield pairs.select("row", *_KEY, "trips", step_min=5)


def _alike(times: pl.Series) -> pl.Series:
    """The agency has written both 2024/05/01 00:00 and 2024-05-01 00:00:00."""
    return text(times).str.replace_all("/", "-", literal=True).str.replace(r"( [0-9]+:[0-9]{2}):00$", "$1")


def _sound(rows: pl.DataFrame, delimiter: str, report: Report) -> pl.DataFrame:
    rows = rows.with_columns(
        pl.col("origin", "destination", "class").str.strip_chars(),
        trips=numbers(rows["cell"], delimiter, thousands=True),
        hour=pl.col("time").str.extract(_HOUR).fill_null(""),
    )
    for end in ("origin", "destination"):
        rows = kept(rows, rows[end].str.contains(f"^{GANTRY}$"), report, "no gantry", end)
    # One bad class would vanish in the sum. NaN counts as above any number.
    rows = kept(rows, rows["trips"].is_between(0, 1e6), report, "unreadable or negative number", "cell")
    return rows.drop("cell")
