"""The options with which the user supplies what a file does not say."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal


@dataclass(frozen=True)
class ReadOptions:
    """How to read files. Most fields are the command-line flags of the same name."""

    timezone: str | None = None
    """The zone of times that have no offset, unless their format has its own."""
    speed_unit: Literal["kmh", "mph"] | None = None
    """The unit of a bare `speed` column."""
    step_min: float | None = None
    stamp: Literal["start", "end"] | None = None
    """Which end of its interval a reading's time marks. None leaves that to the format."""
    flow_unit: Literal["count", "per-hour"] | None = None
    """Whether a user's flows are vehicles in the interval, which is the default, or hourly rates."""
    format: str | None = None
    """The name of an agency's format, or "plain" or "wide"."""
    columns: Mapping[str, str] = field(default_factory=dict)
    """Maps a plain column to the file's own heading."""
    measure: str | None = None
    """The plain column, such as speed_kmh, that the cells of a wide table hold."""
    encoding: str | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    decimal: Literal["point", "comma"] | None = None
    precipitation_unit: Literal["mm", "in", "tenths"] | None = None
    detector: str | None = None
    """The detector whose readings a file holds, if the file does not name it."""
    time: str | None = None
    """When the matrices of a file begin, if it does not say."""
    matrices: tuple[str, ...] = ()
    """The matrices of an OMX file to add up."""
    lookup: str | None = None
    """The lookup of an OMX file that names the zones."""
    sites: str | None = None
    """The agency's list of stations or sites, if it does not lie beside the file."""
    entry_code: str = "0"
    """What marks an entry in the Korean toll tables."""
    roads: tuple[str, ...] = ()
    bbox: tuple[float, float, float, float] | None = None
    """West, south, east and north, in degrees."""

    @property
    def selects_subnetwork(self) -> bool:
        """Whether only some roads, or an area, are wanted."""
        return bool(self.roads or self.bbox)
