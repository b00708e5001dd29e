"""Finding the files that a user points at, on disk or on S3."""

import time
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import IO, cast

from sections.errors import InputError
from storage.formats import limits

_NON_DATA_PREFIXES = (
    ".",
    "_",
    "~$",
    "readme",
    "license",
    "licence",
    "changelog",
    "roadcast-data",
    "contents.txt",
    # The dispatchers' notes in free text, which PeMS packs with the CHP's incidents.
    "all_text_chp_incident_det",
    "all_text_chp_incidents_det",
)
_NON_DATA_SUFFIXES = (
    *(".md", ".rst", ".pdf", ".doc", ".docx", ".html", ".png", ".jpg", ".py", ".ipynb", ".sh", ".log"),
    *(".toml", ".ini", "thumbs.db", ".md5", ".sha256", ".crc"),
    *(".tmp", ".part", ".partial", ".filepart", ".crdownload", ".bak", "~"),
)


@dataclass(frozen=True)
class InputFile:
    """A file to read: on disk, on S3, or a member of a zip archive."""

    name: str
    """The path or s3:// URL, as the user would write it."""
    local_copy: str | None = None
    """The path to read instead of `name`, if the file (or its archive) has been copied or moved there."""
    member: str | None = None
    """The file's path within a zip archive. `name` is then the archive's name, a slash, and this path."""

    @property
    def stem(self) -> str:
        """The last part of the name, in lower case and without any suffix."""
        return PurePath(self.name).name.partition(".")[0].lower()

    @property
    def outer(self) -> "InputFile":
        """The archive that holds the file, or the file itself if it is in no archive."""
        return InputFile(self.name.removesuffix(f"/{self.member}"), self.local_copy) if self.member else self

    def open(self) -> IO[bytes]:
        """Open the file's bytes.

        Readers go through `containers.streams`, which shares handles and explains damage.
        """
        if self.member is not None:
            archive = self.local_copy or self.outer.name
            with zipfile.ZipFile(self.outer.open() if archive.startswith("s3://") else archive) as opened:
                return opened.open(self.member)  # which keeps the archive's file until it is closed itself
        if self.local_copy or not self.name.startswith("s3://"):
            return Path(self.local_copy or self.name).open("rb")
        from storage.filesystem import open_filesystem

        filesystem, path = open_filesystem(self.name)
        return cast(IO[bytes], filesystem.open(path, "rb"))


def find_files(paths: Sequence[str]) -> list[InputFile]:
    """List the data files under some paths.

    Each path is a file, a folder or an s3:// prefix, taken literally. A folder's files come sorted. A zip
    archive of several files counts as a folder.
    """
    return [
        file
        for path in paths
        for file in _within_archive(path)
        or (each for name in _list_files(path) for each in expand_archive(InputFile(name)))
    ]


def expand_archive(file: InputFile) -> list[InputFile]:
    """Return the members of a zip archive that has several, or else just the file."""
    members = _zip_members(file)
    return members if len(members) > 1 else [file]


def files_near(file: InputFile, is_named: Callable[[str], bool], few: int = 0) -> Iterator[list[InputFile]]:
    """Yield the files that might be this file's table of sites, nearest place first.

    The places are the file's own folder, and then the folder above or the rest of its archive. A candidate's
    name must pass `is_named`, unless its folder is the file's own, is not on S3, and holds at most `few`
    files.
    """

    def fitting(files: list[InputFile], max_files: int) -> list[InputFile]:
        return [each for each in files if len(files) <= max_files or is_named(PurePath(each.name).name)]

    folder = PurePath(file.name).parent
    with suppress(OSError, InputError):
        if file.member is not None:
            members = _zip_members(file.outer)
            yield fitting([each for each in members if PurePath(each.name).parent == folder], few)
            yield fitting(members, 0)
        elif file.name.startswith("s3://"):
            yield fitting(find_files([file.name.rpartition("/")[0]]), 0)
        else:
            for place, max_files in ((Path(folder), few), (Path(folder).absolute().parent, 0)):
                files = [
                    InputFile(str(path)) for path in sorted(place.iterdir()) if not is_non_data(path.name)
                ]
                yield [each for each in fitting(files, max_files) if Path(each.name).is_file()]


