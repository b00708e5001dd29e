"""Finding the files that a user points at, on disk or on S3."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import IO, cast

from sections.errors import InputError

_ASIDE_PREFIXES = (
    ".",
    "_",
    "~$",
    "readme",
    "license",
    "licence",
    "changelog",
    "roadcast-data",
    "contents.txt",
)
_ASIDE_SUFFIXES = (
    *(".md", ".rst", ".pdf", ".doc", ".docx", ".html", ".png", ".jpg", ".py", ".ipynb", ".sh", ".log"),
    *(".toml", ".ini", "thumbs.db", ".md5", ".sha256", ".crc"),
    *(".tmp", ".part", ".partial", ".filepart", ".crdownload", ".bak", "~"),
)


@dataclass(frozen=True)
class InputFile:
    name: str
    """The path or s3:// URL, as the user would write it."""
    local_copy: str | None = None
    """Where to read it, if not there."""

    @property
    def stem(self) -> str:
        """The last part of the name, in lower case and without any suffix."""
        return PurePath(self.name).name.partition(".")[0].lower()

    def open(self) -> IO[bytes]:
        if self.local_copy or not self.name.startswith("s3://"):
            return Path(self.local_copy or self.name).open("rb")
        from storage.filesystem import open_filesystem

        filesystem, path = open_filesystem(self.name)
        return cast(IO[bytes], filesystem.open(path, "rb"))


def find_files(paths: Sequence[str]) -> list[InputFile]:
    """Each path is a file, a folder or an s3:// prefix, taken literally. A folder's files come sorted."""
    return [InputFile(name) for path in paths for name in _names_under(path)]


def _names_under(path: str) -> list[str]:
    try:
        names = _on_s3(path) if path.startswith("s3://") else _on_disk(path)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file or folder. Check the path.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error}). Check the path and its permissions.") from error
    if not names:
        raise InputError(f"{path}: the folder holds no data files. Put CSV, Parquet or xlsx files in it.")
    return sorted(names)


def _on_disk(path: str) -> list[str]:
    top = Path(path).expanduser()
    if not path or not top.exists():
        raise FileNotFoundError(path)
    return list(_walk(top, frozenset())) if top.is_dir() else [str(top)]


def _walk(folder: Path, above: frozenset[Path]) -> Iterator[str]:
    if folder.resolve() in above:  # a link back to a parent
        return
    for entry in folder.iterdir():
        if is_aside(entry.name):
            continue
        if entry.is_dir():
            yield from _walk(entry, above | {folder.resolve()})
        elif entry.is_file():
            yield str(entry)


def _on_s3(url: str) -> list[str]:
    from storage.filesystem import open_filesystem

    filesystem, path = open_filesystem(url)
    if filesystem.info(path)["type"] == "file":
        return [url]
    keys = [key.removeprefix(path.rstrip("/") + "/") for key in filesystem.find(path)]
    return [f"{url.rstrip('/')}/{key}" for key in keys if not any(map(is_aside, key.split("/")))]


def is_aside(name: str) -> bool:
    """Lies among data without being data: hidden, documentation, or still being written."""
    name = name.lower()
    return not name or name.startswith(_ASIDE_PREFIXES) or name.endswith(_ASIDE_SUFFIXES)
