"""Excel workbooks. Cells are read as text, since one column may mix dates, numbers and words."""

from collections.abc import Iterator

import polars as pl

from sections.errors import InputError
from storage.formats.cells import Cells, without_blank_rows
from storage.formats.columns import HEADER_WITHIN_ROWS, column_name, header_index, known_count
from storage.formats.report import Report


def xlsx_cells(name: str, content: bytes) -> Cells:
    """The first of the sheets whose header names the most columns."""
    sheets = _sheets(name, content)
    if not sheets:
        raise InputError(f"{name}: the workbook is empty. It needs a header row and data.")
    title = max(sheets, key=lambda title: known_count(sheets[title].row(0)[1:]))
    sheet = sheets[title]
    columns = [column_name(heading) for heading in sheet.row(0)[1:]]

    def read(wanted: list[str], report: Report) -> Iterator[pl.DataFrame]:
        if len(sheets) > 1:
            report.note(f'Only the sheet "{title}" was read, of {len(sheets)}.')
        chosen = (pl.nth(columns.index(column) + 1).alias(column) for column in wanted)
        yield sheet.slice(1).select("row", *chosen)

    return Cells(name, columns, read)


def _sheets(name: str, content: bytes) -> dict[str, pl.DataFrame]:
    """The sheets that are not empty, with `row`, from their header on."""
    import fastexcel

    try:
        workbook = fastexcel.read_excel(content)
        sheets = {
            title: workbook.load_sheet(title, header_row=None, skip_rows=0, dtypes="string").to_polars()
            for title in workbook.sheet_names
        }
    except fastexcel.FastExcelError as error:
        raise InputError(f"{name}: the workbook cannot be read. Save it again, as xlsx or CSV.") from error
    return {
        title: without_blank_rows(sheet.with_row_index("row", 1).slice(header))
        for title, sheet in sheets.items()
        if (header := header_index(sheet.head(HEADER_WITHIN_ROWS).rows())) is not None
    }
