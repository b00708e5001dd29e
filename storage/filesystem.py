"""Local folders and S3 prefixes behind one interface."""

import os
from contextlib import suppress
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
_CHECKSUM_SETTINGS = ("request_checksum_calculation", "response_checksum_validation")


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
        config_kwargs=_S3_LIMITS | _checksum_defaults(),
    )
    filesystem.retries = _S3_ROUNDS
    return filesystem, path.rstrip("/")


def _checksum_defaults() -> dict[str, str]:
    """Return the options that limit checksums to the requests that require one.

    Since 1.36, botocore adds a CRC to every upload, which Google Cloud Storage and some other servers refuse.
    An option that the user has set, in the environment or in the AWS profile, is left to botocore.
    """
    from botocore import config, exceptions, session  # type: ignore[import-untyped]

    profile = {}
    with suppress(exceptions.BotoCoreError):  # the first request reports a bad profile
        profile = session.Session().get_scoped_config()
    return {
        name: "when_required"
        for name in _CHECKSUM_SETTINGS
        if name in config.Config.OPTION_DEFAULTS
        and name not in profile
        and f"AWS_{name.upper()}" not in os.environ
    }
