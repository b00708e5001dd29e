"""The accuracy of the seven-day outlook on real networks, against the weekly mean on the same points.

An outlook is made for each day from the dates before it, as `daily` makes it. The weekly mean is that of the same
weekday and time in the last seven weeks that were known by then. Its travel times are driven through those means.
"""

import tempfile
from argparse import ArgumentParser
from collections import defaultdict
from contextlib import nullcontext
from datetime import date
from pathlib import Path

import numpy as np

from benchmarks.accuracy import NETWORKS, load_home, table
from jobs.daily.update_outlook import plan_outlook_dates
from jobs.runtime.forecasting.contexts import ContextBuilder
from jobs.runtime.forecasting.sound_readings import read_masked_readings
from jobs.runtime.forecasting.update_date_list import update_date_lists
from jobs.runtime.settings import Settings
from jobs.runtime.snapshot import locked_snapshot
from jobs.runtime.workspace import open_workspace
from sections.clock import HORIZON_SLOTS, SLOT_MIN, SLOTS_PER_DAY, SLOTS_PER_HOUR, day_span
from sections.history.nan_statistics import nan_mean
from sections.history.readings import ReadingRequest
from sections.history.view import History
from sections.measures import SPEED
from sections.outlook.dates import AHEAD_DAYS
from sections.outlook.speeds import section_outlook
from sections.outlook.trips import Outlook
from sections.routing.driving import drive
from sections.routing.travel_times import measured_minutes

LUNAR_NEW_YEAR = day_span(date(2024, 2, 8), date(2024, 2, 12))
"""Korea's four days off, and their eve."""
LONG_ROUTE_KM = 100
HOURS = np.arange(0, SLOTS_PER_DAY, SLOTS_PER_HOUR)
"""A trip leaves on every route at each of these slots of the day."""
SPAN_SLOTS = SLOTS_PER_DAY + HORIZON_SLOTS


def main():
    parser = ArgumentParser(prog="python -m benchmarks.outlook", description=__doc__)
    parser.add_argument("--network", action="append", choices=NETWORKS, help="repeatable (default: all)")
    parser.add_argument("--validation", action="store_true", help="use the days before the test days")
    parser.add_argument("--homes", metavar="FOLDER", help="keep the loaded stores here between runs")
    options = parser.parse_args()
    with nullcontext(options.homes) if options.homes else tempfile.TemporaryDirectory() as homes:
        for name in options.network or NETWORKS:
            first, last = NETWORKS[name].validation if options.validation else NETWORKS[name].test
            days = day_span(date.fromisoformat(first), date.fromisoformat(last))
            home = load_home(Path(homes).absolute(), name, without_conditions=False)
            with open_workspace(Settings(home)) as workspace, locked_snapshot(workspace) as snapshot:
                totals = Replay(workspace, snapshot, days).score(LUNAR_NEW_YEAR if name == "korea" else ())
            report(f"{name}, {first} to {last}", totals)


