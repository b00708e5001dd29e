"""Build charts as the JSON that plotly.js draws, and lay out classes of demand for the calendar chart.

plotly.js reads labels as markup, so every label is escaped here.
"""

from collections.abc import Mapping, Sequence
from datetime import date
from html import escape
from importlib.resources import files
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from demand.periods import Periods
from sections.arrays import Floats, Ints
from sections.clock import date_of, weekday

Figure = dict[str, Any]

TEXT_COLOUR = "#1f2933"
_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9", "#7b52ab", "#555555")
SPEED_SCALE = {
    0: "#2d0a24",
    25: "#8c1030",
    45: "#d6402b",
    65: "#f7a541",
    82: "#fbe9a7",
    100: "#b5d9ec",
    120: "#7db6dc",
}
"""The colour of each speed in km/h.

It has no green, and up to free flow a slower speed is always darker, so it reads without colour vision.
"""
_ERROR_COLOURS = [[0, "#1b7837"], [0.5, "#fafafa"], [1, "#762a83"]]
_COUNT_COLOURS = ("#f6f9fb", "#b5d9ec", "#3f8fc6", "#14508a", "#0c2038")
WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_MAX_KMH, _MAX_ERROR_KMH = 120, 50
_SMALL_TITLE_CHARACTERS = 40
_DELAY_COLOURS = [[0, "#fbd98a"], [0.35, "#f08a3c"], [0.7, "#c22f2b"], [1, "#5a0d28"]]
QUARTER_HOURS = [f"{hour:02}:{minute:02}" for hour in range(24) for minute in range(0, 60, 15)]
QUARTER_HOUR_AXIS = {"type": "category", "tickvals": QUARTER_HOURS[::24], "tickangle": 0}


def plotly_script() -> bytes:
    """Return the plotly.js script, which is the only part of the plotly package that is used."""
    return files("plotly").joinpath("package_data/plotly.min.js").read_bytes()


def line_chart(
    title: str,
    x: Sequence[float] | Sequence[str],
    series: Mapping[str, ArrayLike],
    x_title: str,
    y_title: str,
    band: tuple[float, float] | None = None,
    x_axis: Mapping[str, Any] | None = None,
) -> Figure:
    """Return a line chart. Series are coloured by their order, and `band` shades a span of y."""
    traces = [
        {
            "name": escape_label(name),
            "x": list(x),
            "y": json_numbers(values, 3),
            "mode": "lines+markers" if len(x) <= 40 else "lines",
            "line": {"color": _COLOURS[index % len(_COLOURS)], "width": 2 if index else 3},
        }
        for index, (name, values) in enumerate(series.items())
    ]
    shade = {"type": "rect", "xref": "paper", "x0": 0, "x1": 1, "layer": "below", "line": {"width": 0}}
    layout = base_layout(title, 360) | {
        "xaxis": _axis(x_title) | dict(x_axis or {}),
        "yaxis": _axis(y_title) | {"rangemode": "tozero"},
        "shapes": [shade | {"y0": band[0], "y1": band[1], "fillcolor": "#e3f1e6"}] if band else [],
        "hovermode": "x unified",
        "showlegend": True,
        "legend": {"orientation": "h", "yref": "container", "y": 0, "yanchor": "bottom"},
    }
    return {"data": traces, "layout": layout}


def history_length_chart(
    title: str, days: Sequence[int], series: Mapping[str, ArrayLike], y_title: str
) -> Figure:
    """Return a line chart against days of history, on a logarithmic axis."""
    return line_chart(
        title, days, series, "days of history", y_title, x_axis={"type": "log", "tickvals": list(days)}
    )


def space_time_chart(
    title: str, times: Sequence[str], places_km: Floats, values_kmh: Floats, errors: bool = False
) -> Figure:
    """Return a time-space diagram of speeds or, with `errors`, of speed errors.

    `values_kmh` is (position, time), with positions in driving order, so traffic moves up the picture.
    """
    low, high = (-_MAX_ERROR_KMH, _MAX_ERROR_KMH) if errors else (0, _MAX_KMH)
    trace = {
        "type": "heatmap",
        "x": list(times),
        "y": json_numbers(places_km, 3),
        "z": json_numbers(values_kmh, 1),
        "zmin": low,
        "zmax": high,
        "colorscale": _ERROR_COLOURS
        if errors
        else [[kmh / high, colour] for kmh, colour in SPEED_SCALE.items()],
        "colorbar": {"title": {"text": "km/h"}, "thickness": 10, "outlinewidth": 0, "xpad": 4},
        "hovertemplate": "%{x|%H:%M}, km %{y}: %{z} km/h<extra></extra>",
        "hoverongaps": False,
    }
    upward = "reversed" if places_km[0] > places_km[-1] else True
    layout = base_layout(title, 320) | {
        "xaxis": _axis("local time") | {"tickformat": "%H:%M", "showgrid": False},
        "yaxis": _axis("position, km") | {"autorange": upward, "showgrid": False},
        "plot_bgcolor": "#b9bec4",
    }
    return {"data": [trace], "layout": layout}


