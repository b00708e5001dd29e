"""Recording how a job ended, for `status` and the metrics."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from jobs.runtime.workspace import Workspace
from sections.errors import RoadcastError
from storage.database.connection import DatabaseAwayError
from storage.database.tables.operations import Job, save_run

events = logging.getLogger("jobs.events")
"""What a person at a terminal reads from the command's own report, and a log must be told."""


@contextmanager
def recorded(workspace: Workspace, job: Job, success_counts: bool = True) -> Iterator[list[str]]:
    """The run has failed if it raises, or adds a cause to the list."""
    failures: list[str] = []
    try:
        yield failures
    except Exception as error:
        if not isinstance(error, DatabaseAwayError):
            with suppress(RoadcastError), workspace.database.transaction() as connection:
                save_run(connection, job, str(error) or type(error).__name__)
        raise
    if failures or success_counts:
        with workspace.database.transaction() as connection:
            save_run(connection, job, failures[0] if failures else None)
