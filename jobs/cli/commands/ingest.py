"""`roadcast init`, `ingest` and `convert`: read a network's files and its readings."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Protocol

from jobs.cli.file_flags import (
    FileArguments,
    LocaleArguments,
    add_any_file_flags,
    add_file_timezone_flag,
    add_locale_flags,
    add_network_file_flags,
    add_network_filter_flags,
    add_paths_argument,
    check_file_flags,
    read_options,
)
from jobs.cli.parser import Commands
from jobs.cli.shared_flags import workspace_for
from jobs.cli.terminal import say, warn
from sections.errors import InputError

if TYPE_CHECKING:
    from jobs.runtime.workspace import Workspace
    from storage.formats import FoundNetwork, InputFile, ReadOptions


class InitArguments(LocaleArguments, Protocol):
    folder: str | None


def add_init(commands: Commands) -> None:
    parser = commands.add("init", init, "create or upgrade the store, and load or update the network")
    parser.add_argument(
        "folder", metavar="FOLDER", nargs="?", help="holds detectors.*, and maybe junctions.*, routes.*"
    )
    add_locale_flags(parser)
    add_network_file_flags(parser)
    add_network_filter_flags(parser)


def init(arguments: InitArguments) -> None:
    """Create or upgrade the store, and load the network if a folder is given."""
    from storage.formats import find_files

    network = read_checked_network(arguments.folder, arguments)
    if arguments.folder is not None:
        check_file_flags(find_files([arguments.folder]), read_options(arguments), arguments, "init")
    with workspace_for(arguments, create=True) as workspace:
        init_and_report(workspace, network, arguments)


def checked_read_options(arguments: FileArguments, network_timezone: str | None = None) -> ReadOptions:
    """Collect the flags that describe files, and refuse an unknown --format before any file is taken."""
    from storage.formats.opening import require_known_format

    options = read_options(arguments, network_timezone)
    require_known_format(options.format)
    return options


def read_checked_network(folder: str | None, arguments: LocaleArguments) -> FoundNetwork | None:
    """Check the locale and read the folder's network, so that a mistake is found before a store is made."""
    from jobs.runtime.locale import check_timezone_and_country
    from storage.formats import read_network

    check_timezone_and_country(arguments.timezone, arguments.country)
    return None if folder is None else read_network(folder, checked_read_options(arguments))


def init_and_report(workspace: Workspace, found: FoundNetwork | None, arguments: LocaleArguments) -> None:
    """Initialise the store with the network that was found, if any, and print what changed.

    On a terminal, the user is asked before another network replaces the store's.
    """
    from jobs import init as init_job
    from jobs.cli.ingest_report import report_network
    from jobs.cli.network_change import confirm_network_change
    from jobs.runtime.demo_guard import refuse_demo_store

    warnings = []
    if found is not None:
        refuse_demo_store(workspace)
        if (held := init_job.load_held_network(workspace)) is not None:
            if held.has_readings:
                init_job.refuse_other_timezone(held.timezone, arguments.timezone)
            warnings = confirm_network_change(held, found, arguments)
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
    for warning in warnings:
        warn(f"Warning: {warning}")
    if workspace.store.country is None:
        warn("No --country was given, so only the dates of a holidays table count as holidays.")


class IngestArguments(FileArguments, Protocol):
    paths: list[str]


def add_ingest(commands: Commands) -> None:
    parser = commands.add(
        "ingest", ingest, "store readings, weather, holidays, closures, incidents or demand"
    )
    add_paths_argument(parser)
    add_file_timezone_flag(parser)
    add_any_file_flags(parser)


def ingest(arguments: IngestArguments) -> None:
    """Store the files at the given paths."""
    from jobs.runtime.demo_guard import refuse_demo_store
    from jobs.runtime.locale import check_timezone_and_country
    from storage.formats import find_files

    check_timezone_and_country(arguments.timezone)
    files = find_files(arguments.paths)
    with workspace_for(arguments) as workspace:
        refuse_demo_store(workspace)
        ingest_and_report(workspace, files, arguments)


def ingest_and_report(workspace: Workspace, files: Sequence[InputFile], arguments: FileArguments) -> None:
    """Store the files, and print what became of each."""
    from jobs.cli.ingest_report import report_files
    from jobs.ingest import run as ingest_job

    options = read_options(arguments, workspace.store.timezone)
    check_file_flags(files, options, arguments)
    report_files(ingest_job.ingest(workspace, files, options), workspace.clock)


class ConvertArguments(FileArguments, Protocol):
    file: str


def add_convert(commands: Commands) -> None:
    parser = commands.add("convert", convert, "print any readable file as a plain CSV table")
    parser.add_argument("file", metavar="FILE", help="a plain table, or an agency's download")
    parser.add_argument("--timezone", metavar="TZ", help="the zone of times without an offset")
    add_any_file_flags(parser)
    add_network_filter_flags(parser)


def convert(arguments: ConvertArguments) -> None:
    """Print a file as plain CSV. What was left out or assumed goes to standard error."""
    from jobs import convert as convert_job
    from jobs.cli.ingest_report import remark_lines
    from storage.formats import ReadReport, find_files, identify
    from storage.formats.exports.output import write_csv

    files, report = find_files([arguments.file]), ReadReport()
    if len(files) > 1:
        raise InputError(f"{arguments.file}: holds {len(files)} files. Name one of them.")
    check_file_flags(files, read_options(arguments), arguments, "convert")
    sys.stdout.flush()
    write_csv(convert_job.convert(identify(files[0], read_options(arguments)), report), sys.stdout.buffer)
    left_out = [f"Left out: {count:,} {why}." for why, count in report.left_out.items() if count]
    for line in (*remark_lines(report, report.notes), *left_out):
        warn(line)
    for warning in report.warnings:
        warn(f"Warning: {warning}")
