"""Files or S3 objects below one URL, each written whole or not at all."""

import errno
import logging
import os
import shutil
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

from sections.errors import RoadcastError
from storage.filesystem import S3_REQUESTS_AT_ONCE, open_filesystem

log = logging.getLogger(__name__)
_SYNCS_AT_ONCE = 4
_CONDITION_REFUSED = (errno.EINVAL, errno.ENOSYS)
"""What s3fs makes of 412 Precondition Failed and 501 Not Implemented."""


@dataclass(frozen=True)
class Listed:
    """Compares unequal once the object is written again."""

    size: int
    written_s: float
    tag: str


class Objects:
    """Keys are paths below the URL, and are never read as patterns."""

    def __init__(self, url: str, role: str = "store") -> None:
        self.url, self._role = url, role
        self._filesystem, self._root = open_filesystem(url)
        self._is_local = "file" in self._filesystem.protocol

    def local_path(self, key: str) -> Path | None:
        return Path(self._root, key) if self._is_local else None

    def is_within(self, other: "Objects") -> bool:
        mine, theirs = (os.path.realpath(o._root) if o._is_local else f"s3:/{o._root}" for o in (self, other))
        return f"{mine}/".startswith(f"{theirs}/")

    def get(self, keys: Sequence[str]) -> list[bytes | None]:
        """None for an object that does not exist."""
        paths = [f"{self._root}/{key}" for key in keys]
        with self._explained("read"):
            if self._is_local:
                return [_read_file(path) for path in paths]
            found = (
                self._filesystem.cat_ranges(
                    paths, None, None, on_error="return", batch_size=S3_REQUESTS_AT_ONCE
                )
                if paths
                else []
            )
            for answer in found:
                if isinstance(answer, Exception) and not isinstance(answer, FileNotFoundError):
                    raise answer
            return [None if isinstance(answer, Exception) else answer for answer in found]

    def put(self, objects: Mapping[str, bytes]) -> None:
        """Durable once it returns."""
        by_path = {f"{self._root}/{key}": data for key, data in objects.items()}
        with self._explained("write"):
            if self._is_local:
                _write_files(by_path)
            elif by_path:
                self._filesystem.pipe(by_path, batch_size=S3_REQUESTS_AT_ONCE)

    def replacing(self, objects: Mapping[str, bytes]) -> Callable[[], None]:
        """A `put` for later, which on S3 fails rather than undo what another has written since now.

        A writer makes sure of its lock between the two. In a folder, `alone` gives that safety.
        """
        if self._is_local:
            return partial(self.put, objects)
        paths = [f"{self._root}/{key}" for key in objects]
        with self._explained("read"), ThreadPoolExecutor(S3_REQUESTS_AT_ONCE) as threads:
            tags = list(threads.map(self._tag, paths))

        def put() -> None:
            with self._explained("write"), ThreadPoolExecutor(S3_REQUESTS_AT_ONCE) as threads:
                list(threads.map(self._put_if_unchanged, paths, objects.values(), tags))

        return put

    @contextmanager
    def alone(self) -> Iterator[None]:
        """Waits for a writer that has lost its database lock and does not know it yet. S3 has no such lock."""
        with ExitStack() as stack:
            # Some network file systems cannot lock a folder.
            with suppress(OSError):
                if self._is_local:
                    folder = os.open(self._root, os.O_RDONLY)
                    stack.callback(os.close, folder)
                    _lock(folder)
            yield

    def exists(self, key: str) -> bool:
        with self._explained("read"):
            return bool(self._filesystem.exists(f"{self._root}/{key}"))

    def listing(self, folder: str, skip: Callable[[str], bool] = lambda _: False) -> dict[str, Listed]:
        """All objects below a folder, by key. `skip` is asked of each file's and folder's own name."""
        found: dict[str, Listed] = {}
        for name, entry in self._entries(folder).items():
            key = f"{folder}/{name}".lstrip("/")
            if skip(name):
                continue
            if entry["type"] == "directory":
                found |= self.listing(key, skip)
            elif entry["type"] == "file":
                written_s = entry["mtime"] if self._is_local else entry["LastModified"].timestamp()
                found[key] = Listed(entry["size"], written_s, str(entry.get("ETag") or entry.get("ino")))
        return found

    def folders(self, folder: str) -> list[str]:
        return [name for name, entry in self._entries(folder).items() if entry["type"] == "directory"]

    def move(self, key: str, new_key: str) -> bool:
        """False if it has gone meanwhile."""
        old, new = f"{self._root}/{key}", f"{self._root}/{new_key}"
        with self._explained("write"), suppress(FileNotFoundError):
            if self._is_local:
                Path(new).parent.mkdir(parents=True, exist_ok=True)
                Path(old).replace(new)
            else:
                self._filesystem.cp_file(old, new)
                self._filesystem.rm_file(old)
            return True
        return False

    def download(self, key: str, path: Path) -> None:
        with self._explained("read"):
            self._filesystem.get_file(f"{self._root}/{key}", str(path))

    def upload(self, path: Path, key: str) -> None:
        """For what is too large to hold in memory."""
        with self._explained("write"):
            self._filesystem.put_file(str(path), f"{self._root}/{key}")
            if self._is_local:
                _sync(Path(self._root, key))

    def remove(self, key: str) -> None:
        """An object, or all below a prefix."""
        path = self.local_path(key)
        keys = [] if path else [*self.listing(key), key]
        with self._explained("delete from"), suppress(FileNotFoundError):
            if path:
                shutil.rmtree(path) if path.is_dir() else path.unlink()
            for each in keys:
                self._filesystem.rm_file(f"{self._root}/{each}")

    def remove_empty_folders(self, folder: str) -> None:
        """That one and those above it, short of the top ones. S3 has no folders."""
        with suppress(OSError):
            while self._is_local and "/" in folder:
                Path(self._root, folder).rmdir()
                folder = folder.rpartition("/")[0]

    def _tag(self, path: str) -> str | None:
        bucket, _, key = path.partition("/")
        try:
            return str(self._filesystem.call_s3("head_object", Bucket=bucket, Key=key)["ETag"])
        except FileNotFoundError:
            return None

    def _put_if_unchanged(self, path: str, data: bytes, tag: str | None) -> None:
        try:
            self._filesystem.pipe_file(path, data, **({"IfMatch": tag} if tag else {"IfNoneMatch": "*"}))
        except OSError as error:
            if error.errno not in _CONDITION_REFUSED and not isinstance(error, FileExistsError):
                raise
            if self._tag(path) == tag:  # a server that has no conditional writes
                self._filesystem.pipe_file(path, data)
            elif self._filesystem.cat_file(path) != data:  # else only the answer to a first try was lost
                raise RoadcastError(f"another process has written {path} meanwhile") from error

    def _entries(self, folder: str) -> dict[str, Any]:
        path = f"{self._root}/{folder}".rstrip("/")
        with self._explained("read"), suppress(FileNotFoundError):
            entries = {entry["name"].rstrip("/"): entry for entry in self._filesystem.ls(path, detail=True)}
            return {name.rpartition("/")[2]: entry for name, entry in entries.items() if name != path}
        return {}

    @contextmanager
    def _explained(self, verb: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # botocore's errors share no base with the file system's
            raise RoadcastError(f"Cannot {verb} the {self._role} at {self.url}: {error}") from error


objects_at = lru_cache(maxsize=8)(Objects)


def _lock(descriptor: int) -> None:
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            log.info("Waiting for another Roadcast process to stop writing to the store")
            fcntl.flock(descriptor, fcntl.LOCK_EX)


def _read_file(path: str) -> bytes | None:
    try:
        with open(path, "rb", buffering=0) as file:  # noqa: PTH123 - making a Path costs as much as the read
            return file.readall()
    except FileNotFoundError:
        return None


def _write_files(files: Mapping[str, bytes]) -> None:
    paths = [Path(name) for name in files]
    changed_folders = {folder for path in paths for folder in {path.parent} | _make_folder(path.parent)}
    # Syncs that wait together share one commit of the file system's journal.
    with ThreadPoolExecutor(_SYNCS_AT_ONCE) as threads:
        list(threads.map(_write_file, paths, files.values()))
        list(threads.map(_sync, changed_folders if os.name == "posix" else ()))


def _write_file(path: Path, data: bytes) -> None:
    # Writers hold a lock, so a fixed name is safe, and what a killed one left is overwritten.
    draft = path.with_name(f".{path.name}.draft")
    try:
        with draft.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
    except OSError:
        draft.unlink(missing_ok=True)
        raise
    draft.replace(path)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _make_folder(folder: Path) -> set[Path]:
    """Gives the folders that gained an entry."""
    if folder.is_dir():
        return set()
    changed = {folder.parent} | _make_folder(folder.parent)
    folder.mkdir(exist_ok=True)
    return changed
