"""Ingesting what has arrived in the inbox."""

from collections.abc import Sequence
from itertools import islice

from jobs.ingest.run import FileOutcome, ingest_isolating_crashes
from jobs.runtime.job_records import events, record_job_run
from jobs.runtime.workspace import Workspace
from storage.database.tables.operations import reserve_ingest_ids, save_ingested
from storage.formats import ReadOptions, expand_archive
from storage.inbox import ClaimedFile, Inbox

_PATIENCE_S = 30.0
"""How long to wait for another writer. A cycle follows the inbox, and must not wait out a long backfill."""
_NETWORK_TABLE = "it describes the network. Load it with `roadcast init`."


def ingest_inbox(workspace: Workspace, inbox: Inbox, options: ReadOptions) -> list[FileOutcome]:
    """Ingest the files in the inbox, and move each to the accepted or the rejected ones.

    If the store or the database fails, the files stay claimed, and are taken again next time. A file that may
    not be read or moved counts as refused, and holds up no other.
    """
    workspace.database.require_free("inbox", _PATIENCE_S)
    with workspace.database.lock("inbox"):
        with record_job_run(workspace, "ingest", record_success=False):
            if claimed := inbox.claim():
                workspace.database.require_free("writing", _PATIENCE_S)
        outcomes = _ingest_claimed(workspace, inbox, claimed, options) if claimed else []
        return outcomes + _record_refusals(workspace, inbox)


def _ingest_claimed(
    workspace: Workspace, inbox: Inbox, claimed: list[ClaimedFile], options: ReadOptions
) -> list[FileOutcome]:
    with inbox.open_claimed(claimed) as files:
        unpacked = {each: expand_archive(file) for each, file in files.items()}
        outcomes = ingest_isolating_crashes(
            workspace, [file for members in unpacked.values() for file in members], options
        )
    in_order = iter(outcomes)
    for each, members in unpacked.items():
        _accept_or_reject(inbox, each, list(islice(in_order, len(members))))
    inbox.expire_done(workspace.settings.keep_inbox_days)
    return outcomes


def _record_refusals(workspace: Workspace, inbox: Inbox) -> list[FileOutcome]:
    """Log the files that could not be read or moved, and list them among the refused files in the database."""
    if not (refusals := inbox.pop_refusals()):
        return []
    with workspace.database.transaction() as connection:
        ids = reserve_ingest_ids(connection, len(refusals))
        outcomes = [
            FileOutcome(url, error=message, ingest_id=ingest_id)
            for (url, message), ingest_id in zip(refusals.items(), ids, strict=True)
        ]
        records = [outcome.record for outcome in outcomes]
        save_ingested(connection, records)
    for record in records:
        events.error("Refused %s", record.error, extra={"event": "file_refused", **vars(record)})
    return outcomes


def _accept_or_reject(inbox: Inbox, claimed: ClaimedFile, outcomes: Sequence[FileOutcome]) -> None:
    """Move a file out of the inbox.

    An archive is rejected if any member was refused, so that it is kept for inspection.
    """
    if errors := [outcome.error for outcome in outcomes if outcome.error is not None]:
        stored = [f"{outcome.name}: stored." for outcome in outcomes if outcome.stored]
        inbox.reject(claimed, "\n".join([*errors, *stored]))
    elif any(outcome.stored for outcome in outcomes):
        inbox.accept(claimed)
    else:
        inbox.reject(claimed, "\n".join(f"{outcome.name}: {_NETWORK_TABLE}" for outcome in outcomes))
