"""Outside files in, plain tables out."""

from storage.formats.columns import TableName
from storage.formats.files import InputFile, find_files
from storage.formats.holidays import read_holidays
from storage.formats.incidents import read_incidents
from storage.formats.network import read_network
from storage.formats.opening import Source, identify
from storage.formats.options import ReadOptions
from storage.formats.output import write_table
from storage.formats.readings import read_readings
from storage.formats.report import Rejection, Report
from storage.formats.weather import read_weather

__all__ = [
    "InputFile",
    "ReadOptions",
    "Rejection",
    "Report",
    "Source",
    "TableName",
    "find_files",
    "identify",
    "read_holidays",
    "read_incidents",
    "read_network",
    "read_readings",
    "read_weather",
    "write_table",
]
