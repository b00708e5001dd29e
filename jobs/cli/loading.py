"""The commands that put data in and take it out."""

from collections import Counter
from collections.abc import Sequence, Sized

from jobs import export as export_job
from jobs import ingest as ingest_job
from jobs import init as init_job
from jobs.cli.arguments import Arguments
from jobs.cli.terminal import counted, say, warn, workspace_for
from jobs.cli.times import day_span
from jobs.workspace import Workspace
from sections.errors import InputError
from sections.network import Network
from storage.formats import InputFile, ReadOptions, find_files, read_network

_FILES_LISTED = 20


def init(arguments: Arguments) -> None:
    network = checked_network(arguments)
    with workspace_for(arguments, create=True) as workspace:
        init_and_report(workspace, network, arguments)


def ingest(arguments: Arguments) -> None:
    init_job.check_place(arguments.timezone, None)
    files = find_files(arguments.paths)
    with workspace_for(arguments) as workspace:
        ingest_and_report(workspace, files, arguments)


def export(arguments: Arguments) -> None:
    days = day_span(arguments.first_date, arguments.last_date)
    with workspace_for(arguments) as workspace:
        say(f"Wrote {counted(export_job.export(workspace, arguments.out, days), 'row')} to {arguments.out}")


def checked_network(arguments: Arguments) -> Network | None:
    """Mistakes are found before a store is made for them."""
    init_job.check_place(arguments.timezone, arguments.country)
    return None if arguments.folder is None else read_network(arguments.folder)


def init_and_report(workspace: Workspace, network: Network | None, arguments: Arguments) -> None:
    change = init_job.init(workspace, network, arguments.timezone, arguments.country)
    if network is None:
        say(f"The store is ready ({workspace.store.timezone}).")
        return
    report_network(workspace)
    if change.added != len(network.detectors) and change != init_job.NetworkChange():
        say(f"  {change.added} added, {change.retired} retired, {change.moved} moved to another section")
    if workspace.store.country is None:
        warn("No --country was given, so only the dates of a holidays table count as holidays.")


def report_network(workspace: Workspace) -> None:
    network = workspace.require_network()
    kinds = Counter(detector.kind for detector in network.detectors)
    parts: dict[str, Sized] = {
        "junction": {junction.junction for junction in network.junctions},
        "local section": {detector.local_section for detector in network.detectors} - {None},
        "global section": network.regions,
        "region": set(network.regions.values()),
        "route": network.route_keys,
    }
    detectors = ", ".join(counted(kinds[kind], kind) for kind in ("loop", "probe", "gate") if kinds[kind])
    say(f"Network: {detectors}; {', '.join(counted(len(found), noun) for noun, found in parts.items())}")


def read_options(workspace: Workspace, arguments: Arguments) -> ReadOptions:
    init_job.check_place(arguments.timezone, None)
    return ReadOptions(
        timezone=arguments.timezone or workspace.store.timezone, speed_unit=arguments.speed_unit
    )


def ingest_and_report(workspace: Workspace, files: Sequence[InputFile], arguments: Arguments) -> None:
    report_files(ingest_job.ingest(workspace, files, read_options(workspace, arguments), arguments.step))


def report_files(outcomes: Sequence[ingest_job.FileOutcome]) -> None:
    """Raises what went wrong, after saying what did not."""
    stored = [outcome for outcome in outcomes if outcome.stored]
    notes = Counter(note for outcome in stored for note in outcome.report.notes)
    repeated = {note: count for note, count in notes.items() if count > 1}
    for outcome in stored:
        own_notes = [note for note in outcome.report.notes if note not in repeated]
        if len(stored) <= _FILES_LISTED or outcome.report.rejected or own_notes:
            _report_file(outcome, own_notes)
    if len(stored) > 1:
        kept = sum(outcome.report.rows_kept for outcome in stored)
        say(f"Kept {counted(kept, 'row')} from {counted(len(stored), 'file')}")
    for note, count in repeated.items():
        say(f"  In {count} files: {note}")
    if errors := [outcome.error for outcome in outcomes if outcome.error is not None]:
        raise InputError("\n".join(errors))
    if not stored:
        raise InputError(
            "These files describe the network, and hold no readings. Load them with `roadcast init`."
        )


def _report_file(outcome: ingest_job.FileOutcome, notes: Sequence[str]) -> None:
    report = outcome.report
    others = {"with nothing measured": report.rows_empty, "rejected": report.rows_rejected}
    rest = "".join(f", {count:,} {what}" for what, count in others.items() if count)
    say(f"{outcome.name}: kept {counted(report.rows_kept, 'row')} of {outcome.table}{rest}")
    for cause, rejection in report.rejected.items():
        say(f"  {cause}: {rejection.count:,} ({rejection}). {rejection.cure}".rstrip())
    for note in notes:
        say(f"  {note}")
