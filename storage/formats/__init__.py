"""Reading outside files as plain tables.

`open_source` opens and recognises a file, and the `read_…` functions turn it into a table. On the way,
`containers` splits bytes into cells, `parsing` turns cells into times and numbers, `agencies` handles each
agency's layout, and `tables` checks the result.
"""

from storage.formats.exports.output import write_table
from storage.formats.files import InputFile, expand_archive, find_files
from storage.formats.flag_effects import Purpose, explain_unused_flags
from storage.formats.opening import RecognisedFile, identify, open_source
from storage.formats.options import ReadOptions
from storage.formats.report import ReadReport, Rejection
from storage.formats.tables.closures import events_table, holds_events, read_events
from storage.formats.tables.columns import TableName
from storage.formats.tables.conditions import read_holidays, read_incidents, read_weather
from storage.formats.tables.network import FoundNetwork, detectors_table, network_table, read_network
from storage.formats.tables.readings import read_readings
from storage.formats.tables.resampling import Resampler, is_regular
from storage.formats.tables.trips import DemandTable, read_demand
from storage.formats.tables.user_layout import require_headings

__all__ = [
    "DemandTable",
    "FoundNetwork",
    "InputFile",
    "Purpose",
    "ReadOptions",
    "ReadReport",
    "RecognisedFile",
    "Rejection",
    "Resampler",
    "TableName",
    "detectors_table",
    "events_table",
    "expand_archive",
    "explain_unused_flags",
    "find_files",
    "holds_events",
    "identify",
    "is_regular",
    "network_table",
    "open_source",
    "read_demand",
    "read_events",
    "read_holidays",
    "read_incidents",
    "read_network",
    "read_readings",
    "read_weather",
    "require_headings",
    "write_table",
]
