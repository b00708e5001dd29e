"""`roadcast follow` and `fetch`: take readings from live feeds."""

from __future__ import annotations

import logging
import time
from argparse import Namespace
from dataclasses import replace
from typing import TYPE_CHECKING, Protocol

from jobs.cli.parser import Arguments, Commands
from jobs.cli.shared_flags import (
    add_dashboard_address_flags,
    add_method_flag,
    comma_separated,
    settings_for,
    whole_number,
)
from jobs.cli.terminal import say, say_table, warn
from sections.errors import InputError, RoadcastError
from sections.wording import pluralise
from storage.feeds.agencies import AGENCY_NAMES, EVENTS_SUFFIX, agency_feed

if TYPE_CHECKING:
    from threading import Event

    from jobs.feeds.check import FeedCheck
    from jobs.feeds.follower import Follower
    from jobs.runtime.settings import Settings
    from jobs.runtime.workspace import Workspace
    from storage.feeds.feed import Feed

log = logging.getLogger(__name__)
_DEFAULT_HISTORY_DAYS = 28
_LINE_SHOWN = 160


class FollowArguments(Arguments, Protocol):
    feed: str
    roads: list[str] | None
    history_days: int
    base_url: str | None


def add_follow(commands: Commands) -> None:
    parser = commands.add("follow", follow, "forecast an agency's roads live, starting from nothing")
    add = parser.add_argument
    add("feed", metavar="FEED", choices=AGENCY_NAMES, help=", ".join(AGENCY_NAMES))
    about = "only this road; repeatable, or with commas"
    add("--road", dest="roads", metavar="R", action="extend", type=comma_separated, help=about)
    about = f"how many past days to fetch (default: {_DEFAULT_HISTORY_DAYS})"
    add("--history-days", metavar="N", type=whole_number(0, 3660), default=_DEFAULT_HISTORY_DAYS, help=about)
    add("--base-url", metavar="URL", help="replaces the agency's scheme and host")
    add_dashboard_address_flags(parser)
    add_method_flag(parser)


def follow(arguments: FollowArguments) -> None:
    """Load an agency's network, and then serve: forecast from its live feed while its history is fetched."""
    from dashboard.server import listen
    from jobs.cli import serving
    from jobs.feeds.follower import open_follower
    from jobs.runtime.settings import Settings
    from jobs.runtime.workspace import open_workspace
    from jobs.serve import ServeClock
    from storage.formats import ReadOptions

    feed = agency_feed(arguments.feed)
    feed = feed if arguments.base_url is None else feed.with_host(arguments.base_url)
    feed = replace(feed, options=replace(feed.options, roads=tuple(arguments.roads or ())))
    settings, clock = serving.checked_settings(arguments), ServeClock()
    if feed.name in settings.feeds:
        raise InputError(f"roadcast.toml has a feed that is also named {feed.name}. Rename it.")
    settings = replace(settings, feeds=feed.events_feed() | settings.feeds)
    if feed.stale_min and settings.stale_min == Settings().stale_min:
        settings = replace(settings, stale_min=feed.stale_min)
    with (
        serving.stop_on_signal() as stop,
        listen(settings.host, settings.port) as listener,
        open_workspace(settings, create=True) as workspace,
    ):
        _create_store(workspace, feed)
        with open_follower(workspace, feed, clock.now_s) as follower:
            has_grown = _load_network(workspace, follower, stop, clock.speed)
            if feed.history is None:
                log.info("%s has no open history, so the store starts from its live readings", feed.title)
            else:
                with follower.context.locked() as schedule:
                    schedule.want_history(arguments.history_days, clock.now_s(), again=has_grown)
            options = ReadOptions(timezone=workspace.store.timezone)
            serving.serve_inbox_and_feeds(workspace, options, clock, listener, stop, follower)


def _create_store(workspace: Workspace, feed: Feed) -> None:
    from jobs import init as init_job
    from jobs.runtime.demo_guard import refuse_demo_store

    refuse_demo_store(workspace)
    held = init_job.load_held_network(workspace)
    if held is not None and (held.roads or held.has_readings):
        init_job.refuse_other_timezone(held.timezone, feed.options.timezone)
        init_job.init(workspace, None, None, held.country or feed.country)
    else:
        init_job.init(workspace, None, feed.options.timezone, feed.country)


def _load_network(workspace: Workspace, follower: Follower, stop: Event, clock_speed: float) -> bool:
    """Load the agency's network into the store, and return whether that brought new detectors."""
    from jobs.cli.commands.ingest import init_and_report
    from jobs.feeds.follow import find_network
    from jobs.init import load_held_network

    found, held = find_network(follower, stop, clock_speed), load_held_network(workspace)
    init_and_report(workspace, found, Namespace(timezone=workspace.store.timezone, country=None))
    return held is None or any(each.detector_id not in held.roads for each in found.network.detectors)


