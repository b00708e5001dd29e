"""A feed's folder, in which replies wait until they are stored, so that neither a stop nor an outage loses one."""

import shutil
import tarfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import date
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock, Timeout


class WaitingFile(NamedTuple):
    """A live file that has not been stored yet."""

    path: Path
    time_s: float
    """The time in its address, or else when it was fetched."""


class FeedFolder:
    """The places for a feed's waiting files, its station list, and the parts of its unfinished days."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.stations, self._waiting, self._days = path / "stations", path / "waiting", path / "days"
        for folder in (self.stations, self._waiting, self._days):
            folder.mkdir(parents=True, exist_ok=True)

    @contextmanager
    def claim(self) -> Iterator[bool]:
        """Keep other processes from polling the feed. Yields False if one of them already does."""
        lock = FileLock(self.path / "lock", blocking=False)
        with suppress(Timeout):
            lock.acquire()
        try:
            yield lock.is_locked
        finally:
            lock.release()

    def add_waiting(self, download: Path, time_s: float) -> None:
        download.replace(self._waiting / f"{time.time_ns()}-{time_s:.0f}")

    def waiting(self) -> list[WaitingFile]:
        """Return the waiting files in the order in which they came, so that a revision follows its original."""
        paths = sorted(self._waiting.glob("[0-9]*-[0-9]*"))
        return [WaitingFile(path, float(path.name.partition("-")[2])) for path in paths]

    def begin_day(self, day: date, until_s: float) -> tuple[Path, float]:
        """Return the folder for a day's parts, and the time that they reach. A day that was begun is resumed."""
        folder = next(self._days.glob(f"{day}_*"), self._days / f"{day}_{until_s:.0f}")
        folder.mkdir(exist_ok=True)
        return folder, float(folder.name.partition("_")[2])

    def end_day(self, day: date) -> None:
        for folder in self._days.glob(f"{day}_*"):
            shutil.rmtree(folder)


def pack_parts(folder: Path, archive: Path) -> int:
    """Pack a day's parts into a tar archive, and return their number. An empty file marks an absent part."""
    parts = [path for path in sorted(folder.rglob("*")) if path.is_file() and path.stat().st_size]
    with tarfile.open(archive, "w", format=tarfile.USTAR_FORMAT) as packed:
        for path in parts:
            packed.add(path, path.relative_to(folder).as_posix())
    return len(parts)
