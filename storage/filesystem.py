"""Local folders and S3 prefixes behind one interface."""

from pathlib import Path
from typing import Any

from sections.errors import InputError

FileSystem = Any
"""An fsspec file system; the library has no type annotations."""


def open_filesystem(url: str) -> tuple[FileSystem, str]:
    """The file system that holds `url`, and the path within it."""
    import fsspec

    scheme, separator, path = url.partition("://")
    if not separator or scheme == "file":
        return fsspec.filesystem("file"), str(Path(path if separator else url).expanduser().absolute())
    if scheme != "s3":
        raise InputError(f'"{scheme}://" is not supported. Give a local path or s3://bucket/prefix.')
    # A cached listing would hide what other processes write.
    return fsspec.filesystem("s3", use_listings_cache=False), path.rstrip("/")