def day_by_time_chart(title: str, dates: Sequence[date], values: Floats, unit: str) -> Figure:
    """Return a heat map of `values`, which is (date, quarter of an hour), with the first date at the top."""
    labels = [f"{day:%a} {day.day} {day:%b %Y}" for day in dates]
    ticks = [i for i, day in enumerate(dates) if day.weekday() == 0 or len(dates) <= 7][
        :: len(dates) // 70 + 1
    ]
    trace = {
        "type": "heatmap",
        "x": QUARTER_HOURS,
        "y": labels,
        "z": json_numbers(values, 1),
        "zmin": 0,
        "colorscale": _DELAY_COLOURS,
        "colorbar": {"title": {"text": unit}, "thickness": 8, "outlinewidth": 0, "xpad": 4},
        "hovertemplate": f"%{{y}}, %{{x}}: %{{z}} {unit}<extra></extra>",
        "hoverongaps": False,
    }
    days = {"tickvals": [labels[i] for i in ticks], "ticktext": [labels[i][:-5] for i in ticks]}
    layout = base_layout(title, 250) | {
        "xaxis": _axis("") | QUARTER_HOUR_AXIS,
        "yaxis": _axis("") | days | {"type": "category", "autorange": "reversed"},
        "plot_bgcolor": "#f6f9fb",
    }
    return {"data": [trace], "layout": layout}


def daily_bars(title: str, values: Mapping[date, float], unit: str) -> Figure:
    """Return a bar for each date."""
    trace = {
        "type": "bar",
        "x": [day.isoformat() for day in values],
        "y": json_numbers(list(values.values()), 1),
        "marker": {"color": _COLOURS[0]},
        "hovertemplate": f"%{{x|%a %e %b}}: %{{y:,}} {unit}<extra></extra>",
    }
    dates = {"type": "date", "tickformat": "%a %e %b"} | ({"dtick": 86_400_000} if len(values) <= 7 else {})
    return {
        "data": [trace],
        "layout": base_layout(title, 280) | {"xaxis": _axis("") | dates, "yaxis": _axis(unit)},
    }


