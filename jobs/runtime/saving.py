"""Changing some keys of roadcast.toml, and leaving the rest as the user wrote it."""

import os
import shutil
from collections.abc import Mapping
from pathlib import Path

import tomlkit

from sections.errors import InputError


def save_settings(path: Path, table: str, values: Mapping[str, float]) -> None:
    """The file changes whole or not at all."""
    try:
        document = tomlkit.parse(path.read_bytes().decode("utf-8-sig") if path.exists() else "")
        document.setdefault(table, tomlkit.table()).update(values)
        _replace(path.resolve(), tomlkit.dumps(document).encode())
    except (OSError, ValueError) as error:
        raise InputError(
            f"{path}: cannot be changed ({error}). Set the new values in [{table}] by hand."
        ) from None


def _replace(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        with partial.open("wb") as stream:
            # Before anything is written, as the file may hold a password.
            if path.exists():
                shutil.copymode(path, partial)
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
