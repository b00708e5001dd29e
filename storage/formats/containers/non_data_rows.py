"""Rows below a header that are not data: a row of units, the header again, and a footer."""

import re
from collections.abc import Iterator, Sequence

import polars as pl

from storage.formats.parsing.dates import looks_like_a_time
from storage.formats.report import ReadReport
from storage.formats.tables.columns import column_name

_FOOTER_ROWS = 10
_TOTAL = re.compile(
    r"(?:grand )?(?:totals?|sum|summe|gesamt|average|mean|합계|총계|合計|總計)\b", re.IGNORECASE
)
_REMARK = re.compile(r"[#*©]|[-=_`]{3}|\(?\d+ (?:rows?|records?)\b|[^\W\d]\S*\s+\S|end$", re.IGNORECASE)
_UNIT = re.compile(
    r"[(\[]?(?:-|%|°|k?m|mi|miles?|mm|km/?h|mph|s|sec|min|veh\w*(?:/\w+)?|deg\w*|count|units?|text)?[)\]]?",
    re.IGNORECASE,
)


def drop_non_data_rows(
    batches: Iterator[pl.DataFrame], headings: Sequence[str], report: ReadReport
) -> Iterator[pl.DataFrame]:
    """Drop a row of units, repeated headers and a footer.

    Batches have `row`, then a column for each heading. A typed batch is clean, so it has no such rows.
    """
    held = None
    for number, batch in enumerate(batches):
        if not batch.height:
            continue
        if any(kind != pl.String for kind in batch.dtypes[1:]):
            yield from [batch] if held is None else [held, batch]
            held = None
            continue
        # The data of a GMNS config table may be nothing but units.
        may_be_units = number == 0 and "long_length" not in map(column_name, headings)
        if may_be_units and all(_UNIT.fullmatch((cell or "").strip()) for cell in batch.row(0)[1:]):
            units = ", ".join(filter(None, batch.row(0)[1:20]))
            report.note(f"Row {batch['row'][0]}, of units ({units}), was passed over: the headings decide.")
            batch = batch.slice(1)
        rows = _without_headings(batch if held is None else pl.concat([held, batch]), headings)
        end = rows.height
        while end > max(rows.height - _FOOTER_ROWS, 0) and _is_footer(rows.row(end - 1)[1:], headings):
            end -= 1
        held = rows.slice(end) if end < rows.height else None
        yield rows.head(end)
    if held is not None:
        report.note(f"The footer, from row {held['row'][0]} on, was passed over.")


def _without_headings(rows: pl.DataFrame, headings: Sequence[str]) -> pl.DataFrame:
    """Drop repeats of the header, as in files that were joined end to end, each perhaps with a byte-order mark."""
    named = [(index, each.strip()) for index, each in enumerate(headings, 1) if each.strip()][:4]
    if not named or not rows.to_series(named[0][0]).str.contains(named[0][1], literal=True).any():
        return rows
    same = (pl.nth(index).str.strip_chars('\ufeff" \t').eq_missing(each) for index, each in named)
    return rows.filter(~pl.all_horizontal(same))


def _is_footer(cells: Sequence[str | None], headings: Sequence[str]) -> bool:
    first, filled = (cells[0] or "").strip(), sum(bool(cell and cell.strip()) for cell in cells)
    if _TOTAL.match(first):
        is_name = column_name(headings[0]).endswith(("id", "name", "road", "junction"))
        return not is_name or filled < len(headings)
    is_remark = bool(_REMARK.match(first)) and not looks_like_a_time(first)
    return is_remark and (filled == 1 or (filled < len(headings) and bool(re.search(r"^#|:(?: |$)", first))))
