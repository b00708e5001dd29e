"""A feed's live files: fetching them into its folder, and storing them from there."""

import shutil

from jobs.feeds.context import FeedContext
from jobs.ingest.run import FileOutcome
from storage.feeds.client import FetchError, FileAbsentError, HttpClient
from storage.feeds.schedule import LiveFile
from storage.formats import InputFile

_FILES_AT_ONCE = 60


def poll_live(context: FeedContext, client: HttpClient, due_by_s: float | None = None) -> bool:
    """Make the most urgent request that is due now, or was by `due_by_s`, and return whether there was one.

    It needs no database, so files keep coming while that is down.
    """
    now_s = context.now_s()
    with context.locked() as schedule:
        due = schedule.due_live_files(due_by_s or now_s)
        if not due or now_s < schedule.state.live.until_s or not schedule.take_turn(now_s):
            return False
    try:
        _fetch(context, client, due[0], now_s)
    except FetchError as error:
        _note_failure(context, due[0], error)
    else:
        context.report("poll", None)
    return True


def _fetch(context: FeedContext, client: HttpClient, file: LiveFile, now_s: float) -> None:
    feed, download = context.feed, context.folder.path / "live.part"
    time_s = file.time_s if feed.live.has_time else now_s
    address = feed.live.at(context.schedule.local(time_s))
    try:
        reply = client.download(address, download, file.validators)
        is_new = reply.is_modified and reply.digest != file.digest
        if is_new:
            context.require_readable(InputFile(str(address), str(download)))
        with context.locked() as schedule:
            if is_new:
                received = [each.time_s for each in schedule.state.files.values() if each.digest]
                if feed.readings_sample and time_s >= max(received, default=0):
                    copy = shutil.copyfile(download, download.with_suffix(".copy"))
                    copy.replace(context.folder.stations / feed.readings_sample)
                context.folder.add_waiting(download, time_s)
            schedule.answered(file, reply, now_s)
    finally:
        download.unlink(missing_ok=True)


def _note_failure(context: FeedContext, file: LiveFile, error: FetchError) -> None:
    """Plan the next try. A file that is named by its time is often not there yet, which is no failure."""
    feed, now_s = context.feed, context.now_s()
    is_awaited = isinstance(error, FileAbsentError) and feed.live.has_time
    with context.locked() as schedule:
        schedule.missed(file, now_s, is_awaited)
        has_worked = any(each.digest for each in schedule.state.files.values())
        has_more = bool(schedule.due_live_files(now_s))
        if not is_awaited:
            schedule.state.live.fail(now_s, feed.every_s, error.retry_after_s)
    if not is_awaited:
        context.report("poll", f"{error} {feed.known_refusal}".rstrip())
    elif has_worked:
        context.report("poll", None)
    elif not has_more:
        context.report("poll", f"{error} No file of the last hour was found. Check the time in the URL.")


def store_waiting(context: FeedContext) -> list[FileOutcome]:
    """Store the files that have come, save the feed's state, and return what became of the files.

    If the store or the database fails, the files wait for the next call.
    """
    with context.locked():
        schedule, waiting = context.snapshot(), context.folder.waiting()
    feed, outcomes = context.feed, []
    if feed.station_list and not any(context.folder.stations.iterdir()):
        waiting = []  # they cannot be read without the list
    for first in range(0, len(waiting), _FILES_AT_ONCE):
        batch = waiting[first : first + _FILES_AT_ONCE]
        files = [InputFile(str(feed.live.at(context.schedule.local(f.time_s))), str(f.path)) for f in batch]
        for file, members in zip(batch, context.ingest(files), strict=True):
            error = next((member.error for member in members if member.error), None)
            context.report("file", error)
            if error:
                with context.locked() as current:
                    current.refused(file.time_s, context.now_s())
            file.path.unlink()
            outcomes += members
    context.report("store", None)
    with context.locked():
        # The state must not get ahead of the store, in case the folder is lost, as a pod's is.
        schedule = schedule if context.folder.waiting() else context.snapshot()
    context.save(schedule)
    return outcomes
