"""Choosing a file's container by its content, whatever its suffix: text, Parquet or xlsx."""

from collections.abc import Iterator
from contextlib import contextmanager

from storage.formats.containers.cells import Cells
from storage.formats.containers.delimited import DelimitedCells, Header
from storage.formats.containers.parquet import ParquetCells
from storage.formats.containers.streams import OpenedFile, open_bytes, open_stream, reporting_damage
from storage.formats.containers.xlsx import WorkbookCells
from storage.formats.files import InputFile
from storage.formats.options import ReadOptions

__all__ = ["find_cells", "open_cells", "open_stream"]


@contextmanager
def open_cells(file: InputFile, options: ReadOptions, header: Header | None = None) -> Iterator[Cells]:
    """Yield the file's table, keeping the file open. Pass `header` for text whose layout is already known."""
    with OpenedFile.of(file) as opened, reporting_damage(file):
        yield find_cells(opened, options, header)


def find_cells(file: OpenedFile, options: ReadOptions, header: Header | None = None) -> Cells:
    """Find the file's container and its header, and return the table that they hold."""
    with file, reporting_damage(file):
        with open_stream(file) as text:
            is_text = text is not None
        if is_text:
            return DelimitedCells(file, options, header)
        with open_bytes(file) as stream:
            is_parquet = stream.read(4) == b"PAR1"
        return ParquetCells(file, options) if is_parquet else WorkbookCells(file, options)
