"""Bringing together rows that are to be summed, and may lie anywhere in a file too large for memory."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import polars as pl


def gathered(parts: Iterable[pl.DataFrame], key: str) -> Iterator[pl.DataFrame]:
    """The rows of each value of `key`, without that column. They wait on disk until all have come."""
    paths: defaultdict[object, list[Path]] = defaultdict(list)
    with TemporaryDirectory(prefix="roadcast-") as folder:
        groups = (group for rows in parts if rows.height for group in rows.group_by(key))
        for number, ((value,), rows) in enumerate(groups):
            paths[value].append(Path(folder, str(number)))
            rows.drop(key).write_ipc(paths[value][-1], compression="lz4")
        for value in pl.Series(list(paths)).sort():
            yield pl.concat(pl.read_ipc(path.read_bytes()) for path in paths[value])