def calendar_chart(weeks: Sequence[str], times: Sequence[str], classes: Ints) -> Figure:
    """Return a heat map of classes by week. `classes` is (week, weekday, time), numbered from 1, with 0 for none."""
    count, rows = int(classes.max()), [f"{day} {time}" for day in WEEKDAYS for time in times]
    trace = {
        "type": "heatmap",
        "x": list(weeks),
        "y": rows,
        "z": json_numbers(np.where(classes > 0, classes, np.nan).reshape(len(weeks), -1).T, 0),
        "zmin": 0.5,
        "zmax": count + 0.5,
        "colorscale": [
            [(i + edge) / count, _COLOURS[i % len(_COLOURS)]] for i in range(count) for edge in (0, 1)
        ],
        "colorbar": {
            "title": {"text": "class"},
            "dtick": -(-count // 12),
            "thickness": 12,
            "outlinewidth": 0,
        },
        "hovertemplate": "week of %{x}, %{y}: class %{z}<extra></extra>",
        "hoverongaps": False,
        "xgap": 1,
        "ygap": int(len(rows) <= 42),
    }
    days = {
        "tickvals": rows[:: len(times)],
        "ticktext": list(WEEKDAYS),
        "autorange": "reversed",
        "showgrid": False,
    }
    layout = base_layout("Classes", 420) | {
        "xaxis": _axis("") | {"showgrid": False, "type": "category", "nticks": 10},
        "yaxis": _axis("") | days,
    }
    return {"data": [trace], "layout": layout}


def heat_map(
    title: str, columns: Sequence[str], rows: Sequence[str], values: Floats, height: int, signed: bool = False
) -> Figure:
    """Return a heat map of `values`, which is (row, column).

    With `signed` the values run from −1 to 1. Otherwise they are counts, coloured by their square root.
    """
    roots = [[(stop / 4) ** 2, colour] for stop, colour in enumerate(_COUNT_COLOURS)]
    trace = {
        "type": "heatmap",
        "x": [escape_label(name) for name in columns],
        "y": [escape_label(name) for name in rows],
        "z": json_numbers(values, 2),
        **(
            {"zmin": -1, "zmax": 1, "colorscale": _ERROR_COLOURS}
            if signed
            else {"zmin": 0, "colorscale": roots}
        ),
        "colorbar": {"thickness": 10, "outlinewidth": 0, "xpad": 4},
        "hovertemplate": "%{y}<br>%{x}<br><b>%{z:,}</b><extra></extra>",
        "hoverongaps": False,
    }
    axis = _axis("") | {"type": "category", "showgrid": False, "tickfont": {"size": 10}}
    axes = {
        "xaxis": axis | {"nticks": 30 if len(columns) < 100 else 12},
        "yaxis": axis | {"autorange": "reversed"},
    }
    return {"data": [trace], "layout": base_layout(title, height) | axes}


def scatter_chart(
    title: str, x: Floats, y: Floats, names: Sequence[str], x_title: str, y_title: str
) -> Figure:
    """Return a scatter plot with the line y = x."""
    trace = {
        "x": json_numbers(x, 0),
        "y": json_numbers(y, 0),
        "text": [escape_label(name) for name in names],
        "mode": "markers",
        "marker": {"color": _COLOURS[0], "size": 4, "opacity": 0.4},
        "hovertemplate": "%{text}<br>%{x:,} against %{y:,}<extra></extra>",
    }
    top = float(np.max(x, initial=1))
    equal = {"type": "line", "x0": 0, "y0": 0, "x1": top, "y1": top, "line": {"color": "#555555", "width": 1}}
    return {
        "data": [trace],
        "layout": base_layout(title, 360)
        | {"xaxis": _axis(x_title), "yaxis": _axis(y_title), "shapes": [equal]},
    }


def base_layout(title: str, height: int) -> Figure:
    """Return the layout that every chart starts from."""
    return {
        "title": {"text": escape_label(title), "x": 0, "xref": "paper", "font": {"size": 14, "weight": 600}},
        "height": height,
        "margin": {"l": 50, "r": 16, "t": 36, "b": 48},
        "font": {"family": "system-ui, sans-serif", "size": 12, "color": TEXT_COLOUR},
    }


def _axis(title: str) -> Figure:
    return {
        "title": {"text": escape_label(title)},
        "automargin": True,
        "gridcolor": "#e8ebee",
        "zeroline": False,
    }


def shorten_title(title: str) -> str:
    """Cut a title to what fits over a chart that is a third of a page wide."""
    return title if len(title) <= _SMALL_TITLE_CHARACTERS else f"{title[: _SMALL_TITLE_CHARACTERS - 1]}…"


def escape_label(text: str) -> str:
    """Escape text so that plotly.js does not read it as markup."""
    return escape(text, quote=False)


def json_numbers(values: ArrayLike, decimals: int) -> Any:
    """Round the values and return them as nested lists, with None for NaN, which JSON lacks."""
    rounded = np.round(np.asarray(values, np.float64), decimals)
    return np.where(np.isfinite(rounded), rounded.astype(object), np.array(None)).tolist()


def times_of_day(periods: Periods) -> list[str]:
    """Return the start of each of a day's intervals, as HH:MM."""
    return ["{:02}:{:02}".format(*divmod(i * periods.interval_min, 60)) for i in range(periods.per_day)]


def arrange_by_week(first_day: int, per_day: int, classes: Ints) -> tuple[list[str], Ints]:
    """Arrange a series of classes as (week, weekday, interval), and return each Monday's date and that array.

    `classes` starts at the midnight that begins `first_day`. Class 0 means none, and pads the first and last
    week.
    """
    days_before = int(weekday(first_day))
    before = days_before * per_day
    weeks = np.pad(classes, (before, -(before + len(classes)) % (7 * per_day))).reshape(-1, 7, per_day)
    return [str(date_of(first_day - days_before + 7 * week)) for week in range(len(weeks))], weeks
