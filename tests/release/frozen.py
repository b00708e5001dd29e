"""Stores as releases left them."""

import json
import zipfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

from tests.support.commands import Roadcast

STORES = Path(__file__).with_name("stores")
FROZEN_FORMATS = sorted(int(path.stem.removeprefix("format-")) for path in STORES.glob("format-*.zip"))
"""A format is frozen when it is released. Until then its migration may still change."""


def archive_of(version: int) -> Path:
    """It holds a backup, the settings, and the rows that each view had."""
    return STORES / f"format-{version}.zip"


def views_of(version: int) -> dict[str, Any]:
    with zipfile.ZipFile(archive_of(version)) as archive:
        return json.loads(archive.read("views.json"))


@contextmanager
def restored(version: int, empty: AbstractContextManager[Roadcast]) -> Iterator[Roadcast]:
    with empty as roadcast, zipfile.ZipFile(archive_of(version)) as archive:
        archive.extractall(roadcast.home)
        roadcast.ok("restore", roadcast.home / "backup")
        yield roadcast
