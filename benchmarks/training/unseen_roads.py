"""How the shipped model does on a road that it has not seen, by leaving each network out of its training in turn.

Each such model is smaller and trained for less long than the shipped one, so the figures err on the low side.
It is compared with `analog` on the network's days 4 to 14, and on the test days with the `boosted` that
`python -m benchmarks.accuracy --homes FOLDER` has trained there.
"""

import pickle
import sys
from argparse import ArgumentParser
from datetime import date
from pathlib import Path

import numpy as np

from benchmarks.accuracy import NETWORKS, load_home
from benchmarks.training.speed_examples import pretraining_examples
from benchmarks.training.speed_model import pretrain
from jobs.backtest.run import HORIZONS_MIN, Backtest, BacktestRequest, horizon_to_step
from jobs.cli.terminal import say
from jobs.runtime.forecasting.forecaster import Forecaster
from jobs.runtime.settings import Settings
from jobs.runtime.snapshot import locked_snapshot
from jobs.runtime.workspace import open_workspace
from sections.clock import SLOTS_PER_HOUR, day_span
from sections.learning.training import Examples
from sections.scoring.calibration import Calibration
from storage.arrays.models import model_key
from storage.database.tables.models import TrainedMethod

PERCEPTRONS, SHARE_OF_STEPS = 1, 0.3
ISSUE_TIMES = 80


def main():
    parser = ArgumentParser(prog="python -m benchmarks.training.unseen_roads", description=__doc__)
    parser.add_argument(
        "--homes", metavar="FOLDER", required=True, help="where benchmarks.accuracy kept its stores"
    )
    parser.add_argument("--network", action="append", choices=NETWORKS, help="repeatable (default: all)")
    options = parser.parse_args()
    sys.stdout.reconfigure(line_buffering=True)
    homes = Path(options.homes).absolute()
    for name in options.network or NETWORKS:
        others = Examples.concatenate(
            [pretraining_examples(homes, other) for other in NETWORKS if other != name]
        )
        data = pretrain(others, PERCEPTRONS, SHARE_OF_STEPS).to_bytes()
        del others
        measure(
            homes, name, Forecaster("boosted", TrainedMethod(0, Calibration(), model_key(data)), None, data)
        )


def measure(homes, name, unseen):
    first, last = NETWORKS[name].test
    local = pickle.loads((homes / f"{name}-{first}-to-{last}" / "boosted.pickle").read_bytes()).forecaster
    with (
        open_workspace(Settings(load_home(homes, name, False))) as workspace,
        locked_snapshot(workspace) as snapshot,
    ):
        early_days = range(int(snapshot.days[0]) + 3, int(snapshot.days[0]) + 14)
        errors, inside = compare(workspace, snapshot, early_days, unseen, Forecaster("analog"))
        own, rival = np.nanmean(errors[..., :SLOTS_PER_HOUR], axis=(1, 2, 3))
        say(
            f"{name}, days 4 to 14: up to an hour ahead {own:.3f} km/h, analog {rival:.3f}, "
            f"{100 * (1 - own / rival):.1f}% better; {100 * inside:.1f}% in range over six hours"
        )
        test_days = day_span(date.fromisoformat(first), date.fromisoformat(last))
        errors, inside = compare(workspace, snapshot, test_days, unseen, local)
        own, rival = np.nanmean(errors[..., [*map(horizon_to_step, HORIZONS_MIN)]], axis=(1, 2))
        worse = " / ".join(f"{share:.1f}" for share in 100 * (own / rival - 1))
        say(
            f"{name}, test days: {worse}% worse than the locally trained model at {HORIZONS_MIN} minutes, "
            f"{100 * (own.mean() / rival.mean() - 1):.1f}% in all; {100 * inside:.1f}% in range"
        )


def compare(workspace, snapshot, days, forecaster, rival):
    """Return both absolute errors, as (2, issue time, detector, step), and the share within the first's range.

    Only the cells that both forecast count.
    """
    backtest = Backtest(workspace, snapshot, BacktestRequest(days, ("analog",), every_min=5))
    slots = backtest.slots[:: (len(backtest.slots) // ISSUE_TIMES) | 1]
    own, other = (
        np.array(
            [(i.speed_kmh, i.p10_kmh, i.p90_kmh, i.measured_kmh) for i in backtest.replay("", each, slots)]
        )
        for each in (forecaster, rival)
    )
    speed, p10, p90, measured = own.swapaxes(0, 1)
    errors = np.abs([speed - measured, other[:, 0] - measured])
    both = ~np.isnan(errors).any(axis=0)
    return np.where(both, errors, np.nan), ((p10 <= measured) & (measured <= p90))[both].mean()


if __name__ == "__main__":
    main()
