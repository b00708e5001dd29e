"""The accuracy of the flow forecast on the real networks that have counts, beside two baselines.

The weekly mean is that of the same weekday and time in the last eight weeks. The scaled profile is the weekly mean,
smoothed over 25 minutes, times today's ratio to it. That ratio is a mean that fades over 25 minutes, and its effect
fades over four hours. All three are scored on the same points: those that have a count and all three forecasts.
"""

import tempfile
from argparse import ArgumentParser
from contextlib import contextmanager, nullcontext
from datetime import date
from pathlib import Path

import numpy as np

from benchmarks.accuracy import NETWORKS, load_home, table
from jobs.backtest.run import horizon_to_step
from jobs.runtime.forecasting.plan import update_inputs_and_plan
from jobs.runtime.forecasting.sound_readings import read_masked_readings
from jobs.runtime.forecasting.update_date_list import update_date_lists
from jobs.runtime.settings import Settings
from jobs.runtime.snapshot import locked_snapshot
from jobs.runtime.workspace import open_workspace
from sections.clock import HORIZON_SLOTS, HORIZON_STEPS, SLOT_MIN, day_span
from sections.history.nan_statistics import nan_mean, nan_to_zero
from sections.history.readings import ReadingRequest
from sections.history.view import History
from sections.learning.features import feature_requests
from sections.measures import FLOW
from sections.methods.flows import forecast_flows

COUNTED_NETWORKS = ("taiwan", "orange-county", "korea")
HORIZONS_MIN = (15, 60, 240)
FORECASTS = ("weekly mean", "scaled profile", "Roadcast")
WEEKS, RATIO_SLOTS = 8, 36


def main():
    parser = ArgumentParser(prog="python -m benchmarks.flows", description=__doc__)
    parser.add_argument(
        "--network", action="append", choices=COUNTED_NETWORKS, help="repeatable (default: all)"
    )
    parser.add_argument("--validation", action="store_true", help="use the days before the test days")
    parser.add_argument(
        "--every", type=int, default=60, metavar="MINUTES", help="between forecasts (default: 60)"
    )
    parser.add_argument("--homes", metavar="FOLDER", help="keep the loaded stores here between runs")
    options = parser.parse_args()
    for name in options.network or COUNTED_NETWORKS:
        first, last = NETWORKS[name].validation if options.validation else NETWORKS[name].test
        days = day_span(date.fromisoformat(first), date.fromisoformat(last))
        with open_sections(options.homes, name) as (sections, _):
            report(f"{name}, {first} to {last}", sections, days, max(options.every // SLOT_MIN, 1))


@contextmanager
def open_sections(homes, name):
    """Load a network, and yield each section's context and stored history, and the days that have readings."""
    with nullcontext(homes) if homes else tempfile.TemporaryDirectory() as folder:
        home = load_home(Path(folder).absolute(), name, without_conditions=False)
        with open_workspace(Settings(home, workers=1)) as workspace, locked_snapshot(workspace) as snapshot:
            days = range(int(snapshot.days[0]), int(snapshot.days[-1]) + 1)
            date_lists = update_date_lists(workspace, snapshot, days.stop + 1)
            plan = update_inputs_and_plan(workspace, snapshot, days, ["analog"], date_lists=date_lists)
            sections = plan.snapshot.layout().sections
            yield [(plan.context(each), plan.snapshot.stored_history(each)) for each in sections], days


def measured_flows(context, stored, slots):
    """Return the counts that forecasts issued at `slots` are scored against, as (issue time, step, detector)."""
    request = ReadingRequest(FLOW, context.section.road_columns)
    span = range(min(slots), max(slots) + HORIZON_SLOTS + 1)
    return read_masked_readings(context, stored, [request], span, hindsight=True)[FLOW].read(
        slots, HORIZON_SLOTS
    )


def baselines(history):
    """Return the weekly mean and the scaled profile, each (step, detector)."""
    readings, offsets = history.readings(FLOW), np.arange(-RATIO_SLOTS - 2, HORIZON_SLOTS + 2)
    weekly = nan_mean(readings.at(history.same_times(history.today - 7 * np.arange(1, WEEKS + 1), offsets)))
    profile = nan_mean(np.array([weekly[shift : len(weekly) - 4 + shift] for shift in range(5)]))
    today, usual = readings.before(history.now, RATIO_SLOTS), profile[:RATIO_SLOTS]
    fade = np.exp(-np.arange(RATIO_SLOTS)[::-1] * SLOT_MIN / 25)
    gap = nan_to_zero(nan_mean(today - usual, fade) / (nan_mean(usual + 0 * today, fade) + 1))
    kept = np.exp(-(HORIZON_STEPS[:, None] + 1) * SLOT_MIN / 240)
    return weekly[RATIO_SLOTS + 2 : -2], profile[RATIO_SLOTS:] * (1 + gap * kept)


def score(sections, days, every_slots):
    """Return the points at each step, the MAE as (forecast, step), and the percent within the range at each step."""
    points, within = np.zeros((2, HORIZON_SLOTS))
    errors = np.zeros((len(FORECASTS), HORIZON_SLOTS))
    for context, stored in sections:
        slots = range(*context.clock.midnight([days.start, days.stop]).tolist(), every_slots)
        columns = context.section.road_columns
        long_request = [ReadingRequest(FLOW, columns, 7 * WEEKS)]
        for now, counts in zip(slots, measured_flows(context, stored, slots), strict=True):
            flows = forecast_flows(history_at(context, stored, feature_requests(context.section), now))
            if flows is None:
                continue
            misses = np.abs([*baselines(history_at(context, stored, long_request, now)), flows[0]] - counts)
            scored = ~np.isnan(misses).any(axis=0)
            points += scored.sum(axis=1)
            errors += np.where(scored, misses, 0).sum(axis=2)
            within += (scored & (flows[1] <= counts) & (counts <= flows[2])).sum(axis=1)
    return points, errors / points, 100 * within / points


def history_at(context, stored, requests, now):
    """Return what a live cycle would have known at slot `now`."""
    return History(context, read_masked_readings(context, stored, requests, range(now, now + 1)), now)


def report(title, sections, days, every_slots):
    points, errors, coverage = score(sections, days, every_slots)
    rows = dict(zip(FORECASTS, errors, strict=True))
    rows["% better than the scaled profile"] = 100 * (1 - errors[2] / errors[1])
    rows["% within p10 to p90"] = coverage
    steps = [*map(horizon_to_step, HORIZONS_MIN)]
    table(
        f"{title}: MAE in vehicles in five minutes by minutes ahead, on {points[steps[1]]:,.0f} points at 60",
        ["", *map(str, HORIZONS_MIN), "mean of all 72 steps"],
        [[name, *row[steps], row.mean()] for name, row in rows.items()],
    )


if __name__ == "__main__":
    main()