def file_edition(file: InputFile, remote_kept_s: float) -> tuple[float, ...]:
    """Return a key for caches that changes when a local file does, or every `remote_kept_s` for a remote one."""
    with suppress(OSError):
        status = Path(file.local_copy or file.outer.name).stat()
        return status.st_mtime_ns, status.st_size
    return (time.time() // remote_kept_s,)


def data_members(name: str, archive: zipfile.ZipFile) -> list[str]:
    """List an archive's data files, refusing an archive that is too large. A lone member always counts as data."""
    parts = archive.infolist()
    if len(parts) > limits.ARCHIVE_FILES:
        raise InputError(
            f"{name}: the archive holds more than {limits.ARCHIVE_FILES:,} files. Unpack it first."
        )
    # Members can share their bytes, so the sizes that they claim to be packed to do not count.
    limits.require_unpacked(name, archive.start_dir, sum(part.file_size for part in parts))
    files = sorted({part.filename for part in parts if not part.filename.endswith("/")})
    data = [file for file in files if not any(map(is_non_data, PurePath(file).parts))]
    return data or files[:1] * (len(files) == 1)


def _zip_members(file: InputFile) -> list[InputFile]:
    name = file.name
    if not name.lower().endswith(".zip"):
        return []
    try:
        with file.open() as stream, zipfile.ZipFile(stream) as archive:
            members = [] if "xl/workbook.xml" in archive.namelist() else data_members(name, archive)
    except (OSError, ValueError, RuntimeError, zipfile.BadZipFile, InputError):
        return []  # reading it will tell what is wrong, and stop no other file
    return [InputFile(f"{name}/{member}", file.local_copy, member) for member in members]


def _within_archive(path: str) -> list[InputFile]:
    """List the members that a path such as download.zip/readings.csv points at."""
    if (end := path.lower().find(".zip/") + 4) < 4:
        return []
    archive = path[:end] if path.startswith("s3://") else str(Path(path[:end]).expanduser())
    inner = PurePath(path[end + 1 :])
    return [
        file for file in _zip_members(InputFile(archive)) if PurePath(file.member or "").is_relative_to(inner)
    ]


def _list_files(path: str) -> list[str]:
    try:
        names = _list_on_s3(path) if path.startswith("s3://") else _list_on_disk(path)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file or folder. Check the path.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error}). Check the path and its permissions.") from error
    if not names:
        raise InputError(f"{path}: the folder holds no data files. Put CSV, Parquet or xlsx files in it.")
    return sorted(names)


def _list_on_disk(path: str) -> list[str]:
    top = Path(path).expanduser()
    if not path or not top.exists():
        raise FileNotFoundError(path)
    return list(_walk(top, frozenset())) if top.is_dir() else [str(top)]


def _walk(folder: Path, above: frozenset[Path]) -> Iterator[str]:
    if folder.resolve() in above:  # a link back to a parent
        return
    for entry in folder.iterdir():
        if is_non_data(entry.name):
            continue
        if entry.is_dir():
            yield from _walk(entry, above | {folder.resolve()})
        elif entry.is_file():
            yield str(entry)


def _list_on_s3(url: str) -> list[str]:
    from storage.filesystem import open_filesystem

    filesystem, path = open_filesystem(url)
    if filesystem.info(path)["type"] == "file":
        return [url]
    keys = [key.removeprefix(path.rstrip("/") + "/") for key in filesystem.find(path)]
    # A doubled slash gives an empty part, which is no reason to skip the key.
    wanted = (
        key
        for key in keys
        if not key.endswith("/") and not any(map(is_non_data, filter(None, key.split("/"))))
    )
    return [f"{url.rstrip('/')}/{key}" for key in wanted]


def is_non_data(name: str) -> bool:
    """Tell whether a name is that of a hidden file, of documentation, or of a file that is still being written."""
    name = name.lower()
    return not name or name.startswith(_NON_DATA_PREFIXES) or name.endswith(_NON_DATA_SUFFIXES)
