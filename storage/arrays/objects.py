"""The store's files or S3 objects, each written whole or not at all."""

import os
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path

from sections.errors import RoadcastError
from storage.filesystem import open_filesystem

_SYNCS_AT_ONCE = 4


class Objects:
    """Keys are paths below the store's URL."""

    def __init__(self, url: str) -> None:
        self.url = url
        self._filesystem, self._root = open_filesystem(url)
        self._is_local = "file" in self._filesystem.protocol

    def get(self, keys: Sequence[str]) -> list[bytes | None]:
        """None for an object that does not exist."""
        paths = [f"{self._root}/{key}" for key in keys]
        with self._explained("read"):
            if self._is_local:
                return [_read_file(path) for path in paths]
            found = (
                self._filesystem.cat_ranges(paths, None, None, on_error="return", batch_size=32)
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
                self._filesystem.pipe(by_path, batch_size=32)

    def exists(self, key: str) -> bool:
        with self._explained("read"):
            return bool(self._filesystem.exists(f"{self._root}/{key}"))

    def remove(self, key: str) -> None:
        """An object, or all below a prefix."""
        with self._explained("delete from"), suppress(FileNotFoundError):
            self._filesystem.rm(f"{self._root}/{key}", recursive=True)

    @contextmanager
    def _explained(self, verb: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # botocore's errors share no base with the file system's
            raise RoadcastError(f"Cannot {verb} the store at {self.url}: {error}") from error


objects_at = lru_cache(maxsize=8)(Objects)


def _read_file(path: str) -> bytes | None:
    try:
        return Path(path).read_bytes()
    except FileNotFoundError:
        return None


def _write_files(files: Mapping[str, bytes]) -> None:
    paths = [Path(name) for name in files]
    changed_folders = {folder for path in paths for folder in {path.parent} | _make_folder(path.parent)}
    # Syncs that wait together share one commit of the file system's journal.
    with ThreadPoolExecutor(_SYNCS_AT_ONCE) as threads:
        list(threads.map(_write_file, paths, files.values()))
        list(threads.map(_sync_folder, changed_folders if os.name == "posix" else ()))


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


def _sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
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
