"""Which flags have an effect on which files, so that a flag without any draws a warning.

Flags describe a whole folder of mixed files, so one file that uses a flag is enough.
"""

from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

import polars as pl

from sections.errors import InputError
from storage.formats.agencies.format import AgencyFormat, FileSample
from storage.formats.agencies.pems import web_reports
from storage.formats.agencies.taiwan.products import product_in_name
from storage.formats.agencies.webtris.reader import lacks_site
from storage.formats.containers.cells import Cells, column_at
from storage.formats.containers.streams import reporting_damage
from storage.formats.files import InputFile
from storage.formats.opening import RecognisedFile, open_source
from storage.formats.options import ReadOptions
from storage.formats.parsing.dates import numeric_parts
from storage.formats.parsing.values import is_missing
from storage.formats.report import ReadReport
from storage.formats.tables.columns import CLOSURE_TIMES, COUNTS
from storage.formats.tables.user_layout import is_of_one_detector
from storage.formats.tables.wide_layout import WideCells, is_wide, stated_measure, time_columns

Purpose = Literal["init", "ingest", "run", "convert"]
"""Why files are read: for their network, their rows, both, or to be printed."""


@dataclass(frozen=True)
class _Flag:
    spelling: str
    scope: str
    """Completes "It applies only to"."""


_FLAGS = {
    "timezone": _Flag("--timezone", "times without an offset, in a format that has no time zone of its own"),
    "format": _Flag("--format", "files that are of that format"),
    "speed_unit": _Flag("--speed-unit", "speeds in your own tables whose heading or --measure gives no unit"),
    "flow_unit": _Flag("--flow-unit", "flow, inflow and outflow in your own tables of readings"),
    "step_min": _Flag("--step", "readings and O-D tables that do not state their step"),
    "stamp": _Flag("--stamp", "your own tables of readings, and DATEX II"),
    "measure": _Flag("--measure", "wide tables, and TDCS files whose names lack their product"),
    "detector": _Flag("--detector", "a file of one detector that does not name it, and NOAA stations"),
    "date_order": _Flag("--date-order", "dates such as 01/02/2024"),
    "decimal": _Flag("--decimal", "numbers that your own tables hold as text"),
    "encoding": _Flag("--encoding", "tables that are saved as text"),
    "precipitation_unit": _Flag("--precipitation-unit", "NOAA files"),
    "sites": _Flag("--sites", "an agency's network, and readings of NPMRDS, INRIX XD, MnDOT and DATEX II"),
    "entry_code": _Flag("--entry-code", "Korean counts at toll gates"),
    "time": _Flag("--time", "OMX files"),
    "matrices": _Flag("--matrix", "OMX files"),
    "lookup": _Flag("--lookup", "OMX files"),
    "roads": _Flag("--road", "a list of detectors"),
    "bbox": _Flag("--bbox", "a list of detectors"),
}
"""By field of `ReadOptions`. `--columns` is absent, since `require_headings` refuses one that fits no file."""

_AGENCY_FLAGS: dict[str, set[str]] = {
    "pems": {"date_order", "encoding"},
    "npmrds": {"date_order", "decimal", "encoding", "sites", "step_min"},
    "inrix": {"date_order", "decimal", "encoding", "sites", "step_min"},
    "webtris": {"date_order", "encoding"},
    "korea": {"date_order", "encoding", "step_min"},
    "tdcs": {"date_order"},
    "datex2": {"date_order", "sites", "stamp", "step_min"},
    "mndot": {"sites"},
    "noaa": {"date_order", "decimal", "encoding", "detector", "precipitation_unit"},
    "wzdx": set(),
    "bikeshare": {"date_order", "encoding"},
    "omx": {"time", "matrices", "lookup"},
}
"""The flags that a format reads in any of its files. `_agency_flags` adds those that depend on the file."""

_NETWORK_FLAGS = {"format", "encoding", "decimal", "sites", "roads", "bbox"}
_NETWORK_TABLES = ("detectors", "junctions", "routes")
_WITH_OFFSET = r"(?i):[0-9]{2}(?:\.[0-9]+)?\s*(?:z|utc|gmt|[-+][0-9]{2}(?::?[0-9]{2})?)\s*$"


