"""What a feed is: its addresses, its pace, and how its files are read."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import NamedTuple

from sections.errors import InputError
from storage.feeds.address import Address, origin
from storage.feeds.agencies import EVENTS_SUFFIX
from storage.feeds.settings import FeedSettings
from storage.formats import ReadOptions


class HistoryPart(NamedTuple):
    """One request of a day's history."""

    name: str
    """The file's name within the day's tar archive. Like `path`, it may hold the day as `{time:...}`."""
    path: str
    is_optional: bool = False
    """Whether most such files never exist, so that one that was not found is not asked for again."""


@dataclass(frozen=True)
class DailyHistory:
    """How to fetch a past day: as one file, or as many parts that are then packed into a tar archive."""

    path: str
    """The day's file. With `parts`, this only names the archive."""
    parts: Callable[[Path, Collection[str]], Sequence[HistoryPart]] | None = None
    """Lists the parts, from the station list's file and the ids of the store's detectors."""
    unfinished_path: str | None = None
    """Names the archive of a day up to a time, if the agency serves a day before it has ended."""


@dataclass(frozen=True)
class Feed:
    """A source of files. An agency declares one, with paths below `host`; `from_settings` makes a user's."""

    name: str
    path: str = field(repr=False)
    """The live file. If the path holds a time, there is a file for each multiple of `every_s`."""
    every_s: float
    options: ReadOptions
    host: str = ""
    headers: dict[str, str] = field(default_factory=dict, repr=False)
    title: str = ""
    country: str | None = None
    credit: str | None = None
    station_list: str | None = field(default=None, repr=False)
    readings_sample: str | None = None
    """If the detectors are found from the live files, the name under which the newest is kept for that."""
    history: DailyHistory | None = None
    events_path: str | None = None
    """The agency's list of current closures and incidents, which is polled as a feed of its own."""
    replaced_every_s: float | None = None
    """How long a live file without a time stays up. A longer silence has lost one, which history can supply."""
    pace_s: float = 0
    """The least time between any two requests."""
    delay_s: float = 0
    """How long after its time a file is first expected."""
    stale_min: float | None = None
    """Replaces the default of the setting, for a source that is always late."""
    strict_certificates: bool = True
    """Whether certificates must also keep the rules of form that Python 3.13 added. They are verified either way."""
    known_refusal: str = ""
    """Whom the agency is known to refuse, for the message when it cannot be reached."""

    @classmethod
    def from_settings(cls, name: str, settings: FeedSettings) -> "Feed":
        """Return the feed of a `[feeds.NAME]` table."""
        flags = {f.name: getattr(settings, f.name) for f in fields(ReadOptions) if hasattr(settings, f.name)}
        sites_is_url = re.match(r"(?i)https?://|\$\{", settings.sites or "") is not None
        options = replace(
            ReadOptions(**flags),
            columns=settings.headings,
            step_min=settings.step,
            matrices=(settings.matrix,) if isinstance(settings.matrix, str) else settings.matrix,
            entry_code=str(settings.entry_code),
            detector=None if settings.detector is None else str(settings.detector),
            sites=None if sites_is_url else settings.sites,
        )
        station_list = settings.sites if sites_is_url else None
        return cls(
            name, settings.url, settings.every_s, options, headers=settings.headers, station_list=station_list
        )

    @property
    def is_agency(self) -> bool:
        """Whether the feed is an agency's, whose station list is the store's network."""
        return bool(self.host)

    @property
    def live(self) -> Address:
        return Address(self.host + self.path, self.headers)

    def events_feed(self) -> dict[str, FeedSettings]:
        """Return the `[feeds.NAME]` table that polls the agency's closures and incidents, if it lists any."""
        if self.events_path is None:
            return {}
        return {
            self.name + EVENTS_SUFFIX: FeedSettings(self.host + self.events_path, format=self.options.format)
        }

    def address(self, path: str) -> Address:
        """Return the address of another of the feed's files. Only the live file's own host gets the headers."""
        url = self.host + path
        try:
            is_same_host = origin(Address(url).resolved().url) == origin(self.live.resolved().url)
        except (ValueError, InputError):  # the request will say what is wrong
            is_same_host = False
        return Address(url, self.headers if is_same_host else {})

    def with_host(self, base_url: str) -> "Feed":
        """Return the feed with another scheme and host, such as a mirror's."""
        if not re.fullmatch(r"(?i)https?://[^/?#{}\s]+(/[^?#{}\s]*)?", base_url):
            raise InputError("--base-url: write it like http://127.0.0.1:8080.")
        return replace(self, host=base_url.rstrip("/"), known_refusal="")
