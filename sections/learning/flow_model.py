"""The flow model: a tiny neural network that weighs the candidate corrections, and predicts the range.

Its weights ship with Roadcast, and `python -m benchmarks.training.flow_model` makes them.
Its outputs are the logarithms of the range's widths below and above the forecast, then a gain for each candidate.
All are relative to `FlowFeatures.scale`, so one model serves quiet and busy roads.
"""

from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from pathlib import Path

import numpy as np

from sections.arrays import Floats
from sections.learning.flow_features import INTERPOLATION, PREDICTED_STEPS, FlowFeatures
from sections.learning.layers import LayerTrainer, forward, learning_rate

SHIPPED_WEIGHTS = Path(__file__).with_name("flow_model.npz")

_HIDDEN_SIZES = (48, 32)
_BATCH_SIZE, _LEARNING_RATE, _WEIGHT_DECAY, _INPUT_NOISE = 512, 4e-3, 0.3, 0.4
_GAIN = 0.3
"""The scale of the gains, which lets the network's own outputs be of about unit size."""
_TAIL_SHARE = 0.1
"""The share of counts that should fall beyond each end of the range."""


@dataclass(frozen=True, eq=False)
class FlowModel:
    """A trained network."""

    layers: list[Floats]
    """Each is (output, input + 1), the last column being the bias."""

    def predict(self, features: FlowFeatures) -> Floats:
        """Return the flows, then their p10 and p90, as (3, step, detector)."""
        inputs = _inputs(features.conditions, features.candidates[:, PREDICTED_STEPS])
        outputs = forward(self.layers, inputs.reshape(len(inputs), -1))[-1]
        outputs = INTERPOLATION @ outputs.reshape(-1, *inputs.shape[1:])
        correction = _GAIN * np.einsum("csd,csd->sd", outputs[2:], features.candidates)
        flows = np.maximum(features.base + features.scale * correction, 0)
        below, above = features.scale * _widths(outputs)
        return np.array([flows, np.maximum(flows - below, 0), flows + above], np.float32)

    def save(self, path: Path) -> None:
        np.savez(path, *self.layers)


@cache
def load_flow_model(path: Path = SHIPPED_WEIGHTS) -> FlowModel:
    """Read a model's weights, once in each process."""
    with np.load(path) as stored:
        return FlowModel([stored[name] for name in stored.files])


def fit_flow_model(
    conditions: Floats, candidates: Floats, errors: Floats, weights: Floats, steps: int, seed: int = 0
) -> FlowModel:
    """Train a network with Adam, on the absolute error of the flow and the pinball loss of the range.

    `conditions` and `candidates` are (example, feature). `errors`, the count less the base flow in units of
    the scale, and `weights` are (example,).
    """
    random = np.random.default_rng(seed)
    sizes = (conditions.shape[1] + candidates.shape[1], *_HIDDEN_SIZES, 2 + candidates.shape[1])
    layers = [(random.normal(size=(b, a + 1)) / np.sqrt(a)).astype(np.float32) for a, b in pairwise(sizes)]
    layers[-1] *= 0.1
    trainer = LayerTrainer(layers, _WEIGHT_DECAY)
    noise = random.normal(0, _INPUT_NOISE, (sizes[0], 16 * _BATCH_SIZE)).astype(np.float32)
    for step in range(1, steps + 1):
        rows, start = random.integers(len(errors), size=_BATCH_SIZE), random.integers(15 * _BATCH_SIZE)
        batch = candidates[rows].T
        inputs = _inputs(conditions[rows].T, batch) + noise[:, start : start + _BATCH_SIZE]
        activations = forward(layers, inputs)
        gradient = _loss_gradient(activations[-1], batch, errors[rows], weights[rows]) / _BATCH_SIZE
        trainer.step(activations, gradient, learning_rate(_LEARNING_RATE, step, steps))
    return FlowModel(layers)


def _inputs(conditions: Floats, candidates: Floats) -> Floats:
    """Join the two on their first axis, bounded so that the network never extrapolates far."""
    return np.concatenate([conditions.clip(-4, 4), 3 * candidates / (2 + np.abs(candidates))])


def _widths(outputs: Floats) -> Floats:
    return np.asarray(np.exp(outputs[:2].clip(-3, 4)))


def _loss_gradient(outputs: Floats, candidates: Floats, errors: Floats, weights: Floats) -> Floats:
    """Return the gradient of the loss with respect to the outputs, as (output, example).

    The range's loss is unweighted and relative to its width, so that it holds at night as it does by day.
    """
    residual = _GAIN * (outputs[2:] * candidates).sum(axis=0) - errors
    outside = (np.vstack([residual, -residual]) > _widths(outputs)).astype(np.float32)
    return np.vstack(
        [0.5 * (_TAIL_SHARE - outside), _GAIN * candidates * (weights * (8 * residual).clip(-1, 1))]
    )
