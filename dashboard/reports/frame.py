"""The building blocks of every report (tables, rows of charts, sections), and their rendering as HTML."""

from collections.abc import Sequence
from dataclasses import dataclass
from importlib.resources import files
from math import isnan

from jinja2 import Environment, StrictUndefined

from dashboard.charts import Figure, plotly_script


@dataclass(frozen=True)
class Table:
    """A table of text, for a page or a terminal. The first column names the rows; the others are numbers."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    folded: bool = False
    """Whether a page shows the table collapsed at first."""


def format_number(value: float, decimals: int = 2) -> str:
    """Format a number for a table, with "-" for NaN."""
    return "-" if isnan(value) else f"{value:z.{decimals}f}"


@dataclass(frozen=True)
class ChartRow:
    """Charts that are shown side by side, if the window is wide enough."""

    figures: Sequence[Figure]
    title: str = ""


@dataclass(frozen=True)
class ReportSection:
    """A section of a report: a heading and a paragraph, then charts and tables."""

    title: str
    text: str
    charts: Sequence[ChartRow] = ()
    tables: Sequence[Table] = ()
    tables_first: bool = False


def render_page(title: str, subtitle: str, notes: Sequence[str], parts: Sequence[ReportSection]) -> str:
    """Return a report as one HTML document with plotly.js inside. All text is escaped."""
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    template = environment.from_string(files("dashboard.reports").joinpath("frame.html").read_text("utf-8"))
    script = plotly_script().decode()
    return template.render(title=title, subtitle=subtitle, notes=notes, parts=parts, script=script)
