"""Keeping a feed's station list, and for an agency the store's network, up to date."""

import shutil
from dataclasses import replace
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory

from jobs.feeds.context import FeedContext
from jobs.init import NetworkChange, init
from jobs.runtime.job_records import events
from sections.errors import InputError
from storage.feeds.client import FetchError, HttpClient
from storage.feeds.feed import Feed
from storage.feeds.folder import FeedFolder
from storage.feeds.schedule import Backoff
from storage.formats import FoundNetwork, InputFile, identify, read_network

_REFRESH_S, _RETRY_S = 6 * 3600, 600


def station_list_path(feed: Feed, folder: FeedFolder) -> Path:
    """Return where the list is kept, under the name that it has on the server."""
    name = PurePosixPath(str(feed.address(feed.station_list or ""))).name
    return folder.stations / (name if name[:1].isalnum() else "sites")


def read_agency_network(feed: Feed, folder: Path) -> FoundNetwork:
    return read_network(str(folder), replace(feed.options, sites=None))


def refresh_if_due(context: FeedContext, client: HttpClient) -> bool:
    """Fetch the list if it is missing or some hours old, and return whether a request was made."""
    feed, now_s = context.feed, context.now_s()
    if feed.station_list is None:
        return False
    with context.locked() as schedule:
        is_fresh = station_list_path(feed, context.folder).exists() and (
            now_s < context.state.station_list_s + _REFRESH_S
        )
        if is_fresh or now_s < schedule.state.station_list.until_s or not schedule.take_turn(now_s):
            return False
    try:
        fetch_station_list(context, client, updates_network=feed.is_agency)
    except (FetchError, InputError) as error:
        with context.locked() as schedule:
            schedule.state.station_list.fail(now_s, _RETRY_S, getattr(error, "retry_after_s", 0))
        context.report("station list", feed.address(feed.station_list).scrub(str(error)))
    return True


def fetch_station_list(context: FeedContext, client: HttpClient, updates_network: bool) -> None:
    """Download the list, and keep it if it can be read. Otherwise raise, and leave the last one in use."""
    feed, kept = context.feed, station_list_path(context.feed, context.folder)
    address = feed.address(feed.station_list or "")
    with TemporaryDirectory(dir=context.folder.path) as scratch:
        new = Path(scratch, kept.name)
        reply = client.download(address, new)
        if (
            not reply.is_modified
            or identify(InputFile(str(address), str(new)), feed.options).table != "detectors"
        ):
            raise FetchError(f"{address}: the reply is not a list of stations.")
        if feed.readings_sample:
            shutil.copy(context.folder.stations / feed.readings_sample, scratch)
        if updates_network and (feed.readings_sample or reply.digest != context.state.station_list_digest):
            _update_network(context, read_agency_network(feed, Path(scratch)))
        new.replace(kept)
    with context.locked() as schedule:
        context.state.station_list_s, context.state.station_list_digest = context.now_s(), reply.digest
        schedule.state.station_list = Backoff()
    context.report("station list", None)


def _update_network(context: FeedContext, found: FoundNetwork) -> None:
    """Load a changed list. Detectors that it lacks are retired, and keep their history."""
    held = {detector.detector_id for detector in context.workspace.require_network().detectors}
    lost = held - {detector.detector_id for detector in found.network.detectors}
    if 2 * len(lost) > len(held):
        raise InputError(
            f"The agency's station list lacks {len(lost):,} of the store's {len(held):,} detectors, so it was not "
            f"loaded. If it is right, delete {context.folder.stations} and start again."
        )
    if (change := init(context.workspace, found.network, None, None)) != NetworkChange():
        events.info(
            "Feed %s: the station list changed: %d added, %d retired",
            *(context.feed.name, change.added, change.retired),
            extra={"event": "network_changed", "feed": context.feed.name},
        )
