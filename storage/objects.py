"""Files or S3 objects below one URL, each written whole or not at all."""

import errno
import logging
import os
import shutil
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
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
_CONFLICT_PAUSES_S = (0.05, 0.2, 0.5, 1.0, 2.0)
"""The pause before each retry of a conditional write that met another request for the same key."""
_REFUSING_STATUSES = (400, 403, 405)
_NOT_THE_OBJECTS_FAULT = (
    "ExpiredToken",
    "InvalidAccessKeyId",
    "InvalidToken",
    "KMS.ThrottlingException",
    "RequestTimeTooSkewed",
    "RequestTimeout",
    "SignatureDoesNotMatch",
    "TokenRefreshRequired",
)
"""S3 error codes that have one of those statuses, but are about the credentials or the connection."""


class ObjectRefusedError(RoadcastError):
    """Access was refused for a reason that waiting will not cure, such as permissions or an archived object."""


@dataclass(frozen=True)
class ObjectInfo:
    """An object's entry in a listing. Two entries differ if the object was rewritten between them."""

    size: int
    written_s: float
    """Seconds since 1970."""
    tag: str
    """The ETag on S3, or the inode number in a folder."""


class ObjectStore:
    """Reads and writes the files or S3 objects below one URL.

    Keys are paths below the URL, and are never read as glob patterns. `role` names the place in errors.
    """

    def __init__(self, url: str, role: str = "store") -> None:
        self.url, self._role = url, role
        self._filesystem, self._root = open_filesystem(url)
        self._is_local = "file" in self._filesystem.protocol

    def local_path(self, key: str) -> Path | None:
        """Return the file path of `key`, or None on S3."""
        return Path(f"{self._root}/{key}") if self._is_local else None

    def is_within(self, other: "ObjectStore") -> bool:
        """Return whether this location is `other` or lies below it."""
        mine, theirs = (os.path.realpath(o._root) if o._is_local else f"s3:/{o._root}" for o in (self, other))
        return f"{mine}/".startswith(f"{theirs}/")

    def get(self, keys: Sequence[str]) -> list[bytes | None]:
        """Return the content of each key, or None for an object that does not exist."""
        paths = [f"{self._root}/{key}" for key in keys]
        with self._wrap_errors("read"):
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
        """Write each object atomically. All are durable once this returns."""
        by_path = {f"{self._root}/{key}": data for key, data in objects.items()}
        with self._wrap_errors("write"):
            if self._is_local:
                _write_files(by_path)
            elif by_path:
                self._filesystem.pipe(by_path, batch_size=S3_REQUESTS_AT_ONCE)

    def put_in_order(self, batches: Sequence[Mapping[str, bytes]]) -> None:
        """Write several batches of objects, each only once the batch before it is written."""
        for batch in batches:
            self.put(batch)

    def prepare_put(self, objects: Mapping[str, bytes]) -> Callable[[], None]:
        """Return a function that does a `put` later, unless another process has written meanwhile.

        On S3 the ETags are noted now, and the later write fails if an object no longer has its ETag. A writer
        checks that it still holds its database lock between the two calls. In a local folder the write is
        unconditional, since `lock_folder` gives the same safety.
        """
        if self._is_local:
            return partial(self.put, objects)
        paths = [f"{self._root}/{key}" for key in objects]
        with self._wrap_errors("read"), ThreadPoolExecutor(S3_REQUESTS_AT_ONCE) as threads:
            etags = list(threads.map(self._etag, paths))

        def put() -> None:
            with self._wrap_errors("write"), ThreadPoolExecutor(S3_REQUESTS_AT_ONCE) as threads:
                list(threads.map(self._put_if_unchanged, paths, objects.values(), etags))

        return put

    @contextmanager
    def lock_folder(self) -> Iterator[None]:
        """Hold an exclusive lock on a local store's folder. On S3, which has no locks, do nothing.

        This waits for a writer that has lost its database lock and does not know it yet.
        """
        with ExitStack() as stack:
            # Some network file systems cannot lock a folder.
            with suppress(OSError):
                if self._is_local:
                    folder = os.open(self._root, os.O_RDONLY)
                    stack.callback(os.close, folder)
                    _lock_descriptor(folder)
            yield

    def exists(self, key: str) -> bool:
        with self._wrap_errors("read"):
            return bool(self._filesystem.exists(f"{self._root}/{key}"))

    def list_objects(
        self,
        folder: str,
        skip: Callable[[str], bool] = lambda _: False,
        on_refused: Callable[[str, ObjectRefusedError], None] | None = None,
    ) -> dict[str, ObjectInfo]:
        """Return all objects below `folder`, by key. An S3 key keeps its doubled slashes.

        `skip` is given the bare name of each file and subfolder, and returns True to leave it out. A subfolder
        that may not be listed is an error, unless there is an `on_refused` to pass it to.
        """

        def below(prefix: str) -> dict[str, ObjectInfo]:
            files, folders = self._list_level(prefix)
            found = {prefix + name: info for name, info in files.items() if not skip(name)}
            # Between two slashes lies a folder without a name.
            for name in (name for name in folders if not name or not skip(name)):
                try:
                    found |= below(f"{prefix}{name}/")
                except ObjectRefusedError as error:
                    if on_refused is None:
                        raise
                    on_refused(f"{prefix}{name}/", error)
            return found

        return below(folder and f"{folder}/")

    def list_folders(self, folder: str) -> list[str]:
        """Return the names of the folders directly within `folder`."""
        return [name for name in self._list_level(folder and f"{folder}/")[1] if name]

    def move(self, key: str, new_key: str) -> bool:
        """Move an object. Return False if the object no longer exists."""
        old, new = f"{self._root}/{key}", f"{self._root}/{new_key}"
        with self._wrap_errors("write"), suppress(FileNotFoundError):
            if self._is_local:
                Path(new).parent.mkdir(parents=True, exist_ok=True)
                Path(old).replace(new)
            else:
                self._move_on_s3(old, new)
            return True
        return False

    def download(self, key: str, path: Path) -> None:
        with self._wrap_errors("read"):
            self._filesystem.get_file(f"{self._root}/{key}", str(path))

    def upload(self, path: Path, key: str) -> None:
        """Copy a local file to `key`. Use this for data that is too large to hold in memory."""
        with self._wrap_errors("write"):
            self._filesystem.put_file(str(path), f"{self._root}/{key}")
            if self._is_local:
                _sync(Path(f"{self._root}/{key}"))

    def remove(self, key: str) -> None:
        """Delete an object, or all objects below a prefix."""
        path = self.local_path(key)
        keys = [] if path else [*self.list_objects(key), key]
        with self._wrap_errors("delete from"), suppress(FileNotFoundError):
            if path:
                shutil.rmtree(path) if path.is_dir() else path.unlink()
            for each in keys:
                self._filesystem.rm_file(f"{self._root}/{each}")

    def remove_empty_folders(self, folder: str) -> None:
        """Remove `folder` and its parents while they are empty, but never a top-level folder.

        On S3, which has no folders, this does nothing.
        """
        with suppress(OSError):
            while self._is_local and "/" in folder:
                Path(self._root, folder).rmdir()
                folder = folder.rpartition("/")[0]

    def _move_on_s3(self, old: str, new: str) -> None:
        """Copy an object and delete the original. If the original may not be deleted, take the copy back."""
        self._filesystem.cp_file(old, new)
        try:
            self._filesystem.rm_file(old)
        except OSError as error:
            # After any other failure the original may be gone, so the copy must stay.
            with suppress(OSError):
                if _is_refusal(error) and self._etag(old) is not None:
                    self._filesystem.rm_file(new)
            raise

    def _etag(self, path: str) -> str | None:
        bucket, _, key = path.partition("/")
        try:
            return str(self._filesystem.call_s3("head_object", Bucket=bucket, Key=key)["ETag"])
        except FileNotFoundError:
            return None

    def _put_if_unchanged(self, path: str, data: bytes, tag: str | None) -> None:
        """Write to S3 only if the object still has the ETag `tag`, or is still absent if `tag` is None."""
        try:
            self._put_retrying_conflicts(path, data, {"IfMatch": tag} if tag else {"IfNoneMatch": "*"})
        except OSError as error:
            if error.errno not in _CONDITION_REFUSED and not isinstance(error, FileExistsError):
                raise
            if self._etag(path) == tag:  # a server that has no conditional writes
                self._filesystem.pipe_file(path, data)
            elif self._filesystem.cat_file(path) != data:  # equal data means our own earlier try succeeded
                raise RoadcastError(f"another process has written {path} meanwhile") from error

    def _put_retrying_conflicts(self, path: str, data: bytes, condition: Mapping[str, str]) -> None:
        """Make a conditional write, and repeat it after a 409, which neither botocore nor s3fs does.

        The condition stays the same, so a retry is refused if the conflicting request changed the object.
        """
        for pause_s in (*_CONFLICT_PAUSES_S, None):
            try:
                self._filesystem.pipe_file(path, data, **condition)
            except OSError as error:
                if pause_s is None or _s3_answer(error)[1] != "ConditionalRequestConflict":
                    raise
                time.sleep(pause_s)
            else:
                return

    def _list_level(self, prefix: str) -> tuple[dict[str, ObjectInfo], list[str]]:
        """Return the files and the subfolders directly below `prefix`, which is empty or ends in a slash."""
        path = f"{self._root}/{prefix}"
        with self._wrap_errors("read"), suppress(FileNotFoundError):
            return self._list_local_level(path.rstrip("/")) if self._is_local else self._list_s3_level(path)
        return {}, []

    def _list_local_level(self, path: str) -> tuple[dict[str, ObjectInfo], list[str]]:
        listed = self._filesystem.ls(path, detail=True)
        entries = {entry["name"].rpartition("/")[2]: entry for entry in listed if entry["name"] != path}
        files = {
            name: ObjectInfo(entry["size"], entry["mtime"], str(entry.get("ino")))
            for name, entry in entries.items()
            if entry["type"] == "file"
        }
        return files, [name for name, entry in entries.items() if entry["type"] == "directory"]

    def _list_s3_level(self, path: str) -> tuple[dict[str, ObjectInfo], list[str]]:
        """List with S3's own call, because s3fs strips the slashes that tell `a//` from `a/`."""
        bucket, _, prefix = path.partition("/")
        request = {"Bucket": bucket, "Prefix": prefix, "Delimiter": "/"}
        files, folders = {}, []
        while True:
            page = self._filesystem.call_s3("list_objects_v2", **request)
            folders += [entry["Prefix"][len(prefix) : -1] for entry in page.get("CommonPrefixes", ())]
            for entry in page.get("Contents", ()):
                if not entry["Key"].endswith("/"):  # such a key only marks a folder
                    info = ObjectInfo(
                        entry["Size"], entry["LastModified"].timestamp(), str(entry.get("ETag"))
                    )
                    files[entry["Key"][len(prefix) :]] = info
            if not page.get("IsTruncated"):
                return files, folders
            request["ContinuationToken"] = page["NextContinuationToken"]

    @contextmanager
    def _wrap_errors(self, verb: str) -> Iterator[None]:
        """Turn any failure into a RoadcastError that names the place and the action."""
        try:
            yield
        except Exception as error:  # botocore's errors share no base with the file system's
            kind = ObjectRefusedError if _is_refusal(error) else RoadcastError
            raise kind(f"Cannot {verb} the {self._role} at {self.url}: {error}") from error


