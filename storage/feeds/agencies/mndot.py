"""Minnesota DOT: loop stations every 30 seconds, with history from its Mayfly service."""

from collections.abc import Collection
from pathlib import Path
from urllib.parse import quote

from storage.feeds.feed import DailyHistory, Feed, HistoryPart
from storage.formats import InputFile, ReadOptions
from storage.formats.agencies.mndot.config import lane_detectors


def _history_parts(config: Path, station_ids: Collection[str]) -> list[HistoryPart]:
    """List a request for each lane and quantity. Only detectors that measure speed have a `speed`."""
    return [
        HistoryPart(
            f"{{time:%Y%m%d}}/{lane}.{quantity}.json",
            f"/mayfly/{quantity}?district=metro&date={{time:%Y%m%d}}&detector={lane}",
            is_optional=quantity == "speed",
        )
        for lane in (quote(name, safe="") for name in lane_detectors(InputFile(str(config)), station_ids))
        for quantity in ("counts", "occupancy", "speed")
    ]


FEED = Feed(
    name="mndot",
    title="Minnesota DOT",
    host="https://data.dot.state.mn.us",
    path="/iris_xml/stat_sample.xml.gz",
    # A little faster than the file is replaced, so that none is missed whenever it is written.
    every_s=25,
    replaced_every_s=30,
    station_list="/iris_xml/metro_config.xml.gz",
    events_path="/iris_xml/incident.xml.gz",
    history=DailyHistory(
        "/mayfly/mayfly_{time:%Y%m%d}.tar", _history_parts, "/mayfly/mayfly_{time:%Y%m%dT%H%M}.tar"
    ),
    options=ReadOptions(format="mndot", timezone="America/Chicago"),
    country="US",
    known_refusal="The agency calls these XML files legacy, and can switch them off.",
)
