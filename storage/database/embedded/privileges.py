"""Running PostgreSQL when Roadcast runs as root, without loosening permissions or creating an account.

PostgreSQL refuses to run as root. The server therefore runs as `nobody`, but keeps root's access to files.
The server's files stay below folders that only root can enter, and other processes of `nobody` cannot trace
the server, because it has more rights than they do.
"""

import ctypes
import os
import pwd
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from sections.errors import RoadcastError
from storage.database.embedded.binaries import binary

_CAP_DAC_OVERRIDE = 1
_CAPABILITY_VERSION_3 = 0x20080522
_CLONE_NEWUSER = 0x10000000
_PR_SET_SECUREBITS = 28
_PR_SET_NO_NEW_PRIVS = 38
_PR_CAP_AMBIENT = 47
_PR_CAP_AMBIENT_RAISE = 2
_SECBIT_NO_SETUID_FIXUP = 4


@dataclass(frozen=True)
class Identity:
    """Who owns the server's files, and what a new process does to become that user."""

    uid: int
    assume: Callable[[], None] | None = None

    def take_ownership(self, data: Path) -> None:
        """Give a data folder, which may be a copy, the owner and mode that PostgreSQL insists on."""
        if data.stat().st_uid != self.uid:
            # The top comes last, so that an interrupted change is taken up again.
            for path in [*data.rglob("*"), data]:
                os.lchown(path, self.uid, -1)
        data.chmod(0o700)


def server_identity() -> Identity:
    """Return the identity to run the server as: the current user, or for root the first that works."""
    if os.geteuid() != 0:
        return Identity(os.geteuid())
    if sys.platform == "linux":
        # Containers usually forbid user namespaces, and sandboxes ambient capabilities.
        for identity in (Identity(_nobody().pw_uid, _keep_file_access), Identity(0, _enter_user_namespace)):
            with suppress(OSError, subprocess.SubprocessError):
                version = (binary("postgres"), "--version")
                subprocess.run(version, preexec_fn=identity.assume, capture_output=True, check=True)
                return identity
    raise RoadcastError(
        "PostgreSQL refuses to run as root, and this system offers no safe way to run it as another user. "
        "Run Roadcast as an ordinary user, or set ROADCAST_DATABASE_URL."
    )


def _nobody() -> pwd.struct_passwd:
    # A spare number will not do: initdb looks its user up.
    return pwd.getpwnam("nobody")


def _keep_file_access() -> None:
    """Become `nobody`, keeping only the capability to bypass file permissions."""
    nobody = _nobody()
    # Without this bit setuid() drops the capability, and access() ignores it.
    _prctl(_PR_SET_SECUREBITS, _SECBIT_NO_SETUID_FIXUP)
    os.setgroups([])
    os.setgid(nobody.pw_gid)
    os.setuid(nobody.pw_uid)
    header = (ctypes.c_uint32 * 2)(_CAPABILITY_VERSION_3, 0)
    effective_permitted_inheritable = (ctypes.c_uint32 * 6)(*[1 << _CAP_DAC_OVERRIDE] * 3)
    _libc("capset", header, effective_permitted_inheritable)
    _prctl(_PR_CAP_AMBIENT, _PR_CAP_AMBIENT_RAISE, _CAP_DAC_OVERRIDE)
    _prctl(_PR_SET_NO_NEW_PRIVS, 1)


def _enter_user_namespace() -> None:
    """Enter a user namespace in which root appears as `nobody`."""
    nobody, group = _nobody(), os.getegid()
    _libc("unshare", _CLONE_NEWUSER)
    Path("/proc/self/uid_map").write_text(f"{nobody.pw_uid} 0 1")
    Path("/proc/self/setgroups").write_text("deny")
    Path("/proc/self/gid_map").write_text(f"{nobody.pw_gid} {group} 1")


def _prctl(option: int, first: int, second: int = 0) -> None:
    _libc("prctl", option, *map(ctypes.c_ulong, (first, second, 0, 0)))


def _libc(function: str, *arguments: object) -> None:
    if getattr(ctypes.CDLL(None, use_errno=True), function)(*arguments) != 0:
        raise OSError(ctypes.get_errno(), f"{function} failed")
