"""The frame of every report: parts of text, charts and tables, with the charts' script inside."""

from collections.abc import Sequence
from dataclasses import dataclass
from importlib.resources import files
from math import isnan

from jinja2 import Environment, StrictUndefined

from dashboard.charts import Figure, library

# MERGED: Tables of text, the same on a page and in a terminal.


@dataclass(frozen=True)
class Table:
    """The first column names the rows; the others are numbers."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    folded: bool = False


def number(value: float, decimals: int = 2) -> str:
    return "-" if isnan(value) else f"{value:z.{decimals}f}"


@dataclass(frozen=True)
class Charts:
    """Side by side, where the window is wide enough."""

    figures: Sequence[Figure]
    title: str = ""


@dataclass(frozen=True)
class Part:
    title: str
    text: str
    charts: Sequence[Charts] = ()
    tables: Sequence[Table] = ()


def render_page(title: str, subtitle: str, notes: Sequence[str], parts: Sequence[Part]) -> str:
    """All text is plain, and is escaped."""
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    template = environment.from_string(files("dashboard.reports").joinpath("frame.html").read_text("utf-8"))
    script = library().decode()
    return template.render(title=title, subtitle=subtitle, notes=notes, parts=parts, script=script)
