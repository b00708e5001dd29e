"""Print what was loaded: the size of the network, and what became of each file."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence, Sized
from functools import reduce
from itertools import islice
from operator import or_

from jobs.cli.terminal import say, warn
from jobs.ingest.run import FileOutcome
from jobs.runtime.workspace import Workspace
from sections.clock import Clock
from sections.errors import InputError
from sections.wording import pluralise
from storage.formats import ReadReport

_FILES_LISTED = 20


def report_files(outcomes: Sequence[FileOutcome], clock: Clock) -> None:
    """Print what was stored from each file, and then raise `InputError` for the files that were refused.

    Of many files, only those with rejected rows, changed values or notes of their own are listed.
    """
    stored = [outcome for outcome in outcomes if outcome.stored]
    notes = Counter(note for outcome in stored for note in outcome.report.notes)
    repeated = {note: count for note, count in notes.items() if count > 1}
    remarkable = [
        o
        for o in stored
        if o.report.rejected or o.report.off_road or o.changes or set(o.report.notes) - repeated.keys()
    ]
    for outcome in stored if len(stored) <= _FILES_LISTED else remarkable[:_FILES_LISTED]:
        dropped = describe_dropped_rows([outcome.report])
        say(f"{outcome.name}: kept {pluralise(outcome.report.rows_kept, 'row')} of {outcome.table}{dropped}")
        for line in remark_lines(
            outcome.report, (note for note in outcome.report.notes if note not in repeated)
        ):
            say(f"  {line}")
        if outcome.changes:
            say(f"  {_describe_changes(outcome)}")
    if len(remarkable) > _FILES_LISTED:
        say(f"... and {len(remarkable) - _FILES_LISTED:,} more files with remarks; see the view ingests")
    if len(stored) > 1:
        kept = sum(outcome.report.rows_kept for outcome in stored)
        dropped = describe_dropped_rows([outcome.report for outcome in stored])
        say(f"Kept {pluralise(kept, 'row')} from {pluralise(len(stored), 'file')}{dropped}")
        if changed := sum(each.changed for outcome in stored for each in outcome.changes):
            say(f"  They changed {pluralise(changed, 'stored value')} in all.")
    for note, count in repeated.items():
        say(f"  In {count:,} files: {note}")
    if extents := [outcome.report.extent for outcome in stored if outcome.report.extent]:
        extent = reduce(or_, extents)
        first, stop = (f"{clock.time(slot):%Y-%m-%d %H:%M}" for slot in (extent.first_slot, extent.stop_slot))
        detectors = pluralise(int(extent.detectors.sum()), "detector")
        say(f"Readings from {first} to {stop}: {detectors}, {extent.missing_share:.1%} missing")
    _print_warnings(stored)
    if errors := [outcome.error for outcome in outcomes if outcome.error is not None]:
        raise InputError("\n".join(errors))
    if not stored:
        raise InputError(
            "These files describe the network, and hold no readings. Load them with `roadcast init`."
        )


def _print_warnings(stored: Sequence[FileOutcome]) -> None:
    """Print each distinct warning once, under the name of the first file that drew it."""
    names_by_warning = defaultdict(list)
    for outcome in stored:
        for warning in outcome.report.warnings:
            names_by_warning[warning].append(outcome.name)
    for warning, (first, *others) in islice(names_by_warning.items(), _FILES_LISTED):
        also = f" and {pluralise(len(others), 'other file')}" if others else ""
        warn(f"Warning: {first}{also}: {warning}")
    if len(names_by_warning) > _FILES_LISTED:
        warn(f"... and {len(names_by_warning) - _FILES_LISTED:,} more warnings; see the view ingests")


def report_network(workspace: Workspace) -> None:
    """Print the numbers of detectors, junctions, sections, regions and routes."""
    network = workspace.require_network()
    kinds = Counter(detector.kind for detector in network.detectors)
    parts: dict[str, Sized] = {
        "junction": {junction.junction for junction in network.junctions},
        "local section": {detector.local_section for detector in network.detectors} - {None},
        "global section": network.regions,
        "region": set(network.regions.values()),
        "route": network.route_keys,
    }
    detectors = ", ".join(pluralise(kinds[kind], kind) for kind in ("loop", "probe", "gate") if kinds[kind])
    say(f"Network: {detectors}; {', '.join(pluralise(len(found), noun) for noun, found in parts.items())}")


def remark_lines(report: ReadReport, notes: Iterable[str]) -> Iterator[str]:
    """Yield a line for each cause of rejected rows, with its cure, one for the events on no road, and the notes."""
    for cause, rejection in report.rejected.items():
        yield f"{cause}: {rejection.count:,} ({rejection}). {rejection.cure}".rstrip()
    if report.off_road:
        yield report.off_road
    yield from notes


def _describe_changes(outcome: FileOutcome) -> str:
    total = pluralise(sum(each.changed for each in outcome.changes), "stored value")
    by_measure = "; ".join(
        f"{each.changed:,} of {each.measure.name}, by {each.mean_absolute_change:,.1f} on average "
        f"(net {each.mean_change:+,.1f})"
        for each in outcome.changes
    )
    return f"Changed {total}: {by_measure}. `roadcast undo {outcome.ingest_id}` takes the file back."


def describe_dropped_rows(reports: Sequence[ReadReport]) -> str:
    """Return the end of a sentence about rows, such as ", 3 rejected"."""
    counts = {
        "with nothing measured": sum(report.rows_empty for report in reports),
        "of detectors outside the network": sum(report.rows_outside for report in reports),
        **sum((report.left_out for report in reports), Counter()),
        "rejected": sum(report.rows_rejected for report in reports),
    }
    return "".join(f", {count:,} {what}" for what, count in counts.items() if count)
