"""The folder of the server's socket. Its permissions are all that keeps other users out.

It is not in the home folder, because a socket's path is limited to about 100 bytes.
"""

import os
import shutil
import socket
import stat
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PORT = 5432


@contextmanager
def socket_folder(server_lock: int) -> Iterator[Path]:
    """An empty private folder for the server that holds the lock with this descriptor."""
    path = _usual_path(server_lock)
    if _is_private(path):
        shutil.rmtree(path)
    try:
        path.mkdir(mode=0o700)
    except FileExistsError:
        path = Path(tempfile.mkdtemp(prefix="roadcast-", dir=path.parent))
    try:
        yield path
    finally:
        shutil.rmtree(path, ignore_errors=True)


def is_listening(folder: Path) -> bool:
    if not _is_private(folder):
        return False
    with socket.socket(socket.AF_UNIX) as probe:
        return probe.connect_ex(str(folder / f".s.PGSQL.{PORT}")) == 0


def _usual_path(server_lock: int) -> Path:
    # Named after the inode: a copy gets its own, and a restarted server keeps the URL its users hold.
    lock = os.fstat(server_lock)
    parent = "/tmp" if os.access("/tmp", os.W_OK) else tempfile.gettempdir()
    return Path(parent, f"roadcast-{os.geteuid()}-{lock.st_dev:x}-{lock.st_ino:x}")


def _is_private(path: Path) -> bool:
    try:
        status = path.lstat()
    except OSError:
        return False
    return stat.S_ISDIR(status.st_mode) and status.st_uid == os.geteuid() and not status.st_mode & 0o077