class FetchArguments(Arguments, Protocol):
    names: list[str]
    check: bool


def add_fetch(commands: Commands) -> None:
    parser = commands.add("fetch", fetch, "poll the feeds of roadcast.toml once, and store what is new")
    parser.add_argument("names", metavar="NAME", nargs="*", default=[], help="a feed (default: all)")
    about = "store nothing, and tell what came and how it was read"
    parser.add_argument("--check", action="store_true", help=about)


def fetch(arguments: FetchArguments) -> int:
    """Poll the feeds once, all at the same time. The exit status is 1 if any of them fails."""
    from jobs.feeds.follower import configured_feeds

    settings = settings_for(arguments)
    feeds = {feed.name: feed for feed in configured_feeds(settings)}
    if not feeds:
        raise InputError(
            f"There are no feeds. Add a table [feeds.NAME] with a url to {settings.home / 'roadcast.toml'}."
        )
    for name in arguments.names:
        if name not in feeds:
            raise InputError(f'There is no feed "{name}". Choose from: {", ".join(feeds)}.')
    chosen = [feeds[name] for name in dict.fromkeys(arguments.names or feeds)]
    return int(not (_check_feeds(settings, chosen) if arguments.check else _fetch_feeds(settings, chosen)))


def _fetch_feeds(settings: Settings, feeds: list[Feed]) -> bool:
    from concurrent.futures import ThreadPoolExecutor

    from jobs.cli.ingest_report import report_files
    from jobs.feeds.follower import fetch_once
    from jobs.runtime.demo_guard import refuse_demo_store
    from jobs.runtime.workspace import open_workspace
    from storage.database.tables.live.feeds import deactivate_other_feeds

    errors = []
    with open_workspace(settings) as workspace, ThreadPoolExecutor(len(feeds)) as pool:
        refuse_demo_store(workspace)
        with workspace.database.transaction() as connection:
            followed = [name + suffix for name in AGENCY_NAMES for suffix in ("", EVENTS_SUFFIX)]
            deactivate_other_feeds(connection, [*settings.feeds, *followed])
        for feed, result in [(feed, pool.submit(fetch_once, workspace, feed)) for feed in feeds]:
            error, outcomes = result.result()
            if stored := [outcome for outcome in outcomes if outcome.stored]:
                say(f"Feed {feed.name}:")
                report_files(stored, workspace.clock)
            elif error is None:
                say(f"Feed {feed.name}: nothing new")
            errors += [f"Feed {feed.name} failed: {error}"] if error else []
    for error in errors:
        warn(error)
    return not errors


def _check_feeds(settings: Settings, feeds: list[Feed]) -> bool:
    from jobs.feeds.check import check_feed
    from jobs.runtime.workspace import open_workspace

    try:
        with open_workspace(settings) as workspace, workspace.database.snapshot() as connection:
            timezone, detectors = workspace.store.timezone, workspace.network(connection).detectors
    except RoadcastError as error:
        warn(f"The detectors cannot be checked. {error}")
        timezone, detectors = None, ()
    checks = [check_feed(feed, timezone, detectors, time.time()) for feed in feeds]
    for feed, check in zip(feeds, checks, strict=True):
        _print_check(feed, check)
    return not any(check.error for check in checks)


def _print_check(feed: Feed, check: FeedCheck) -> None:
    from jobs.cli.ingest_report import describe_dropped_rows, remark_lines

    scrub, reply, report = feed.live.scrub, check.reply, check.report
    say(f"Feed {feed.name}: {check.address}")
    if reply is not None:
        conditional = "with" if reply.validators else "without"
        say(
            f"  Came: {reply.size:,} bytes of {reply.content_type or 'nothing'}, {conditional} an ETag or a date"
        )
    for line in check.first_lines:
        say(f"    {scrub(line)[:_LINE_SHOWN]}")
    if check.read_as is not None:
        say(f"  Read as {check.read_as}{', from {} to {}'.format(*check.times) if check.times else ''}")
    if check.first_rows is not None:
        cells = [
            ["" if cell is None else scrub(str(cell)) for cell in row] for row in check.first_rows.rows()
        ]
        say_table(check.first_rows.columns, cells)
    for line in (*remark_lines(report, report.notes), *(f"Warning: {each}" for each in report.warnings)):
        say(f"  {scrub(line)}")
    if check.error is None:
        say(f"  It would keep {pluralise(report.rows_kept, 'row')}{describe_dropped_rows([report])}.")
    else:
        warn(f"Feed {feed.name} failed: {check.error}")
