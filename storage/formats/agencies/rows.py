"""What several agencies' readers do with their rows."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import polars as pl

from storage.formats.containers.cells import Cells
from storage.formats.options import ReadOptions
from storage.formats.parsing.conventions import Conventions
from storage.formats.parsing.values import keep_rows
from storage.formats.report import Report

Rewriter = Callable[[pl.DataFrame, Report], pl.Series]
"""Gives a batch's `time`, or else its `date`, with the year first."""


def kept(rows: pl.DataFrame, good: pl.Series, report: Report, cause: str, column: str) -> pl.DataFrame:
    """Rows that a reader leaves out are not counted by anyone else."""
    cure = "Compare the row with the agency's own file."
    left = keep_rows(rows, good, report, cause=cause, column=column, cure=cure)
    report.rows += rows.height - left.height
    return left


def all_rows(cells: Cells, names: Sequence[str], report: Report) -> pl.DataFrame:
    """Of a list of sites: `row` and these columns, null where the file lacks one."""
    empty = pl.DataFrame(schema={"row": pl.UInt32} | dict.fromkeys(names, pl.String))
    batches = cells.read([name for name in names if name in cells.columns], report)
    return pl.concat([empty, *batches], how="diagonal_relaxed")


def time_rewriter(name: str, options: ReadOptions, again: Callable[[], Iterator[pl.DataFrame]]) -> Rewriter:
    """For dates that a spreadsheet has respelled. `again` streams the file's `row` and `time`."""
    conventions = Conventions(Cells(name, ["time"], lambda *_: again()), options, lambda _: again())

    def rewritten(rows: pl.DataFrame, report: Report) -> pl.Series:
        column = "time" if "time" in rows.columns else "date"
        return conventions.applied(rows.select("row", column), report)[column]

    return rewritten


def gathered(parts: Iterable[pl.DataFrame], key: str) -> Iterator[pl.DataFrame]:
    """The rows of each value of `key`, without that column. They wait on disk, as a file may be huge."""
    paths: defaultdict[object, list[Path]] = defaultdict(list)
    with TemporaryDirectory(prefix="roadcast-") as folder:
        groups = (group for rows in parts if rows.height for group in rows.group_by(key))
        for number, ((value,), rows) in enumerate(groups):
            paths[value].append(Path(folder, str(number)))
            rows.drop(key).write_ipc(paths[value][-1], compression="lz4")
        for value in pl.Series(list(paths)).sort():
            yield pl.concat(pl.read_ipc(path.read_bytes()) for path in paths[value])
