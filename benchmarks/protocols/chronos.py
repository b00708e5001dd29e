"""Chronos-2, a general model of time series, beside Roadcast's methods on a sample of one network's test points.

Chronos-2 forecasts one detector at a time, from eight days of its speeds. It needs PyTorch, so its step runs in
an environment of its own, and meets Roadcast only through files:

    python -m benchmarks.accuracy --network metr-la --method boosted --homes homes
    python -m venv chronos-env && chronos-env/bin/pip install torch==2.13.0 chronos-forecasting
    chronos-env/bin/python -m benchmarks.protocols.chronos forecast homes/metr-la-2012-06-04-to-2012-06-27
    python -m benchmarks.protocols.chronos compare homes/metr-la-2012-06-04-to-2012-06-27
"""

import sys
import time
from argparse import ArgumentParser, RawDescriptionHelpFormatter
from pathlib import Path

import numpy as np

MODEL = "amazon/chronos-2"
STEPS, QUANTILES, BATCH_POINTS = 72, [0.5, 0.1, 0.9], 8
HORIZON_STEPS = {minutes: minutes // 5 - 1 for minutes in (15, 30, 60, 240, 360)}


def main():
    parser = ArgumentParser(
        prog="python -m benchmarks.protocols.chronos",
        description=__doc__,
        formatter_class=RawDescriptionHelpFormatter,
    )
    parser.add_argument("step", choices=("forecast", "compare"))
    parser.add_argument("folder", type=Path, help="where benchmarks.accuracy saved the sample")
    parser.add_argument("--points", type=int, help="forecast only the first so many points (default: all)")
    parser.add_argument("--threads", type=int, default=1, help="PyTorch's threads (default: 1)")
    options = parser.parse_args()
    if not (options.folder / "contexts.npy").exists():
        sys.exit(f"There is no sample in {options.folder}. Run benchmarks.accuracy with --homes first.")
    if options.step == "forecast":
        forecast(options.folder, options.points, options.threads)
    else:
        compare(options.folder)


def forecast(folder, points, threads):
    """Save Chronos-2's median, p10 and p90 as (3, point, step). A run goes on from where the last one stopped."""
    import torch
    from chronos import Chronos2Pipeline

    torch.set_num_threads(threads)
    contexts, path = np.load(folder / "contexts.npy")[:points], folder / "chronos.npy"
    done = np.load(path) if path.exists() else np.empty((len(QUANTILES), 0, STEPS), np.float32)
    pipeline = Chronos2Pipeline.from_pretrained(MODEL, device_map="cpu")
    started, done_before = time.process_time(), done.shape[1]
    for first in range(done_before, len(contexts), BATCH_POINTS):
        batch = contexts[first : first + BATCH_POINTS]
        quantiles, _ = pipeline.predict_quantiles(
            list(batch), prediction_length=STEPS, quantile_levels=QUANTILES
        )
        speeds = torch.cat(quantiles).numpy().transpose(2, 0, 1)
        speeds[:, np.isnan(batch).all(axis=1)] = (
            np.nan
        )  # with no readings, the model cannot know even the unit
        done = np.concatenate([done, speeds], axis=1)
        np.save(folder / "chronos-partial.npy", done)
        (folder / "chronos-partial.npy").replace(path)
        seconds = (time.process_time() - started) / (done.shape[1] - done_before)
        print(f"{done.shape[1]} of {len(contexts)} points, {seconds:.2f} core-seconds each", file=sys.stderr)


def compare(folder):
    """Print every method's scores on the points that all of them forecast."""
    from benchmarks.accuracy import table

    saved = {
        path.stem.removeprefix("forecasts-"): np.load(path) for path in sorted(folder.glob("forecasts-*.npy"))
    }
    if not saved or not (folder / "chronos.npy").exists():
        sys.exit(f"{folder} lacks forecasts. Run benchmarks.accuracy and the step `forecast` first.")
    chronos, steps = np.load(folder / "chronos.npy"), [*HORIZON_STEPS.values()]
    saved = {method: each[:, : chronos.shape[1], steps] for method, each in saved.items()}
    measured = next(iter(saved.values()))[3]
    forecasts = {"Chronos-2": chronos[:, :, steps]} | {method: each[:3] for method, each in saved.items()}
    scored = (measured > 0) & ~np.isnan([each[0] for each in forecasts.values()]).any(axis=0)
    errors = {method: np.abs(each[0] - measured) for method, each in forecasts.items()}
    points, rows = scored.sum(axis=0), []
    for method, (_, p10, p90) in forecasts.items():
        coverage_pct = 100 * ((p10 <= measured) & (measured <= p90)).mean(where=scored)
        rows.append([method, *errors[method].mean(axis=0, where=scored), coverage_pct])
    header = ["method", *map(str, HORIZON_STEPS)]
    title = f"MAE in km/h by minutes ahead, on {points.min():,} to {points.max():,} points"
    table(title, [*header, "% within p10 to p90"], rows)
    table(
        "The standard error of each method's difference from Chronos-2, km/h",
        header,
        [[m, *(errors[m] - errors["Chronos-2"]).std(axis=0, where=scored) / np.sqrt(points)] for m in saved],
    )


if __name__ == "__main__":
    main()
