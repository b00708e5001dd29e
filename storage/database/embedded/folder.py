"""The server's files, and the three locks through which its users cooperate.

gate.lock    held alone while joining or leaving
users.lock   shared by all users; whoever gets it alone knows that nobody else is left
server.lock  inherited by all the server's processes, and so free exactly when none lives

The kernel drops a dead process's locks, so neither a kill, a reboot nor a copy leaves a stale one.
"""

import fcntl
import os
import shutil
import socket
import stat
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from io import FileIO
from pathlib import Path
from weakref import WeakSet

from sections.errors import InputError

DATA = "data"
LOG = "server.log"
PREVIOUS_LOG = "server.log.1"
PID_FILE = f"{DATA}/postmaster.pid"
GATE_LOCK = "gate.lock"
USERS_LOCK = "users.lock"
SERVER_LOCK = "server.lock"

_open_files: WeakSet[FileIO] = WeakSet()


@dataclass(frozen=True)
class Postmaster:
    """What the server says of itself in postmaster.pid."""

    pid: int
    sockets: Path
    ready: bool


class ServerFolder:
    """Held by descriptor, so that a user can still leave after the folder was moved."""

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        _make_private(self.path)
        self._descriptor = os.open(self.path, os.O_RDONLY | os.O_DIRECTORY)

    def close(self) -> None:
        os.close(self._descriptor)

    def open(self, name: str, mode: str = "a+") -> FileIO:
        """Open a file that no child process inherits, whether forked or spawned."""
        file = FileIO(
            name, mode, opener=lambda _, flags: os.open(name, flags, 0o600, dir_fd=self._descriptor)
        )
        _open_files.add(file)
        return file

    def postmaster(self) -> Postmaster | None:
        """None until the file is complete. It is only true while the server lock is held."""
        try:
            with self.open(PID_FILE, "r") as file:
                pid, _, _, _, sockets, _, _, status = os.fsdecode(file.readall()).splitlines()
            return Postmaster(int(pid), Path(sockets), ready=status.strip() == "ready")
        except (FileNotFoundError, ValueError):
            return None

    def made_by(self) -> str | None:
        """The major version of PostgreSQL that made the data folder; None while there is none."""
        try:
            return (self.path / DATA / "PG_VERSION").read_text(encoding="ascii", errors="replace").strip()
        except FileNotFoundError:
            return None

    def forget_last_run(self) -> None:
        # After a reboot or a copy, the recorded process may be alive and somebody else's.
        (self.path / PID_FILE).unlink(missing_ok=True)
        with suppress(FileNotFoundError):
            (self.path / LOG).replace(self.path / PREVIOUS_LOG)

    def log_tail(self) -> str:
        with self.open(LOG) as log:
            log.seek(0)
            return "\n".join(log.readall().decode(errors="replace").splitlines()[-12:])


def try_lock(file: FileIO) -> bool:
    """Take the lock alone, if that needs no waiting."""
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _make_private(path: Path) -> None:
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    owner = path.stat().st_uid
    if owner != os.geteuid():
        raise InputError(
            f"{path} belongs to another user (uid {owner}), and the embedded database is private. "
            "Run as that user, take the folder over with chown -R, or set ROADCAST_HOME to another folder."
        )
    path.chmod(0o700)


def _close_inherited_files() -> None:
    for file in list(_open_files):
        file.close()


os.register_at_fork(after_in_child=_close_inherited_files)


# MERGED: The folder of the server's socket. Its permissions are all that keeps other users out.
# MERGED:
# MERGED: It is not in the home folder, because a socket's path is limited to about 100 bytes.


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
