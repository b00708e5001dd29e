"""The embedded server's files, its socket folder, and the three locks through which its users cooperate.

gate.lock    held exclusively while joining or leaving
users.lock   shared by all users; whoever gets it exclusively knows that nobody else is left
server.lock  inherited by all the server's processes, and so free exactly when none lives

The kernel drops a dead process's locks, so neither a kill, a reboot nor a copy leaves a stale one.

The socket's folder is outside the home folder, because a socket's path is limited to about 100 bytes. That
folder's permissions are all that keeps other users out.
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
PORT = 5432

_open_files: WeakSet[FileIO] = WeakSet()


@dataclass(frozen=True)
class Postmaster:
    """What the server says of itself in postmaster.pid."""

    pid: int
    sockets: Path
    ready: bool


class ServerFolder:
    """The server's private folder. It is held by descriptor, so a user can still leave after a move."""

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
        """Read postmaster.pid, or return None until that file is complete.

        The content can be trusted only while the server lock is held.
        """
        try:
            with self.open(PID_FILE, "r") as file:
                pid, _, _, _, sockets, _, _, status = os.fsdecode(file.readall()).splitlines()
            return Postmaster(int(pid), Path(sockets), ready=status.strip() == "ready")
        except (FileNotFoundError, ValueError):
            return None

    def data_version(self) -> str | None:
        """Return the major version of PostgreSQL that made the data folder, or None without one."""
        try:
            return (self.path / DATA / "PG_VERSION").read_text(encoding="ascii", errors="replace").strip()
        except FileNotFoundError:
            return None

    def clear_last_run(self) -> None:
        """Delete the last run's PID file, and rotate its log."""
        # After a reboot or a copy, the recorded process may be alive and somebody else's.
        (self.path / PID_FILE).unlink(missing_ok=True)
        with suppress(FileNotFoundError):
            (self.path / LOG).replace(self.path / PREVIOUS_LOG)

    def log_tail(self) -> str:
        with self.open(LOG) as log:
            log.seek(0)
            return "\n".join(log.readall().decode(errors="replace").splitlines()[-12:])


def try_lock(file: FileIO) -> bool:
    """Take the lock exclusively if that needs no waiting. Return whether it was taken."""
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


@contextmanager
def socket_folder(server_lock: int) -> Iterator[Path]:
    """Yield an empty private folder for the server's socket, and remove it afterwards.

    `server_lock` is the descriptor of that server's lock file.
    """
    path = _socket_folder_path(server_lock)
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
    """Return whether `folder` is private and a server accepts connections on the socket in it."""
    if not _is_private(folder):
        return False
    with socket.socket(socket.AF_UNIX) as probe:
        return probe.connect_ex(str(folder / f".s.PGSQL.{PORT}")) == 0


def _socket_folder_path(server_lock: int) -> Path:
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
