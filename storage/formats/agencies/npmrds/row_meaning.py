"""What changes the meaning of a row of probe readings: its vehicles, its confidence, and marks for no value."""

from collections import Counter

import polars as pl

from sections.errors import InputError
from sections.wording import join_names
from storage.formats.containers.cells import Cells
from storage.formats.parsing.values import as_text, is_missing, parse_numbers
from storage.formats.report import ReadReport

SOURCE_COLUMNS = ("datasource", "data_source")
CONFIDENCE_COLUMNS = ("confidence_score", "confidence")
_INRIX_HISTORICAL, _INRIX_REAL_TIME, _HERE_HISTORICAL = 10, 30, 0.7


def sources_to_skip(cells: Cells, column: str, report: ReadReport) -> list[str]:
    """Return the vehicle sources to pass over, decided from the whole file.

    An export can hold each interval three times: for trucks, for passenger vehicles, and for both.
    """
    counts: Counter[str] = Counter()
    for rows in cells.read([column], ReadReport()):
        counts.update(dict(as_text(rows[column]).drop_nulls().value_counts(name="rows").rows()))
    named = pl.Series(list(counts), dtype=pl.String)
    sources = sorted(named.filter(~is_missing(named)))
    partial = [source for source in sources if _is_one_class(source)]
    kept = [source for source in sources if source not in partial] or partial
    if len({source.lower() for source in kept}) > 1:
        raise InputError(
            f'{cells.file_name}, column "{column}": it mixes {join_names(kept)}, whose speeds would overwrite '
            'each other. Export one source, such as "Trucks and passenger vehicles".'
        )
    if partial and kept == partial:
        report.warn(
            f"The speeds are those of {join_names(kept)} alone, and stand for all traffic. "
            'For all vehicles, export "Trucks and passenger vehicles".'
        )
        return []
    if partial:
        report.note(
            f"Only {join_names(kept)} was read. "
            f"{sum(counts[source] for source in partial):,} rows of {join_names(partial)} were passed over."
        )
    return partial


def _is_one_class(source: str) -> bool:
    words = source.lower()
    return ("truck" in words or "freight" in words) != ("passenger" in words or "car" in words)


def observed_pct(confidence: pl.Series, delimiter: str | None, report: ReadReport) -> pl.Series | None:
    """Return 0 for the rows that INRIX filled in from history, and null for the others. Report doubtful rows.

    INRIX scores from 10 to 30. HERE's confidence runs to 1, is only reported, and gives None.
    """
    values = parse_numbers(confidence, delimiter).fill_nan(None)
    if confidence.name == "confidence":
        if values.is_between(0, _HERE_HISTORICAL).any():
            report.note(
                f"Rows with a confidence of {_HERE_HISTORICAL} or less rest on history or on the speed limit, and "
                "were kept. To leave them out, export real-time readings only."
            )
        return None
    if values.is_between(_INRIX_HISTORICAL, _INRIX_REAL_TIME, closed="none").any():
        report.note(
            f"Rows with a confidence_score between {_INRIX_HISTORICAL} and {_INRIX_REAL_TIME} rest partly on "
            "history, and were kept. To leave them out, export real-time readings only."
        )
    is_historical = values == _INRIX_HISTORICAL
    if is_historical.any():
        report.note(
            f"Rows with a confidence_score of {_INRIX_HISTORICAL} rest on history, and count as 0% observed."
        )
    return is_historical.replace_strict({True: 0.0}, default=None, return_dtype=pl.Float64)


def without_marks(cells: pl.Series, report: ReadReport) -> pl.Series:
    """Blank the cells that hold a run of nines, such as 999999, or infinity. Both stand for no value."""
    is_mark = cells.cast(pl.String).str.contains(r"(?i)^\s*[-+]?(?:9{4,}(?:[.,][09]+)?|inf(?:inity)?)\s*$")
    if not is_mark.any():
        return cells
    report.note(f'Marks such as 999999 and inf in "{cells.name}" were read as missing.')
    return cells.set(is_mark.fill_null(False), None)
