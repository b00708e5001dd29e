"""Record how a job ended, for `status` and the metrics."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from jobs.runtime.workspace import Workspace
from sections.errors import RoadcastError
from storage.database.connection import DatabaseUnavailableError
from storage.database.tables.operations import Job, save_run

events = logging.getLogger("jobs.events")
"""Logs the outcomes that a terminal user reads in the command's own report, but that a log file also needs."""


@contextmanager
def record_job_run(workspace: Workspace, job: Job, record_success: bool = True) -> Iterator[list[str]]:
    """Save the outcome of the job that runs in the block.

    The run has failed if the block raises, or appends a cause to the yielded list. A success is saved only if
    `success_counts`.
    """
    failures: list[str] = []
    try:
        yield failures
    except Exception as error:
        if not isinstance(error, DatabaseUnavailableError):
            with suppress(RoadcastError), workspace.database.transaction() as connection:
                save_run(connection, job, str(error) or type(error).__name__)
        raise
    if failures or record_success:
        with workspace.database.transaction() as connection:
            save_run(connection, job, failures[0] if failures else None)