class Replay:
    """Makes the outlook of each day that reaches the scored days, and scores it."""

    def __init__(self, workspace, snapshot, days):
        self.workspace, self.snapshot, self.days = workspace, snapshot, days
        self.clock, self.layout, self.road_map = workspace.clock, snapshot.layout(), snapshot.network.road_map
        self.date_lists = update_date_lists(workspace, snapshot, days.stop)
        self.made_on = range(days.start - AHEAD_DAYS, days.stop)
        self.contexts = ContextBuilder(workspace, self.date_lists.by_section, self.made_on)
        self.is_long = np.array([path.length_km.sum() >= LONG_ROUTE_KM for path in self.layout.paths])

    def score(self, festival):
        """Return the sums of `tally` by what is forecast and by group of days."""
        totals, measured = defaultdict(float), {day: self.measure(day) for day in self.days}
        for first_day in self.made_on:
            ahead = range(max(first_day, self.days.start), min(first_day + AHEAD_DAYS + 1, self.days.stop))
            for day, (speeds, trips) in self.forecast(first_day, ahead):
                speed_kmh, minutes = measured[day]
                found = {
                    "speeds, km/h": tally(*speeds, speed_kmh),
                    "all routes, min": tally(*trips, minutes),
                    "long routes, min": tally(*trips[:, self.is_long], minutes[self.is_long]),
                }
                groups = ["Lunar New Year"] if day in festival else ["all", f"{day - first_day} ahead"]
                if day not in festival and self.is_holiday(day):
                    groups.append("holidays")
                for kind, sums in found.items():
                    for group in groups:
                        totals[kind, group] += sums
        return totals

    def is_holiday(self, day):
        return day in self.contexts.for_section(self.layout.sections[0]).calendar.holidays

    def sections(self, now, hindsight=False):
        """Yield each section's indices, context and speeds before `now`."""
        for section in self.layout.sections:
            context, stored = self.contexts.for_section(section), self.snapshot.stored_history(section)
            request = ReadingRequest(SPEED, section.road_columns)
            readings = read_masked_readings(context, stored, [request], range(now, now + 1), hindsight)
            yield self.layout.map_indices[section.section_id], context, readings

    def measure(self, day):
        """Return a day's measured speeds (detector, slot) and travel times (route, hour)."""
        midnight = int(self.clock.midnight(day))
        speed_kmh = np.full((len(self.road_map.stretch_km), SPAN_SLOTS), np.nan, np.float32)
        for indices, _, readings in self.sections(midnight + SPAN_SLOTS, hindsight=True):
            speed_kmh[indices] = readings[SPEED].read([midnight], SPAN_SLOTS)[0].T
        windows = (speed_kmh[:, hour : hour + HORIZON_SLOTS] for hour in HOURS)
        minutes = [measured_minutes(self.road_map, self.layout.paths, each, np.zeros(1)) for each in windows]
        return speed_kmh[:, :SLOTS_PER_DAY], np.hstack(minutes)

    def forecast(self, first_day, days):
        """Yield each day with its speeds and its travel times: the outlook, p10, p90 and the weekly mean."""
        dates = plan_outlook_dates(self.workspace, self.date_lists, first_day)
        now, detectors = int(self.clock.midnight(first_day)), len(self.road_map.stretch_km)
        starts = self.clock.midnight(days) - now
        speed_kmh = np.full((len(days), 3, detectors, SLOTS_PER_DAY), np.nan, np.float32)
        weekly_kmh, parts = np.full((len(days), detectors, SPAN_SLOTS), np.nan, np.float32), []
        for indices, context, readings in self.sections(now):
            history = History(context, readings, now)
            made = section_outlook(history, dates)
            parts.append((indices, made.past_speeds))
            for row, (day, start) in enumerate(zip(days, starts, strict=True)):
                speed_kmh[row][:, indices] = SPEED.unpack(made.speeds[:, :, start : start + SLOTS_PER_DAY])
                weeks = np.arange(context.parameters.baselines.weekly_weeks) + 1 + (day - first_day) // 7
                slots = self.clock.slots_on_days(day - 7 * weeks, np.arange(SPAN_SLOTS))
                weekly_kmh[row, indices] = nan_mean(history.readings(SPEED).at(slots)).T
        outlook = Outlook(self.road_map, self.clock, first_day, dates.scenario_days(), parts)
        departures_min = ((starts[:, None] + HOURS) * float(SLOT_MIN)).ravel()
        times = np.array([outlook.travel_times(path, now, departures_min) for path in self.layout.paths])
        times = times.reshape(len(times), 3, len(days), len(HOURS)).transpose(2, 1, 0, 3)
        for row, day in enumerate(days):
            fallbacks = self.road_map.fallback_detectors(~np.isnan(weekly_kmh[row]).all(axis=1))
            driven_kmh = np.where(fallbacks[:, None] >= 0, weekly_kmh[row, fallbacks], np.nan)
            weekly_min = drive(driven_kmh[None], self.layout.paths, HOURS * float(SLOT_MIN))
            speeds = np.concatenate([speed_kmh[row], weekly_kmh[row, None, :, :SLOTS_PER_DAY]])
            yield day, (speeds, np.concatenate([times[row], weekly_min]))


def tally(forecast, p10, p90, weekly, truth):
    """Return the points that all have, the sums of both absolute errors, and the outcomes within and above."""
    known = ~np.isnan(forecast + weekly + truth)
    forecast, p10, p90, weekly, truth = (each[known] for each in (forecast, p10, p90, weekly, truth))
    counts = [abs(forecast - truth), abs(weekly - truth), (p10 <= truth) & (truth <= p90), truth > forecast]
    return np.array([known.sum(), *(each.sum(dtype=float) for each in counts)])


def report(title, totals):
    rows = [
        [
            kind,
            group,
            f"{points:,.0f}",
            error / points,
            weekly / points,
            100 * (1 - error / weekly),
            100 * within / points,
            100 * above / points,
        ]
        for (kind, group), (points, error, weekly, within, above) in sorted(totals.items())
        if points
    ]
    header = ["of", "days", "points", "MAE", "weekly mean", "% better", "% in range", "% above"]
    table(title, header, rows, labels=2)


if __name__ == "__main__":
    main()
