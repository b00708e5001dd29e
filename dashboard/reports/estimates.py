"""How well estimated demand fits the counts."""

from collections.abc import Sequence

import numpy as np

from dashboard.charts import line_chart, scatter_chart
from dashboard.reports.frame import ChartRow, ReportSection, Table, format_number
from demand.goodness_of_fit import GOOD_GEH, geh
from sections.clock import date_of
from storage.database.tables.estimates import EstimatedDay

ESTIMATION_CAVEAT = (
    "Counts do not determine a matrix: very different ones load the roads alike. A good fit is no proof that these "
    "trips are the true ones. How far trips go, and which entry feeds which exit, come mostly from the prior."
)
_POINTS_DRAWN, _LINKS_LISTED = 4000, 10


def fit_table(estimates: Sequence[EstimatedDay]) -> Table:
    """Return a table of each date's R² and GEH, for the fitted counts and for any that were left out."""
    has_left_out = any(not np.isnan(each.left_out.r_squared) for each in estimates)
    header = [
        "date",
        "pattern",
        "R²",
        f"GEH under {GOOD_GEH:g}, %",
        *["left out: R²", "GEH, %"] * has_left_out,
    ]
    rows = [
        [
            f"{date_of(each.day):%a %Y-%m-%d}",
            "{}-{}".format(*each.pattern),
            *(
                cell
                for fit in (each.fitted, each.left_out)
                for cell in (format_number(fit.r_squared, 3), format_number(fit.good_geh_pct, 1))
            ),
        ][: len(header)]
        for each in estimates
    ]
    return Table(
        "The fit of each date: R² of the five-minute counts, and GEH of the hourly ones",
        header,
        rows,
        len(rows) > 14,
    )


def fit_section(estimates: Sequence[EstimatedDay]) -> ReportSection:
    """Return the report's section on fit: modelled against counted flows, R² by date, and the worst detectors."""
    counted, modelled = (
        np.concatenate([getattr(each, name).ravel() for each in estimates])
        for name in ("counted", "modelled")
    )
    links = np.concatenate([np.repeat(each.links, each.counted.shape[1]) for each in estimates])
    known = np.flatnonzero(~np.isnan(counted))
    drawn = np.random.default_rng(0).permutation(known)[:_POINTS_DRAWN]
    points = scatter_chart(
        "Hourly flows", counted[drawn], modelled[drawn], links[drawn].tolist(), "counted", "from the estimate"
    )
    series = {
        "fitted": [each.fitted.r_squared for each in estimates],
        "left out": [each.left_out.r_squared for each in estimates],
    }
    days = [str(date_of(each.day)) for each in estimates]
    judged = {name: own for name, own in series.items() if np.isfinite(own).any()}
    # On a scale of dates, a day or two would get ticks at hours or milliseconds.
    by_date = line_chart("R² by date", days, judged, "", "R²", x_axis={"type": "category", "nticks": 8})
    names, link = np.unique(links[known], return_inverse=True)
    means = [
        np.bincount(link, values[known]) / np.bincount(link)
        for values in (counted, modelled, geh(modelled, counted))
    ]
    rows = [
        [names[i], f"{means[0][i]:,.0f}", f"{means[1][i]:,.0f}", format_number(means[2][i], 1)]
        for i in np.argsort(-means[2])[:_LINKS_LISTED]
    ]
    worst = Table(
        "The detectors that fit worst", ["detector", "counted an hour", "from the estimate", "mean GEH"], rows
    )
    text = "The estimate, driven through the measured speeds, against the counts. Only those left out are a test."
    return ReportSection("Fit", text, [ChartRow([points, by_date])], [fit_table(estimates), worst])
