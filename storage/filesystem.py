"""Local folders and S3 prefixes behind one interface."""

from pathlib import Path
from typing import Any

from sections.errors import InputError

FileSystem = Any
"""An fsspec file system; the library has no type annotations."""
S3_REQUESTS_AT_ONCE = 32
_S3_LIMITS = {
    "connect_timeout": 5,
    "read_timeout": 10,
    "max_pool_connections": S3_REQUESTS_AT_ONCE,
    "retries": {"mode": "standard", "total_max_attempts": 3},
}
_S3_ROUNDS = 2
"""How often s3fs repeats botocore's attempts. For a read it repeats those rounds too, so a server that hangs
is given up after one minute when writing, and after two when reading."""


def open_filesystem(url: str) -> tuple[FileSystem, str]:
    """Return the file system that holds `url`, and the path within that file system."""
    import fsspec

    scheme, separator, path = url.partition("://")
    if not separator or scheme == "file":
        return fsspec.filesystem("file"), str(Path(path if separator else url).expanduser().absolute())
    if scheme != "s3":
        raise InputError(f'"{scheme}://" is not supported. Give a local path or s3://bucket/prefix.')
    if "@" in path.partition("/")[0]:
        raise InputError(
            "An s3:// URL cannot hold credentials. Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY."
        )
    filesystem = fsspec.filesystem(
        "s3",
        # A cached listing would hide what other processes write.
        use_listings_cache=False,
        # Above 1, s3fs asks for each object's size first, and may piece it together from two versions.
        max_concurrency=1,
        config_kwargs=_S3_LIMITS,
    )
    filesystem.retries = _S3_ROUNDS
    return filesystem, path.rstrip("/")
