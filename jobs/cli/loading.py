"""The commands that put data in and take it out."""

import sys
from collections import Counter
from collections.abc import Sequence, Sized

from jobs import convert as convert_job
from jobs import init as init_job
from jobs.cli.arguments import Arguments
from jobs.cli.ingest_report import remarks, report_files
from jobs.cli.inputs import read_options
from jobs.cli.terminal import say, warn, workspace_for
from jobs.ingest import run as ingest_job
from jobs.runtime.demo_guard import refuse_demo_store
from jobs.runtime.locale import check_place
from jobs.runtime.workspace import Workspace
from sections.errors import InputError
from sections.wording import counted
from storage.formats import (
    FoundNetwork,
    InputFile,
    Report,
    find_files,
    identify,
    read_network,
    require_headings,
)
from storage.formats.exports.output import write_csv


def init(arguments: Arguments) -> None:
    network = checked_network(arguments)
    with workspace_for(arguments, create=True) as workspace:
        init_and_report(workspace, network, arguments)


def ingest(arguments: Arguments) -> None:
    check_place(arguments.timezone)
    files = find_files(arguments.paths)
    with workspace_for(arguments) as workspace:
        refuse_demo_store(workspace)
        ingest_and_report(workspace, files, arguments)


def convert(arguments: Arguments) -> None:
    """What was left out or assumed goes to standard error."""
    files, report = find_files([arguments.file]), Report()
    if len(files) > 1:
        raise InputError(f"{arguments.file}: holds {len(files)} files. Name one of them.")
    require_headings(files, read_options(arguments))
    sys.stdout.flush()
    write_csv(convert_job.convert(identify(files[0], read_options(arguments)), report), sys.stdout.buffer)
    for line in remarks(report, report.notes):
        warn(line)


def checked_network(arguments: Arguments) -> FoundNetwork | None:
    """Mistakes are found before a store is made for them."""
    check_place(arguments.timezone, arguments.country)
    return None if arguments.folder is None else read_network(arguments.folder, read_options(arguments))


def init_and_report(workspace: Workspace, found: FoundNetwork | None, arguments: Arguments) -> None:
    if found is not None:
        refuse_demo_store(workspace)
    network, place = found.network if found else None, (arguments.timezone, arguments.country)
    change = init_job.init(
        workspace, network, *place, (found.timezone, found.country) if found else (None, None)
    )
    if found is None or network is None:
        say(f"The store is ready ({workspace.store.timezone}).")
        return
    report_network(workspace)
    for note in found.notes:
        say(f"  {note}")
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


def ingest_and_report(workspace: Workspace, files: Sequence[InputFile], arguments: Arguments) -> None:
    options = read_options(arguments, workspace.store.timezone)
    require_headings(files, options)
    report_files(ingest_job.ingest(workspace, files, options), workspace.clock)
