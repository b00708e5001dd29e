"""`follow`: get an agency's network, so that its live feed has a store to go into."""

import logging
import threading

from jobs.feeds.follower import Follower
from jobs.feeds.station_list import fetch_station_list, read_agency_network, station_list_path
from sections.errors import RoadcastError
from storage.feeds.client import FetchError
from storage.formats import FoundNetwork

log = logging.getLogger(__name__)
_WAIT_S = 0.5


def find_network(follower: Follower, stop: threading.Event, clock_speed: float) -> FoundNetwork:
    """Return the agency's network. The files of an earlier start are used, and are refreshed later."""
    context, feed = follower.context, follower.context.feed
    if feed.readings_sample:
        _await_first_file(follower, stop, clock_speed)
    elif not station_list_path(feed, context.folder).exists():
        log.info("Fetching the station list of %s", feed.title)
        try:
            fetch_station_list(context, follower.client, updates_network=False)
        except FetchError as error:
            raise RoadcastError(f"{error} {feed.known_refusal}".rstrip()) from None
    return read_agency_network(feed, context.folder.stations)


def _await_first_file(follower: Follower, stop: threading.Event, clock_speed: float) -> None:
    """Poll, at the agency's pace, until a live file has named the detectors."""
    context, feed = follower.context, follower.context.feed
    while not (context.folder.stations / str(feed.readings_sample)).exists():
        if follower.poll():
            context.save(context.snapshot())
            if error := context.state.errors.get("poll"):
                raise RoadcastError(error)
            if not context.folder.waiting():
                log.info(
                    "That file of %s is not out yet. Trying an earlier one in %g s", feed.title, feed.pace_s
                )
        elif stop.wait(_WAIT_S / clock_speed):
            raise KeyboardInterrupt
