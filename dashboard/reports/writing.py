"""Putting a page in a file, whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from sections.errors import InputError


@contextmanager
def page_file(path: str) -> Iterator[TextIO]:
    """Enter it before the long work, so that a bad path is found at once."""
    target = Path(path).expanduser()
    if "://" in path or target.is_dir():
        raise InputError(f"{path}: cannot be written. Name a file on this machine.")
    partial = target.with_name(f".{target.name}.{os.getpid()}.tmp")
    try:
        stream = partial.open("w", encoding="utf-8")
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}). Check its folder.") from error
    try:
        with stream:
            yield stream
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
