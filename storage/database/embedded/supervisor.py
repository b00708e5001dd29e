"""The background process that creates the database, runs the server and stops it once it has no user.

    python -m storage.database.embedded.supervisor FOLDER SERVER_LOCK_DESCRIPTOR

It outlives the command that started it, so a killed user leaves no server behind. Its standard
error is the server's log.
"""

import fcntl
import os
import shutil
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from sections.errors import RoadcastError
from storage.database.embedded.binaries import binary
from storage.database.embedded.folder import DATA, LOG, PORT, PREVIOUS_LOG, USERS_LOCK, socket_folder
from storage.database.embedded.privileges import Identity, server_identity

SUPERUSER = "roadcast"
ANALYST = "roadcast_analyst"

_NEW_DATA = "data.new"
_ACCESS_RULES = f"local postgres {ANALYST} scram-sha-256\nlocal all {ANALYST} reject\nlocal all all trust\n"
"""Only the owner can reach the socket, except through the gateway, which admits nobody but the analysts."""
_LOG_LIMIT_BYTES = 1 << 20
_SETTINGS = {
    "listen_addresses": "",
    "port": PORT,
    "jit": "off",
    "shared_buffers": "128MB",
    "work_mem": "32MB",
    "maintenance_work_mem": "128MB",
    "random_page_cost": 1.1,
    # A query on a view locks every day's partition and its indexes.
    "max_locks_per_transaction": 512,
    # /dev/shm is small in containers, and what is put there outlives a killed server.
    "dynamic_shared_memory_type": "mmap",
    "log_checkpoints": "off",
}


@dataclass(frozen=True)
class _Launcher:
    """Starts PostgreSQL's programs, each holding the server lock for as long as it lives."""

    identity: Identity
    server_lock: int

    def start(self, name: str, *arguments: str | Path) -> subprocess.Popen[bytes]:
        return subprocess.Popen(
            [binary(name), *arguments],
            env={"PATH": os.defpath, "LC_ALL": "C", "TZ": "UTC"},
            cwd="/",
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            pass_fds=[self.server_lock],
            preexec_fn=self.identity.assume,
        )


def _supervise(folder: Path, server_lock: int) -> None:
    """Create the database if there is none, then run the server until it exits."""
    os.chdir(folder)
    users_lock = os.open(USERS_LOCK, os.O_RDWR)
    launcher = _Launcher(server_identity(), server_lock)
    with socket_folder(server_lock) as sockets:
        # PostgreSQL limits the length of its folder's path and the characters in it.
        alias = sockets / "postgres"
        alias.symlink_to(folder)
        if not Path(DATA).exists():
            _create_database(launcher, alias)
        launcher.identity.take_ownership(Path(DATA))
        (sockets / "pg_hba.conf").write_text(_ACCESS_RULES, encoding="ascii")
        chosen = _SETTINGS | {"hba_file": sockets / "pg_hba.conf"}
        settings = [f"--{name}={value}" for name, value in chosen.items()]
        server = launcher.start("postgres", "-D", alias / DATA, "-k", f'"{sockets}"', *settings)
        threading.Thread(target=_stop_when_unused, args=(server, users_lock), daemon=True).start()
        _log_until_exit(server)


def _create_database(launcher: _Launcher, folder: Path) -> None:
    """Run initdb in a scratch folder and rename that, so that the data folder is whole or absent."""
    new = folder / _NEW_DATA
    shutil.rmtree(new, ignore_errors=True)
    options = ["--encoding=UTF8", "--locale=C", "--auth-local=trust", "--auth-host=reject"]
    if _log_until_exit(launcher.start("initdb", "-D", new, "-U", SUPERUSER, *options)) != 0:
        raise RoadcastError("initdb could not create the database.")
    new.rename(folder / DATA)
    descriptor = os.open(folder, os.O_RDONLY)
    os.fsync(descriptor)
    os.close(descriptor)


def _stop_when_unused(server: subprocess.Popen[bytes], users_lock: int) -> None:
    # The lock is kept to the end, so that a newcomer waits and then starts afresh.
    fcntl.flock(users_lock, fcntl.LOCK_EX)
    server.send_signal(signal.SIGINT)


def _log_until_exit(process: subprocess.Popen[bytes]) -> int:
    assert process.stderr
    while output := os.read(process.stderr.fileno(), 1 << 16):
        # A full disk must not kill the supervisor while the server runs.
        with suppress(OSError):
            _append_to_log(output)
    return process.wait()


def _append_to_log(output: bytes) -> None:
    log = sys.stderr.fileno()
    if os.fstat(log).st_size > _LOG_LIMIT_BYTES:
        shutil.copyfile(LOG, PREVIOUS_LOG)
        os.ftruncate(log, 0)
    os.write(log, output)


def _main() -> None:
    # Detach, so that the starting command neither waits for this process nor kills it with its own children.
    if os.fork():
        os._exit(0)
    os.umask(0o077)
    # A shell's background job ignores SIGINT, and the server would inherit that while it starts.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        _supervise(Path(sys.argv[1]), int(sys.argv[2]))
    except (RoadcastError, OSError) as error:
        sys.exit(str(error))


if __name__ == "__main__":
    _main()
