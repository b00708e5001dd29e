"""The agencies that `roadcast follow` knows. Each module here declares one, as `FEED`, under the module's name."""

from __future__ import annotations

from importlib import import_module
from pkgutil import iter_modules
from typing import TYPE_CHECKING, cast

if TYPE_CHECKING:
    from storage.feeds.feed import Feed

AGENCY_NAMES = sorted(module.name for module in iter_modules(__path__))
EVENTS_SUFFIX = "-events"
"""Follows an agency's name in the name of its feed of closures and incidents."""


def agency_feed(name: str) -> Feed:
    """Return the feed of one of `AGENCY_NAMES`."""
    return cast("Feed", import_module(f"{__name__}.{name}").FEED)
