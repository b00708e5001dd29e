"""The inbox: a folder or S3 prefix into which feeds put files.

A file is claimed by moving it to `_taking/`, so a feed that reuses the name cannot change what is being read.
From there the file goes to `_done/` or `_rejected/`. Files that a killed process had claimed are ingested
again, which is harmless. A local file is claimed only once nobody is writing it.

A file that may not be read or moved stays where it is. It is named, and tried again later.
"""

import gzip
import logging
import os
import re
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

from storage.formats.files import InputFile, is_non_data
from storage.objects import ObjectRefusedError, ObjectStore

log = logging.getLogger(__name__)
_TAKING, _DONE, _REJECTED = "_taking", "_done", "_rejected"
_DATE_FORMAT, _TIME_FORMAT = "%Y-%m-%d", "%H%M%S.%f"
QUIET_S = 5.0
"""How long a local file must go unchanged before it is claimed."""
_TRUNCATED_QUIET_S = 30.0
"""The same for a file that looks truncated. It is claimed in the end, as many complete CSV files lack a last
line feed."""
RETRY_REFUSED_S = 300.0
"""How long a file that may not be read or moved is left alone, so that a server names it once in a cycle."""
_REFUSED_CURE = (
    "It stays there, and will be tried again. Let Roadcast read and delete it and write to the inbox, "
    "restore it if it is archived, or remove it."
)


@dataclass(frozen=True)
class ClaimedFile:
    """A file that has been moved to `_taking/` to be ingested.

    `key` is `_taking/DATE/TIME/NAME`, where NAME is the path at which the feed put the file.
    """

    key: str

    @property
    def name(self) -> str:
        return self.key.split("/", 3)[3]

    def key_in(self, folder: str) -> str:
        """Return the key that the file will have in `_done` or `_rejected`."""
        return folder + self.key.removeprefix(_TAKING)


