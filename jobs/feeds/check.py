"""`fetch --check`: download a feed's newest file and read it, without storing anything."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory

import polars as pl

from jobs.convert import convert
from jobs.feeds.context import reading_options
from jobs.feeds.station_list import station_list_path
from jobs.ingest.place_events import place_events, respell_incidents
from sections.errors import InputError
from sections.network.elements import Detector
from sections.network.placing import RoadLocator
from storage.feeds.client import FetchError, FileAbsentError, HttpClient, Reply
from storage.feeds.feed import Feed
from storage.feeds.folder import FeedFolder
from storage.feeds.schedule import Schedule, ScheduleState
from storage.formats import (
    InputFile,
    ReadOptions,
    ReadReport,
    expand_archive,
    holds_events,
    open_source,
    read_events,
    read_incidents,
    read_readings,
)
from storage.formats.agencies.format import FileSample

_ROWS_SHOWN, _LINES_SHOWN = 5, 3


@dataclass
class FeedCheck:
    """How far a feed's file got, from the request to rows that the store would take."""

    address: str
    reply: Reply | None = None
    first_lines: Sequence[str] = ()
    read_as: str | None = None
    first_rows: pl.DataFrame | None = None
    times: list[str] = field(default_factory=list)
    """The first and the last time of its rows."""
    report: ReadReport = field(default_factory=ReadReport)
    error: str | None = None


def check_feed(feed: Feed, timezone: str | None, detectors: Sequence[Detector], now_s: float) -> FeedCheck:
    """Fetch and read a feed's newest file. Its rows are also checked against `detectors`, if there are any."""
    check = FeedCheck(str(feed.live))
    with TemporaryDirectory(prefix="roadcast-") as scratch, closing(HttpClient()) as client:
        folder = FeedFolder(Path(scratch))
        options, path = reading_options(feed, folder, timezone), folder.path / "reply"
        try:
            if feed.station_list:
                client.download(feed.address(feed.station_list), station_list_path(feed, folder))
            _download_newest(
                feed, Schedule(feed, options.timezone or "UTC", ScheduleState()), now_s, client, path, check
            )
            if check.reply and check.reply.is_modified:
                _read(expand_archive(InputFile(check.address, str(path)))[0], options, detectors, check)
        except (FetchError, InputError) as error:
            check.error = feed.live.scrub(str(error))
    return check


def _download_newest(
    feed: Feed, schedule: Schedule, now_s: float, client: HttpClient, path: Path, check: FeedCheck
) -> None:
    absences = []
    for time_s in schedule.recent_times_s(now_s):
        address = feed.live.at(schedule.local(time_s))
        try:
            check.reply, check.address = client.download(address, path), str(address)
            return
        except FileAbsentError as error:
            absences.append(error)
    others = f" Nor has it the {len(absences) - 1} files before that." if len(absences) > 1 else ""
    raise FetchError(f"{absences[0]}{others}")


def _read(file: InputFile, options: ReadOptions, detectors: Sequence[Detector], check: FeedCheck) -> None:
    check.first_lines = FileSample(file, options).lines[:_LINES_SHOWN]
    with open_source(file, options) as source:
        check.read_as = f"{source.table} ({source.format.title if source.format else 'a plain table'})"
        ends = []
        for rows in convert(source, check.report):
            if check.first_rows is None:
                check.first_rows = rows.head(_ROWS_SHOWN)
            if column := next((name for name in ("time", "starts_at") if name in rows.columns), None):
                ends += (
                    rows[column].drop_nulls().sort().gather([0, -1] if rows[column].count() else []).to_list()
                )
        check.times = [f"{time:%Y-%m-%d %H:%M:%S %Z}" for time in ([min(ends), max(ends)] if ends else [])]
        if source.table == "readings" and detectors:
            check.report = ReadReport()
            for _ in read_readings(source, detectors, check.report):
                pass
        elif holds_events(source) and detectors:
            check.report = ReadReport()
            place_events(read_events(source, check.report).events, RoadLocator(detectors), check.report)
        elif source.table == "incidents" and detectors:
            check.report = ReadReport()
            respell_incidents(read_incidents(source, check.report), RoadLocator(detectors), check.report)
