"""What a scheduled forecast, of speeds or of demand, does first: wait for late data, and take the inbox."""

import time
from datetime import UTC, datetime

from jobs.cli.arguments import Arguments
from jobs.cli.inputs import read_options
from jobs.cli.terminal import warn
from jobs.runtime.workspace import Workspace
from sections.clock import SLOT_S, slot_of
from sections.errors import RoadcastError


def await_input(workspace: Workspace, arguments: Arguments) -> None:
    if arguments.wait:
        mark = slot_of(datetime.now(UTC))
        time.sleep(max(mark * SLOT_S + workspace.settings.late_s - time.time(), 0))
    if workspace.settings.inbox is not None:
        _take_inbox(workspace, workspace.settings.inbox, arguments)


def _take_inbox(workspace: Workspace, url: str, arguments: Arguments) -> None:
    """Whatever happens, the forecast is made: it is flagged if its input is stale."""
    from jobs.cli.ingest_report import report_files
    from jobs.ingest.inbox import take_inbox
    from storage.inbox import Inbox

    options = read_options(arguments, workspace.store.timezone)
    try:
        if outcomes := take_inbox(workspace, Inbox(url), options):
            report_files(outcomes, workspace.clock)
    except (RoadcastError, OSError) as error:
        warn(str(error))