class Inbox:
    """Claims arriving files, and files each away as done or rejected."""

    def __init__(self, url: str) -> None:
        self._objects = ObjectStore(url.rstrip("/") or url, "inbox")
        self.url = self._objects.url
        self._retry_at: dict[str, float] = {}
        self._refusals: dict[str, str] = {}

    def create(self) -> None:
        """Make the folder of a local inbox. An S3 prefix needs no making."""
        if (folder := self._objects.local_path("")) is not None:
            folder.mkdir(parents=True, exist_ok=True)

    def claim(self) -> list[ClaimedFile]:
        """Claim every completely written file, and return the files oldest first.

        Files left claimed by a killed process are included. The caller holds the `inbox` lock.
        """
        self._retry_at = {key: at for key, at in self._retry_at.items() if at > time.monotonic()}
        taking = self._objects.list_objects(_TAKING)
        left = [ClaimedFile(key) for key in sorted(taking) if key.count("/") >= 3]
        claimed = [each for each in left if each.key not in self._retry_at]
        # Where nothing may be deleted, each try would leave one more copy.
        copied = {(each.name, taking[each.key].tag) for each in left}
        waiting = self._objects.list_objects("", skip=is_non_data, on_refused=self._note_refusal)
        for key in sorted(waiting, key=lambda key: (waiting[key].written_s, key)):
            path, name = self._objects.local_path(key), re.sub("/+", "/", key).lstrip("/")
            if key in self._retry_at or (path is None and (name, waiting[key].tag) in copied):
                continue
            # An S3 object appears only once it is whole.
            if path is None or has_settled(path, time.time()):
                new_key = f"{_TAKING}/{datetime.now(UTC):{_DATE_FORMAT}/{_TIME_FORMAT}}/{name}"
                with self._noting_refusal(key):
                    if self._objects.move(key, new_key):
                        claimed.append(ClaimedFile(new_key))
                self._objects.remove_empty_folders(str(PurePosixPath(new_key).parent))
        return claimed

    @contextmanager
    def open_claimed(self, claimed: list[ClaimedFile]) -> Iterator[dict[ClaimedFile, InputFile]]:
        """Yield the claimed files as local files, ready to read, without those whose download is refused.

        S3 objects are downloaded first, so that an outage is not mistaken for a damaged file.
        """
        with TemporaryDirectory(prefix="roadcast-inbox-") as scratch:
            files = {}
            for number, each in enumerate(claimed):
                with self._noting_refusal(each.key):
                    if (path := self._objects.local_path(each.key)) is None:
                        self._objects.download(each.key, path := Path(scratch, str(number)))
                    files[each] = InputFile(f"{self.url}/{each.name}", str(path))
            yield files

    def pop_refusals(self) -> dict[str, str]:
        """Return a message, by URL, for each file that could not be read or moved since the last call."""
        refusals, self._refusals = self._refusals, {}
        return refusals

    def accept(self, claimed: ClaimedFile) -> None:
        """Move a file to `_done/`."""
        with self._noting_refusal(claimed.key):
            self._move_to(claimed, _DONE)

    def reject(self, claimed: ClaimedFile, reason: str) -> None:
        """Move a file to `_rejected/`, and write `reason` in a text file beside it."""
        # The name is cut so that the suffix still fits.
        folder, name = claimed.key_in(_REJECTED).rsplit("/", 1)
        short = name.encode(errors="replace")[:230].decode(errors="ignore")
        with self._noting_refusal(claimed.key):
            self._objects.put({f"{folder}/{short}.reason.txt": f"{reason}\n".encode(errors="replace")})
            self._move_to(claimed, _REJECTED)

    def expire_done(self, keep_days: int) -> None:
        """Delete accepted files older than `keep_days`. Rejected files stay for someone to look at."""
        first_kept = f"{datetime.now(UTC) - timedelta(keep_days):{_DATE_FORMAT}}"
        for day in self._objects.list_folders(_DONE):
            if day < first_kept:
                try:
                    self._objects.remove(f"{_DONE}/{day}")
                except ObjectRefusedError as error:
                    log.warning("The old files in %s/%s are kept. %s", _DONE, day, error)

    @contextmanager
    def _noting_refusal(self, key: str) -> Iterator[None]:
        """Leave the block, but go on, if access to the file at `key` is refused."""
        try:
            yield
        except ObjectRefusedError as error:
            self._note_refusal(key, error)

    def _note_refusal(self, key: str, error: ObjectRefusedError) -> None:
        if key not in self._retry_at:
            self._retry_at[key] = time.monotonic() + RETRY_REFUSED_S
            url = f"{self.url}/{key}"
            self._refusals[url] = f"{url}: cannot be read or moved ({error.__cause__}). {_REFUSED_CURE}"

    def _move_to(self, claimed: ClaimedFile, folder: str) -> None:
        self._objects.move(claimed.key, claimed.key_in(folder))
        self._objects.remove_empty_folders(str(PurePosixPath(claimed.key).parent))


def has_settled(path: Path, now_s: float) -> bool:
    """Return whether a local file seems to be completely written."""
    try:
        status = path.stat()
        # A copying program can backdate a file's mtime, but not its ctime.
        quiet_s = now_s - (status.st_ctime if os.name == "posix" else status.st_mtime)
        if quiet_s < QUIET_S:
            return False
        with path.open("rb") as file:
            return not _is_open_for_writing(file) and (quiet_s >= _TRUNCATED_QUIET_S or _looks_complete(file))
    except FileNotFoundError:
        return False
    except PermissionError:  # claim it, so that the reader reports the cause
        return True


def _is_open_for_writing(file: IO[bytes]) -> bool:
    """Return whether any process has the file open for writing.

    Linux refuses a read lease on such a file. Only the file's owner and root may ask for a lease, so other
    users, and other systems, get False.
    """
    if sys.platform != "linux":
        return False
    import fcntl

    try:
        # A writer that opens the file during the lease sends us a signal. SIGURG is ignored by default.
        fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)
        fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_UNLCK)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def _looks_complete(file: IO[bytes]) -> bool:
    """Return whether the file ends as a complete zip, gzip, Parquet or text file would."""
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