def explain_unused_flags(
    files: Sequence[InputFile], options: ReadOptions, given: Collection[str], purpose: Purpose
) -> list[str]:
    """Explain each flag that has an effect on none of the files. `given` names fields of `ReadOptions`.

    Files are looked at only until every flag has found a use.
    """
    unused = _FLAGS.keys() & set(given)
    if purpose in ("init", "run"):  # these describe the network, whatever its files are
        unused -= {"timezone", "roads", "bbox"}
    kinds: list[str] = []
    for file in files:
        if not unused:
            break
        # Reading a bad file will tell what is wrong with it.
        with suppress(InputError), open_source(file, options) as source, reporting_damage(file):
            unused -= _used_flags(source, options, unused, purpose)
            kinds.append(source.format.title if source.format else f"a table of {source.table}")
    if not kinds:
        return []
    read_as = " or ".join(dict.fromkeys(kinds))
    found = f"{files[0].name} is" if len(files) == 1 else "the files are"
    return [
        f"{flag.spelling} has no effect: `init` reads only the network. Pass it to `ingest` or `run`."
        if purpose == "init" and name not in _NETWORK_FLAGS
        else f"{flag.spelling} has no effect. It applies only to {flag.scope}; {found} read as {read_as}."
        for name, flag in _FLAGS.items()
        if name in unused
    ]


def _used_flags(source: RecognisedFile, options: ReadOptions, sought: set[str], purpose: Purpose) -> set[str]:
    sample = source.sample or FileSample(source.file, options)
    if source.format is not None:
        used = _agency_flags(source, source.format, sample, options)
        if source.format.network and purpose in ("init", "run"):
            used.add("sites")
        if purpose == "init":  # some agencies' networks are built from their readings
            return used - {"stamp", "entry_code", "precipitation_unit"}
    elif purpose == "init" and source.table not in _NETWORK_TABLES:
        return set()
    else:
        used = _plain_flags(source, sample.cells, sought, purpose)
    if source.table == "detectors":
        used |= {"roads", "bbox"}
    if source.table == "demand":
        used.add("step_min")
    return used


def _agency_flags(
    source: RecognisedFile, agency: AgencyFormat, sample: FileSample, options: ReadOptions
) -> set[str]:
    used = {"format", *_AGENCY_FLAGS[agency.name]}
    if source.options.timezone == options.timezone:
        used.add("timezone")
    if source.table == "readings":
        if agency.name == "pems":
            used.add("detector" if web_reports.is_report(sample) else "step_min")
        elif agency.name == "webtris" and lacks_site(sample):
            used.add("detector")
        elif agency.name == "tdcs" and product_in_name(source.file) is None:
            used.add("measure")
        elif agency.name == "korea":
            used.add("entry_code")
    return used


def _plain_flags(source: RecognisedFile, cells: Cells, sought: set[str], purpose: Purpose) -> set[str]:
    options, is_readings = source.options, source.table == "readings"
    wide = is_readings and is_wide(cells, options)
    uses = {
        "format": options.format == ("wide" if wide else "plain"),
        "encoding": cells.delimiter is not None,
        "decimal": not cells.by_column,
    }
    if wide:
        layout = WideCells(cells, source.file, options)
        uses |= {
            "measure": True,
            "detector": layout.given_detector is not None,
            "speed_unit": stated_measure(source.file, options) == "speed",
            "flow_unit": not set(COUNTS).isdisjoint(layout.columns),
        }
    elif is_readings:
        uses |= {
            "detector": is_of_one_detector(cells),
            "speed_unit": "speed" in cells.columns,
            "flow_unit": not set(COUNTS).isdisjoint(cells.columns),
        }
    uses |= {"stamp": is_readings, "step_min": is_readings}
    if is_readings and "step_min" in sought and "step_min" in cells.columns:
        uses["step_min"] = _any_cell(cells, [cells.columns.index("step_min")], is_missing)
    if source.table not in (*_NETWORK_TABLES, "node_pairs"):
        names = CLOSURE_TIMES if source.table == "closures" else ("date", "time", "started_at")
        dated = [index for index, name in enumerate(cells.columns) if name in names]
        dated = dated or list(time_columns(cells).values())
        if "date_order" in sought:
            uses["date_order"] = _any_cell(cells, dated, lambda each: numeric_parts(each)["a"].is_not_null())
        if "timezone" in sought:  # `convert` also prints its times in that zone
            uses["timezone"] = source.table != "holidays" and (
                purpose == "convert" or _any_cell(cells, dated, lambda each: ~each.str.contains(_WITH_OFFSET))
            )
    return {name for name, is_used in uses.items() if is_used}


def _any_cell(cells: Cells, indexes: list[int], test: Callable[[pl.Series], pl.Series]) -> bool:
    """Tell whether any cell of these columns passes `test`, reading no further than the first that does."""
    names = [column_at(index) for index in indexes]
    batches = cells.read(names, ReadReport()) if names else ()
    return any(test(rows[name].unique().cast(pl.String)).any() for rows in batches for name in names)
