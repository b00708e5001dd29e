"""Row handling that several agencies' readers share."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import polars as pl

from storage.formats.containers.cells import Cells
from storage.formats.options import ReadOptions
from storage.formats.parsing.conventions import Conventions
from storage.formats.parsing.values import keep_rows
from storage.formats.report import ReadReport


def keep_agency_rows(
    rows: pl.DataFrame, good: pl.Series, report: ReadReport, cause: str, column: str
) -> pl.DataFrame:
    """Return the rows that are `good`. Reject and count the others, since no later step will see them."""
    cure = "Compare the row with the agency's own file."
    left = keep_rows(rows, good, report, cause=cause, column=column, cure=cure)
    report.rows += rows.height - left.height
    return left


def read_site_list(cells: Cells, names: Sequence[str], report: ReadReport) -> pl.DataFrame:
    """Read a whole list of sites as `row` and `names`. A column that the file lacks is null."""
    empty = pl.DataFrame(schema={"row": pl.UInt32} | dict.fromkeys(names, pl.String))
    batches = cells.read([name for name in names if name in cells.columns], report)
    return pl.concat([empty, *batches], how="diagonal_relaxed")


class TimeRewriter:
    """Puts the year first again in dates that a spreadsheet has rewritten.

    `read_times` streams `row` and `time` from the start of the file. It is called only if the
    order of day and month has to be settled. `usual_order` is the agency's own, if that is not year first.
    """

    def __init__(
        self,
        name: str,
        options: ReadOptions,
        read_times: Callable[[], Iterator[pl.DataFrame]],
        usual_order: str | None = None,
    ) -> None:
        self._conventions = Conventions(Cells(name, ["time"], read_times), options, usual_order)

    def rewrite(self, rows: pl.DataFrame, report: ReadReport) -> pl.Series:
        """Return a batch's `time`, or else its `date`, with the year first."""
        column = "time" if "time" in rows.columns else "date"
        return self._conventions.disambiguate(rows.select("row", column), report)[column]


def partition_on_disk(parts: Iterable[pl.DataFrame], key: str) -> Iterator[pl.DataFrame]:
    """Yield the rows of each value of `key` in sorted order, without that column.

    They wait on disk, as a file may be huge.
    """
    paths: defaultdict[object, list[Path]] = defaultdict(list)
    with TemporaryDirectory(prefix="roadcast-") as folder:
        groups = (group for rows in parts if rows.height for group in rows.group_by(key))
        for number, ((value,), rows) in enumerate(groups):
            paths[value].append(Path(folder, str(number)))
            rows.drop(key).write_ipc(paths[value][-1], compression="lz4")
        for value in pl.Series(list(paths)).sort():
            yield pl.concat(pl.read_ipc(path.read_bytes()) for path in paths[value])
