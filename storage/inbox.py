"""A folder or S3 prefix into which feeds put files.

A file is claimed by moving it to `_taking/`, so a writer that uses its name again cannot change
what is being read. From there it goes to `_done/` or `_rejected/`. What a killed process had
claimed is taken again, which is harmless.
"""

import gzip
import os
import signal
import sys
import time
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import IO

from storage.formats.files import InputFile, is_aside
from storage.objects import Objects

_TAKING, _DONE, _REJECTED = "_taking", "_done", "_rejected"
_DAY, _MOMENT = "%Y-%m-%d", "%H%M%S.%f"


@dataclass(frozen=True)
class Claimed:
    """`key` is `_taking/DATE/MOMENT/NAME`, and NAME is where the file was put."""

    key: str

    @property
    def name(self) -> str:
        return self.key.split("/", 3)[3]

    def key_in(self, folder: str) -> str:
        return folder + self.key.removeprefix(_TAKING)


class Inbox:
    def __init__(self, url: str) -> None:
        self._objects = Objects(url.rstrip("/") or url, "inbox")
        self.url = self._objects.url

    def create(self) -> None:
        if (folder := self._objects.local_path("")) is not None:
            folder.mkdir(parents=True, exist_ok=True)

    def claim(self) -> list[Claimed]:
        """All that is completely written, oldest first. The caller holds the `inbox` lock."""
        claimed = [Claimed(key) for key in sorted(self._objects.listing(_TAKING)) if key.count("/") >= 3]
        waiting = self._objects.listing("", skip=is_aside)
        for name in sorted(waiting, key=lambda name: (waiting[name].written_s, name)):
            path = self._objects.local_path(name)
            # An S3 object appears only once it is whole.
            if path is None or has_settled(path, time.time()):
                key = f"{_TAKING}/{datetime.now(UTC):{_DAY}/{_MOMENT}}/{name}"
                if self._objects.move(name, key):
                    claimed.append(Claimed(key))
        return claimed

    @contextmanager
    def opened(self, claimed: list[Claimed]) -> Iterator[list[InputFile]]:
        """Objects are fetched first, so that an outage is not taken for a damaged file."""
        with TemporaryDirectory(prefix="roadcast-inbox-") as scratch:
            files = []
            for number, each in enumerate(claimed):
                if (path := self._objects.local_path(each.key)) is None:
                    self._objects.download(each.key, path := Path(scratch, str(number)))
                files.append(InputFile(f"{self.url}/{each.name}", str(path)))
            yield files

    def accept(self, claimed: Claimed) -> None:
        self._put_away(claimed, _DONE)

    def reject(self, claimed: Claimed, reason: str) -> None:
        # The name is cut so that the suffix still fits.
        folder, name = claimed.key_in(_REJECTED).rsplit("/", 1)
        short = name.encode(errors="replace")[:230].decode(errors="ignore")
        self._objects.put({f"{folder}/{short}.reason.txt": f"{reason}\n".encode(errors="replace")})
        self._put_away(claimed, _REJECTED)

    def forget_done(self, keep_days: int) -> None:
        """Rejected files stay until someone has looked at them."""
        first_kept = f"{datetime.now(UTC) - timedelta(keep_days):{_DAY}}"
        for day in self._objects.folders(_DONE):
            if day < first_kept:
                self._objects.remove(f"{_DONE}/{day}")

    def _put_away(self, claimed: Claimed, folder: str) -> None:
        self._objects.move(claimed.key, claimed.key_in(folder))
        self._objects.remove_empty_folders(str(PurePosixPath(claimed.key).parent))


# MERGED: Telling whether anyone is still writing a local file.


QUIET_S = 5.0
PATIENCE_S = 30.0
"""For a file that looks cut short. Many a whole CSV file lacks its last line feed."""


def has_settled(path: Path, now_s: float) -> bool:
    try:
        status = path.stat()
        # A copy may be given an old time of modification, but not an old time of change.
        quiet_s = now_s - (status.st_ctime if os.name == "posix" else status.st_mtime)
        if quiet_s < QUIET_S:
            return False
        with path.open("rb") as file:
            return not _is_open_for_writing(file) and (quiet_s >= PATIENCE_S or _looks_whole(file))
    except FileNotFoundError:
        return False
    except PermissionError:  # reading it will name the cause
        return True


def _is_open_for_writing(file: IO[bytes]) -> bool:
    """Linux refuses a lease on such a file. It can tell only the file's owner and root."""
    if sys.platform != "linux":
        return False
    import fcntl

    try:
        # A writer that comes meanwhile is announced by a signal; this one is ignored by default.
        fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)
        fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_UNLCK)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def _looks_whole(file: IO[bytes]) -> bool:
    start = file.read(4)
    if start.startswith(b"PK"):
        return zipfile.is_zipfile(file)
    if start.startswith(b"\x1f\x8b"):
        file.seek(0)
        try:
            gzip.GzipFile(fileobj=file).seek(0, os.SEEK_END)
        except (EOFError, OSError, zlib.error):
            return False
        return True
    file.seek(max(file.seek(0, os.SEEK_END) - 4, 0))
    end = file.read().rstrip(b"\0")
    return end == b"PAR1" if start == b"PAR1" else end.endswith((b"\n", b"\r", b">", b"}"))