cached_object_store = lru_cache(maxsize=8)(ObjectStore)


class FencedObjectStore(ObjectStore):
    """A store for a writer that holds a database lock. A write made after losing the lock undoes no other's.

    `transaction` opens a database transaction, and raises if the lock has been lost.
    """

    def __init__(self, url: str, transaction: Callable[[], AbstractContextManager[Any]]) -> None:
        super().__init__(url)
        self._transaction = transaction

    def put(self, objects: Mapping[str, bytes]) -> None:
        self.put_in_order([objects])

    def put_in_order(self, batches: Sequence[Mapping[str, bytes]]) -> None:
        """Note the objects' ETags, prove that the lock is still held, and then write on that condition."""
        puts = [cached_object_store(self.url).prepare_put(batch) for batch in batches]
        with self._transaction():
            pass
        for put in puts:
            put()


def _s3_answer(error: Exception) -> tuple[int | None, str | None]:
    """Return the HTTP status and the S3 error code behind an error of s3fs, if a server answered."""
    response = getattr(error.__cause__, "response", None) or {}
    return response.get("ResponseMetadata", {}).get("HTTPStatusCode"), response.get("Error", {}).get("Code")


def _is_refusal(error: Exception) -> bool:
    status, code = _s3_answer(error)
    if status is not None:
        return status in _REFUSING_STATUSES and code not in _NOT_THE_OBJECTS_FAULT
    return isinstance(error, PermissionError) or getattr(error, "errno", None) == errno.ENAMETOOLONG


def _lock_descriptor(descriptor: int) -> None:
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
    """Write files atomically, then sync the folders whose entries changed."""
    paths = [Path(name) for name in files]
    changed_folders = {folder for path in paths for folder in {path.parent} | _make_folder(path.parent)}
    # Syncs that wait together share one commit of the file system's journal.
    with ThreadPoolExecutor(_SYNCS_AT_ONCE) as threads:
        list(threads.map(_write_file, paths, files.values()))
        list(threads.map(_sync, changed_folders if os.name == "posix" else ()))


def _write_file(path: Path, data: bytes) -> None:
    # Writers hold a lock, so a fixed name is safe, and it overwrites any draft that a killed writer left.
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
    """Make a folder and its parents. Return the folders that gained an entry, which need syncing."""
    if folder.is_dir():
        return set()
    changed = {folder.parent} | _make_folder(folder.parent)
    folder.mkdir(exist_ok=True)
    return changed
