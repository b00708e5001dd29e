"""Training the network model: choosing each detector's neighbours, fitting the weights, and weighing the result."""

from dataclasses import dataclass, replace

import numpy as np

from sections.arrays import Floats, Ints
from sections.clock import HORIZON_SLOTS, SLOTS_PER_DAY, SLOTS_PER_HOUR
from sections.history.calendar import Calendar
from sections.history.view import History
from sections.learning.adam import Adam
from sections.learning.historical_features import date_pools, usual_profiles
from sections.learning.layers import LayerTrainer, Reporter, learning_rate, random_layers
from sections.learning.network_model import (
    INPUTS,
    NEIGHBOURS,
    OUTPUTS,
    OWN_WEIGHT_INPUTS,
    RECENT_SLOTS,
    USUAL_OFFSETS,
    NetworkModel,
    TrafficDays,
    apply_outputs,
    calendar_inputs,
    gather_inputs,
    network_state,
    output_gradient,
)
from sections.learning.steps import BANDS, PREDICTED_STEPS
from sections.measures import SPEED
from sections.prefetching import prefetch_map

MAX_DETECTOR_DAYS = 24_000
"""Bounds the memory of training, at 8.2 kB for each detector and day."""
_ROWS = np.arange(-RECENT_SLOTS, SLOTS_PER_DAY + HORIZON_SLOTS)
"""The rows of a day, in slots from its midnight."""
_BATCH_ROWS = 1024
_BLENDS = np.arange(0, 0.85, 0.05, dtype=np.float32)
_STEP_WEIGHTS = np.where(PREDICTED_STEPS < 12, 1, 0.2).astype(np.float32)[:, None]
"""The weight of each step in the loss. Neighbours tell most about the next hour."""


@dataclass(frozen=True)
class NetworkSettings:
    """The hyperparameters of the network model."""

    epochs: float = 2.5
    summaries: int = 24
    hidden_sizes: tuple[int, ...] = (96, 96, 96)
    peak_rate: float = 3e-3
    weight_decay: float = 0.3
    own_weight_decay: tuple[float, float] = (2.0, 0.5)
    input_noise: tuple[float, float] = (0.25, 0.1)
    """These two are for a short and for a long history, in `history_days`. A short one is soon learned by heart."""
    history_days: tuple[int, int] = (15, 60)
    recency: float = 0.5
    """A day is drawn in proportion to its number in the history, raised to this power."""


def traffic_day(at_midnight: History, later: History) -> TrafficDays:
    """Return one section's day: its usual speeds as known at its midnight, and its speeds as known `later`."""
    # A coarser reading fills its whole interval, so an input would give away the next steps.
    speeds = later.readings(SPEED).of_five_minutes().read([at_midnight.now + _ROWS[0]], len(_ROWS))
    usual = usual_profiles(at_midnight, date_pools(at_midnight), _ROWS)
    return TrafficDays(speeds.transpose(0, 2, 1), usual[None])


