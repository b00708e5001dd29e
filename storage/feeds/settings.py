"""A `[feeds.NAME]` table of roadcast.toml."""

from dataclasses import dataclass, field
from typing import Literal

from sections.parameters import require
from storage.feeds.address import Address


@dataclass(frozen=True)
class FeedSettings:
    """Where and how often to poll. The fields after `headers` are the flags of `ingest`."""

    url: str = field(repr=False)
    every_s: float = 60.0
    headers: dict[str, str] = field(default_factory=dict, repr=False)
    format: str | None = None
    timezone: str | None = None
    columns: dict[str, str] | str | None = None
    step: float | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    decimal: Literal["point", "comma"] | None = None
    encoding: str | None = None
    measure: str | None = None
    speed_unit: Literal["kmh", "mph"] | None = None
    flow_unit: Literal["count", "per-hour"] | None = None
    stamp: Literal["start", "end"] | None = None
    detector: str | int | None = None
    sites: str | None = field(default=None, repr=False)
    """A path, or a URL that is fetched again every few hours."""
    entry_code: Literal["0", "1", 0, 1] = "0"
    precipitation_unit: Literal["mm", "in", "tenths"] | None = None
    matrix: tuple[str, ...] | str = ()
    lookup: str | None = None
    time: str | None = None

    def __post_init__(self) -> None:
        Address(self.url, self.headers).validate()
        require(1 <= self.every_s <= 86_400, "every_s must be from 1 to 86400")
        require(self.step is None or 1 / 12 <= self.step <= 60, "step must be in minutes, up to 60")
        require(
            all(plain and own for plain, own in self.headings.items()),
            'columns must be written like "time=Timestamp,detector_id=Station"',
        )

    @property
    def headings(self) -> dict[str, str]:
        """The file's own heading for each plain column."""
        if not isinstance(self.columns, str):
            return self.columns or {}
        pairs = (pair.partition("=") for pair in self.columns.split(","))
        return {plain.strip(): own.strip() for plain, _, own in pairs}
