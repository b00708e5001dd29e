"""Train the flow model that ships with Roadcast, on the real networks' days before their test days.

Some examples are degraded, so that the model knows young stores, late readings, coarse counts and silent detectors.
"""

from argparse import ArgumentParser
from datetime import date
from pathlib import Path

import numpy as np

from benchmarks.accuracy import NETWORKS
from benchmarks.flows import COUNTED_NETWORKS, measured_flows, open_sections
from jobs.cli.terminal import say
from jobs.runtime.forecasting.sound_readings import read_masked_readings
from sections.clock import HORIZON_SLOTS, SLOTS_PER_DAY, SLOTS_PER_HOUR, day_of
from sections.history.readings import Readings, Series
from sections.history.view import History
from sections.learning.features import feature_requests
from sections.learning.flow_features import PREDICTED_STEPS, flow_features
from sections.learning.flow_model import SHIPPED_WEIGHTS, fit_flow_model
from sections.measures import FLOW, MISSING, SPEED

FORECASTS_PER_NETWORK = {"taiwan": 3000, "orange-county": 2000, "korea": 1200}
"""Fewer where the sections are large."""
DETECTORS_PER_FORECAST, TRAINING_STEPS = 32, 8000


def main():
    parser = ArgumentParser(prog="python -m benchmarks.training.flow_model", description=__doc__)
    parser.add_argument(
        "--network", action="append", choices=COUNTED_NETWORKS, help="repeatable (default: all)"
    )
    parser.add_argument("--validation", action="store_true", help="keep away from the validation days too")
    parser.add_argument("--homes", metavar="FOLDER", help="keep the loaded stores here between runs")
    parser.add_argument("--out", type=Path, default=SHIPPED_WEIGHTS, help="(default: the shipped weights)")
    options = parser.parse_args()
    examples = []
    for name in options.network or COUNTED_NETWORKS:
        held_out = NETWORKS[name].validation if options.validation else NETWORKS[name].test
        with open_sections(options.homes, name) as (sections, days):
            days = range(days.start, day_of(date.fromisoformat(held_out[0])))
            examples.append(collect_examples(sections, days, FORECASTS_PER_NETWORK[name]))
    fit(examples).save(options.out)
    say(f"Wrote {options.out}")


def fit(examples):
    """Train a model on the examples of some networks."""
    return fit_flow_model(*map(np.concatenate, zip(*examples, strict=True)), TRAINING_STEPS)


def collect_examples(sections, days, forecasts):
    """Return the conditions, candidates, errors and weights of forecasts at random times that end within `days`."""
    random, found = np.random.default_rng(0), []
    sizes = np.sqrt([len(context.section.road_columns) for context, _ in sections])
    for (context, stored), share in zip(sections, sizes / sizes.sum(), strict=True):
        first, stop = context.clock.midnight([days.start, days.stop]).tolist()
        # Later days are drawn more often, because a store is young only once.
        fractions = np.sort(random.random(max(round(forecasts * share), 1))) ** 0.6
        slots = (first + 1 + fractions * (stop - HORIZON_SLOTS - first - 1)).astype(int).tolist()
        for now, counts in zip(slots, measured_flows(context, stored, slots), strict=True):
            readings = read_masked_readings(
                context, stored, feature_requests(context.section), range(now, now + 1)
            )
            readings, counts = degrade(readings, counts, now, random)
            if features := flow_features(History(context, readings, now)):
                found.append(examples_of(features, counts, random))
    conditions, candidates, errors, scales = map(np.concatenate, zip(*found, strict=True))
    return conditions, candidates, errors, scales / scales.mean()


def examples_of(features, counts, random):
    """Return the conditions, candidates, errors and scales of one forecast, for a sample of its detectors."""
    errors = ((counts - features.base) / features.scale)[PREDICTED_STEPS]
    kept = ~np.isnan(errors) & (random.permutation(errors.shape[1]) < DETECTORS_PER_FORECAST)
    candidates, scales = features.candidates[:, PREDICTED_STEPS], features.scale[PREDICTED_STEPS]
    return features.conditions[:, kept].T, candidates[:, kept].T, errors[kept], scales[kept]


def degrade(readings, counts, now, random):
    """Return five-minute readings as a worse store might have them, and the counts that it would then measure."""
    first, stop = 0, now
    if random.random() < 0.15:
        first = now - int(np.exp(random.uniform(np.log(6), np.log(7 * SLOTS_PER_DAY))))
    if random.random() < 0.3:
        stop = now - int(random.choice([1, 1, 2, 2, 3, 4, 6, 9, 12, 24]))
    readings = {measure: each.between(first, stop) for measure, each in readings.items()}
    if random.random() < 0.05:
        readings[SPEED] = Readings(readings[SPEED].request, ())
    series = readings[FLOW].as_one_series()
    if random.random() < 0.1:
        values = series.values.copy()
        values[-random.integers(1, 150) :, random.random(values.shape[1]) < 0.3] = MISSING
        series = Series(values, series.first_slot, 1)
    if random.random() < 0.12:
        step = int(random.choice([3, SLOTS_PER_HOUR]))
        series = coarsen(series, step, now)
        counts = counts.reshape(-1, step, counts.shape[1]).mean(axis=1).repeat(step, axis=0)
    return readings | {FLOW: Readings(readings[FLOW].request, (series,))}, counts


def coarsen(series, step, now):
    """Add five-minute counts up into intervals of `step` slots, on a grid that has a boundary at `now`."""
    values = series.values[(skipped := (now - series.first_slot) % step) :]
    values = values[: len(values) // step * step].reshape(-1, step, values.shape[1])
    totals = np.where(values.min(axis=1) < 0, MISSING, values.sum(axis=1)).astype(np.int16)
    return Series(totals, series.first_slot + skipped, step)


if __name__ == "__main__":
    main()
