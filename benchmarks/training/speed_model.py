"""Train the shipped model on five real networks, on their days before the validation days.

The validation days are left out because a backtest of the test days holds some of them out, to choose between this
model and a locally trained one.

This takes about ten minutes and 6 GB of memory, and replaces storage/arrays/shipped_model.npz.
"""

import tempfile
from argparse import ArgumentParser
from contextlib import nullcontext
from dataclasses import replace
from datetime import date
from pathlib import Path

from benchmarks.accuracy import NETWORKS
from benchmarks.training.speed_examples import pretraining_examples
from jobs.cli.terminal import say
from sections.clock import day_of
from sections.learning.perceptron import Schedule
from sections.learning.steps import BANDS
from sections.learning.training import Examples, train, untrained_model
from sections.parameters import Analog
from storage.arrays.models import SHIPPED_MODEL_PATH

PERCEPTRONS = 2
SCHEDULES = {
    "near": Schedule(steps=11_000, peak_rate=3e-3, input_noise=0.1, weight_decay=0.2),
    "middle": Schedule(steps=7_000, peak_rate=3e-3, input_noise=0.2, weight_decay=0.3),
    "far": Schedule(steps=5_000, peak_rate=3e-3, input_noise=0.3, weight_decay=0.4),
}


def main():
    parser = ArgumentParser(prog="python -m benchmarks.training.speed_model", description=__doc__)
    parser.add_argument(
        "--homes", metavar="FOLDER", help="keep the loaded stores and examples here between runs"
    )
    options = parser.parse_args()
    with nullcontext(options.homes) if options.homes else tempfile.TemporaryDirectory() as homes:
        examples = Examples.concatenate(
            [_before_validation(Path(homes).absolute(), name) for name in NETWORKS]
        )
    size = SHIPPED_MODEL_PATH.write_bytes(pretrain(examples).to_bytes())
    say(f"Wrote {SHIPPED_MODEL_PATH}: {size:,} bytes, from {len(examples.step):,} examples")


def _before_validation(homes, name):
    examples = pretraining_examples(homes, name)
    return examples.where(examples.target_day < day_of(date.fromisoformat(NETWORKS[name].validation[0])))


def pretrain(examples, perceptrons=PERCEPTRONS, share_of_steps=1.0):
    """Return a model that is trained on the examples from random weights."""
    schedules = {
        band: replace(each, steps=int(share_of_steps * each.steps)) for band, each in SCHEDULES.items()
    }
    rows = {band: examples.rows_of(band) for band in BANDS}
    return train(untrained_model(examples, Analog(), perceptrons), examples, rows, schedules)


if __name__ == "__main__":
    main()