def fit_network_model(
    detector_ids: tuple[str, ...],
    traffic: TrafficDays,
    days: Ints,
    calendar: Calendar,
    max_rows: int,
    settings: NetworkSettings = NetworkSettings(),
    start: NetworkModel | None = None,
    report: Reporter | None = None,
) -> NetworkModel:
    """Train a new model, or a copy of `start`, on the intervals of `days`, which are the first days of `traffic`.

    Training stops after `max_rows` cases, or after a few passes over the history if that is sooner.
    """
    traffic = TrafficDays(traffic.speeds[: len(days)].copy(), traffic.usual[: len(days)])
    # The last day's margin belongs to a later date. A day on which the clocks go forward ends an hour early.
    traffic.speeds[-1, :, RECENT_SLOTS + SLOTS_PER_DAY - SLOTS_PER_HOUR :] = np.nan
    random, detectors = np.random.default_rng(0), len(detector_ids)
    if start is None:
        model = _untrained_model(detector_ids, choose_neighbours(traffic), settings, random)
    else:
        model = replace(
            start, own_weights=start.own_weights.copy(), layers=[each.copy() for each in start.layers]
        )
    own_weights, layers = model.own_weights, model.layers
    own_weight_decay, input_noise = (
        float(np.interp(len(days), settings.history_days, each))
        for each in (settings.own_weight_decay, settings.input_noise)
    )
    trainer, own_optimiser = LayerTrainer(layers, settings.weight_decay), Adam(own_weights)
    shape = (detectors, -(-_BATCH_ROWS // detectors))
    cases = int(min(settings.epochs * len(days) * SLOTS_PER_DAY * detectors, max_rows))
    steps = max(cases // (shape[0] * shape[1]), 2)
    shared = _shared_inputs(traffic, days, calendar)
    noise = random.normal(0, input_noise, (shape[0], 16 * shape[1], INPUTS)).astype(np.float32)

    def draw_batch(_step: int) -> tuple[Floats, Floats, Floats]:
        """Return the noisy inputs of some random cases, their basis, and the speeds that were then measured."""
        day = (len(days) * random.random(shape) ** (1 / (1 + settings.recency))).astype(np.int64)
        slot = random.integers(SLOTS_PER_DAY, size=shape)
        row, first = slot + RECENT_SLOTS, random.integers(15 * shape[1])
        inputs, basis = gather_inputs(
            traffic, model.neighbours, day, row, row, USUAL_OFFSETS, shared[day, slot]
        )
        inputs += noise[:, first : first + shape[1]].transpose(2, 0, 1)
        return (
            inputs,
            basis,
            traffic.speeds[day, np.arange(detectors)[:, None], row + PREDICTED_STEPS[:, None, None]],
        )

    for step, (inputs, basis, measured) in enumerate(prefetch_map(draw_batch, range(steps)), 1):
        activations = model.activations(inputs)
        residual = apply_outputs(activations[-1], basis) - measured.reshape(len(PREDICTED_STEPS), -1)
        gradient = np.nan_to_num((3 * residual).clip(-1, 1), copy=False) * (_STEP_WEIGHTS / basis.shape[1])
        rate = learning_rate(settings.peak_rate, step, steps)
        first_gradient = trainer.step(activations, output_gradient(gradient, basis), rate)
        by_summary = (layers[0][:, : settings.summaries].T @ first_gradient).reshape(-1, *shape)
        own_optimiser.step(
            by_summary.transpose(1, 0, 2) @ inputs[:OWN_WEIGHT_INPUTS].transpose(1, 2, 0), rate
        )
        own_weights *= 1 - rate * own_weight_decay
        if report is not None:
            report(step, steps)
    return model


def _untrained_model(
    detector_ids: tuple[str, ...], neighbours: Ints, settings: NetworkSettings, random: np.random.Generator
) -> NetworkModel:
    """Return a model with random weights, and a blend of zero."""
    own_weights = random.normal(0, 0.02, (len(detector_ids), settings.summaries, OWN_WEIGHT_INPUTS))
    layers = random_layers((settings.summaries + INPUTS, *settings.hidden_sizes, OUTPUTS), random)
    blend = np.zeros(len(PREDICTED_STEPS), np.float32)
    return NetworkModel(detector_ids, neighbours, own_weights.astype(np.float32), layers, blend)


def _shared_inputs(traffic: TrafficDays, days: Ints, calendar: Calendar) -> Floats:
    """Return the inputs that all detectors share, as (day, slot of the issue time, input)."""
    is_off = calendar.is_day_off(days[:, None] + [0, 1]).astype(np.int64)
    last = slice(RECENT_SLOTS - 1, RECENT_SLOTS - 1 + SLOTS_PER_DAY)
    state = network_state((traffic.speeds[..., last] - traffic.usual[..., last, 0]).swapaxes(0, 1))
    return np.concatenate(
        [calendar_inputs(np.arange(SLOTS_PER_DAY), is_off[:, :1], is_off[:, 1:]), state], axis=2
    )


def choose_neighbours(traffic: TrafficDays) -> Ints:
    """Return (detector, NEIGHBOURS): the detectors that best foretell what each detector's own past does not.

    Another detector's score is the squared correlation of its gap to the usual speed, and of its latest
    change, with what is left of the detector's gap 15 and 45 minutes later after a regression on its own
    two. In a small network the list is filled up with the detector itself.
    """
    gaps = np.nan_to_num(traffic.speeds - traffic.usual[..., 0]).transpose(1, 0, 2)

    def at(offset: int) -> Floats:
        return gaps[..., RECENT_SLOTS + offset : RECENT_SLOTS + offset + SLOTS_PER_DAY : 2].reshape(
            len(gaps), -1
        )

    def unit(values: Floats) -> Floats:
        return np.asarray(values / (np.linalg.norm(values, axis=1, keepdims=True) + 1e-6))

    def without(values: Floats, units: Floats) -> Floats:
        return np.asarray(values - units * (values * units).sum(axis=1, keepdims=True))

    gap = unit(at(-1))
    change = unit(without(at(-1) - at(-3), gap))
    score = np.zeros((len(gaps), len(gaps)), np.float32)
    for later in (2, 8):
        unexplained = unit(without(without(at(later), gap), change))
        # A neighbour that moves with the detector tells only as much as the two differ.
        score += (unexplained @ gap.T) ** 2 / (1.02 - (gap @ gap.T) ** 2) + (unexplained @ change.T) ** 2
    np.fill_diagonal(score, -1)
    ranked = np.argsort(-score, axis=1, kind="stable")
    return np.asarray(ranked[:, np.minimum(np.arange(NEIGHBOURS), len(gaps) - 1)])


def best_blend(section_kmh: Floats, network_kmh: Floats, measured_kmh: Floats) -> Floats:
    """Return the network model's weight at each predicted step that gives the least absolute error in its band.

    The arguments are (predicted step, case), from dates that neither model was trained on.
    """
    blend = np.zeros(len(PREDICTED_STEPS), np.float32)
    for steps in BANDS.values():
        error, shift = (section_kmh - measured_kmh)[steps], (network_kmh - section_kmh)[steps]
        blend[steps] = _BLENDS[np.argmin([np.nansum(np.abs(error + each * shift)) for each in _BLENDS])]
    return blend
