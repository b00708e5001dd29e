"""Telling whether anyone is still writing a local file."""

import gzip
import os
import signal
import sys
import zipfile
import zlib
from pathlib import Path
from typing import IO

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
