"""The network model: a second forecast of every detector, from the detectors that foretell it best.

A section's own forecast stops at the section's edge, and treats all detectors alike. This model reads
detectors anywhere in the network, with weights that each detector has to itself. Its inputs are cheap, so it
learns from every interval of the history and not from a sample. The two forecasts err differently, and their
weighted mean beats both.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from sections.arrays import Floats, Ints
from sections.clock import SLOTS_PER_DAY
from sections.compiling import compiled
from sections.learning.layers import forward
from sections.learning.steps import PREDICTED_STEPS

RECENT_SLOTS, _LAST_HOUR, _BLOCK_SLOTS = 48, 12, 4
"""The model reads four hours of speeds. Before the last hour they count only by their mean gap to the usual."""
USUAL_OFFSETS = np.array([*range(1 - RECENT_SLOTS, 0, _BLOCK_SLOTS), -1, *PREDICTED_STEPS])
"""The slots, counted from the issue time, at which the usual speeds are read."""
PROFILES, NEIGHBOURS = 4, 16
"""The number of profiles of usual speeds, the first being the median, and of other detectors that each reads."""
_STEPS, _NOW = len(PREDICTED_STEPS), RECENT_SLOTS // _BLOCK_SLOTS
_FIRST_PROFILE, _AHEAD = _NOW - 2, _NOW + 1
"""Indices into USUAL_OFFSETS: the last interval is _NOW, and whole profiles are inputs from _FIRST_PROFILE on."""
_UNIT_KMH, _CORRECTION_KMH, _TYPICAL_KMH = 20.0, 8.0, 90.0
_SMALL_GAP_KMH = 5.0
"""Gaps clipped to this show a shift in the level of free flow, as in rain, which outlasts any queue."""
_SHARED_INPUTS = 12
"""The calendar and the state of the whole network."""
_OF_NEIGHBOUR, _OF_HOURS = 4, 5
OWN_WEIGHT_INPUTS = _SHARED_INPUTS + _OF_NEIGHBOUR * (NEIGHBOURS + 1)
"""The first so many inputs pass through each detector's own weights."""

INPUTS = OWN_WEIGHT_INPUTS + _LAST_HOUR + 2 + _OF_HOURS + PROFILES * (len(USUAL_OFFSETS) - _FIRST_PROFILE)
OUTPUTS = 3 * _STEPS


@dataclass(frozen=True, eq=False)
class TrafficDays:
    """Measured and usual speeds in km/h, for each of some days. NaN is unknown.

    For training, a day's rows are its consecutive slots, with margins. For a forecast there is one "day",
    which has only the rows that the model reads.
    """

    speeds: Floats
    """(day, detector, row)."""
    usual: Floats
    """(day, detector, row, profile)."""

    @classmethod
    def concatenate(cls, parts: Sequence[Self], axis: int) -> Self:
        """Join days along axis 0, or detectors along axis 1."""
        speeds, usual = [part.speeds for part in parts], [part.usual for part in parts]
        return cls(*(np.ascontiguousarray(np.concatenate(arrays, axis)) for arrays in (speeds, usual)))


@dataclass(frozen=True, eq=False)
class RecentTraffic:
    """What a section hands to the network model."""

    lag_slots: int
    """How long before the issue time the section's readings end. All else here is counted from that end."""
    speeds: Floats
    """(detector, RECENT_SLOTS), oldest first."""
    usual: Floats
    """(detector, USUAL_OFFSETS, profile)."""
    calendar: Floats
    """The result of `calendar_inputs`."""
    predicted_kmh: Floats
    """(predicted step, detector): the section's own forecast."""


@dataclass(frozen=True, eq=False)
class NetworkModel:
    """A trained network model. The fields' names are keys of the stored model."""

    detector_ids: tuple[str, ...]
    neighbours: Ints
    """(detector, NEIGHBOURS): indices into `detector_ids`, the most telling first."""
    own_weights: Floats
    """(detector, summary, OWN_WEIGHT_INPUTS): how each detector sums up the time of day and its neighbours."""
    layers: list[Floats]
    """Shared by all detectors. They take the summaries, followed by all the inputs."""
    blend: Floats
    """(predicted step,): this model's weight in the final forecast."""

    @cached_property
    def indices(self) -> dict[str, int]:
        return {detector_id: index for index, detector_id in enumerate(self.detector_ids)}

    def predict(self, speeds: Floats, usual: Floats, calendar: Floats) -> Floats:
        """Predict (predicted step, detector) in km/h, from the arrays of RecentTraffic for all `detector_ids`.

        `calendar` is (detector, input). The result is NaN for a detector that has no recent reading.
        """
        count = len(self.detector_ids)
        first = np.zeros((count, 1), np.int64)
        days = TrafficDays(speeds[None], usual[None])
        state = network_state(speeds[:, -1] - usual[:, _NOW, 0])
        shared = np.concatenate([calendar, np.broadcast_to(state, (count, len(state)))], axis=1)
        inputs, basis = gather_inputs(
            days,
            self.neighbours,
            first,
            first + RECENT_SLOTS,
            first,
            np.arange(len(USUAL_OFFSETS)),
            shared[:, None],
        )
        predicted = apply_outputs(self.activations(inputs)[-1], basis)
        return np.where(np.isnan(speeds[:, -_LAST_HOUR:]).all(axis=1), np.float32("nan"), predicted)

    def activations(self, inputs: Floats) -> list[Floats]:
        """Run the model on (input, detector, case), and return each layer's activations as (unit, row)."""
        summaries = self.own_weights @ inputs[:OWN_WEIGHT_INPUTS].transpose(1, 0, 2)
        stacked = np.concatenate([summaries.transpose(1, 0, 2), inputs])
        return forward(self.layers, stacked.reshape(len(stacked), -1))


def calendar_inputs(slot_of_day: Ints, is_day_off: Ints, next_is_day_off: Ints) -> Floats:
    """Return (*shape, input): a constant, waves of the time of day, and whether today and tomorrow are off."""
    angle, working = 2 * np.pi * slot_of_day / SLOTS_PER_DAY, 1.0 - is_day_off
    waves = [
        np.sin(angle),
        np.cos(angle),
        *(working * f(n * angle) for n in (2, 3) for f in (np.sin, np.cos)),
    ]
    columns = np.broadcast_arrays(1.0, *waves, is_day_off, next_is_day_off, is_day_off * np.cos(angle))
    return np.stack(columns, axis=-1).astype(np.float32)


def network_state(gaps_kmh: Floats) -> Floats:
    """Sum up all detectors' gaps to their usual speeds, (detector, *shape), as (*shape, 2): queues, and free flow."""
    known = np.maximum((~np.isnan(gaps_kmh)).sum(axis=0), 1)
    whole, small = (
        np.nansum(g, axis=0) / known for g in (gaps_kmh, gaps_kmh.clip(-_SMALL_GAP_KMH, _SMALL_GAP_KMH))
    )
    return np.stack([whole / np.sqrt(2.5 + 3 * np.abs(whole)), small], axis=-1).astype(np.float32)


def gather_inputs(
    days: TrafficDays,
    neighbours: Ints,
    day: Ints,
    stop_row: Ints,
    usual_row: Ints,
    usual_offsets: Ints,
    shared: Floats,
) -> tuple[Floats, Floats]:
    """Return the inputs, (input, detector, case), and the basis of `apply_outputs`, for some cases of each detector.

    The index arrays are (detector, case). A case's readings end before `stop_row`, and its usual speeds are
    at `usual_row + usual_offsets`. `shared` is (detector, case, input): the `calendar_inputs`, then the
    `network_state`.
    """
    inputs, basis = np.empty((*day.shape, INPUTS), np.float32), np.empty((*day.shape, 2 + _STEPS), np.float32)
    inputs[..., :_SHARED_INPUTS] = shared
    _fill_inputs(days.speeds, days.usual, neighbours, day, stop_row, usual_row, usual_offsets, inputs, basis)
    return inputs.transpose(2, 0, 1), np.ascontiguousarray(basis.reshape(-1, 2 + _STEPS).T)


def apply_outputs(outputs: Floats, basis: Floats) -> Floats:
    """Return (predicted step, row) in km/h: the last speed, moved towards the usual one and the recent mean."""
    last, to_recent, to_usual = basis[0], basis[1], basis[2:]
    correction, recent_gain, usual_gain = outputs.reshape(3, _STEPS, -1)
    return np.asarray(
        last + _CORRECTION_KMH * correction + recent_gain * to_recent + (0.5 + usual_gain / 2) * to_usual
    )


def output_gradient(speed_gradient: Floats, basis: Floats) -> Floats:
    """Turn a gradient with respect to the result of `apply_outputs` into one with respect to its outputs."""
    return np.concatenate(
        [_CORRECTION_KMH * speed_gradient, speed_gradient * basis[1], speed_gradient * basis[2:] / 2]
    )


@compiled
def _squash(kmh: Floats) -> None:
    """Scale differences of speeds in place to about 1, so that small ones show and large ones do not dominate."""
    for cell in range(len(kmh)):
        value = kmh[cell]
        squashed = value / np.sqrt(np.float32(40) + np.float32(12) * abs(value))
        kmh[cell] = squashed if value == value else np.float32(0)


@compiled
def _last_known(speeds: Floats, stop: int) -> np.float32:
    for row in range(stop - 1, stop - _LAST_HOUR - 1, -1):
        if speeds[row] == speeds[row]:
            return np.float32(speeds[row])
    return np.float32(np.nan)


@compiled
def _fill_hours(
    speeds: Floats, stop: int, profiles: Floats, row: int, usual_offsets: Ints, out: Floats
) -> None:
    """Write the mean gap and the mean clipped gap of the last hour and the last four, and the last hour's noise."""
    total, small, noise, known, place = 0.0, 0.0, 0.0, 1e-3, 0
    for lag in range(1, RECENT_SLOTS + 1):
        gap = speeds[stop - lag] - profiles[row + usual_offsets[(RECENT_SLOTS - lag) // _BLOCK_SLOTS], 0]
        if gap == gap:
            total, known = total + gap, known + 1
            small += min(max(gap, -_SMALL_GAP_KMH), _SMALL_GAP_KMH)
        if lag <= _LAST_HOUR:
            change = abs(speeds[stop - lag] - speeds[stop - lag - 1])
            noise += change if change == change else 0.0
        if lag == _LAST_HOUR or lag == RECENT_SLOTS:  # noqa: SIM109 (`in` is slow to compile)
            out[place], out[place + 1] = total / known, small / known / 2
            _squash(out[place : place + 1])
            place += 2
    out[place] = np.log1p(noise / _LAST_HOUR) - 1


@compiled
def _fill_inputs(
    speeds: Floats,
    usual: Floats,
    neighbours: Ints,
    day: Ints,
    stop_row: Ints,
    usual_row: Ints,
    usual_offsets: Ints,
    inputs: Floats,
    basis: Floats,
) -> None:
    """Fill the inputs and the basis. Differences are squashed in long runs, so that their roots are vectorised."""
    levels = np.empty(NEIGHBOURS + 1, np.float32)
    for detector in range(len(day)):
        for case in range(day.shape[1]):
            date, stop, row = day[detector, case], stop_row[detector, case], usual_row[detector, case]
            out, own_basis = inputs[detector, case, _SHARED_INPUTS:], basis[detector, case]
            for rank in range(NEIGHBOURS + 1):
                other, place = neighbours[detector, rank - 1] if rank else detector, _OF_NEIGHBOUR * rank
                now = levels[rank] = _last_known(speeds[date, other], stop)
                out[place] = now - usual[date, other, row + usual_offsets[_NOW], 0]
                out[place + 1] = now - speeds[date, other, stop - 2]
                out[place + 2] = now - speeds[date, other, stop - 4]
                out[place + 3] = 0
            series, profiles, place = (
                speeds[date, detector],
                usual[date, detector],
                _OF_NEIGHBOUR * len(levels),
            )
            last, total, known = levels[0], np.float32(0), 0
            for lag in range(1, _LAST_HOUR + 1):
                out[place] = change = series[stop - lag] - last
                if lag <= 6 and change == change:
                    total, known = total + change, known + 1
                place += 1
            _squash(out[:place])
            mean_gap = 0.0
            for rank in range(len(levels)):
                now = levels[rank]
                out[_OF_NEIGHBOUR * rank + 3] = (now - _TYPICAL_KMH) / (2 * _UNIT_KMH) if now == now else 0
                mean_gap += out[_OF_NEIGHBOUR * rank] / NEIGHBOURS
            out[place], out[place + 1] = series[stop - 1] != series[stop - 1], mean_gap
            _fill_hours(series, stop, profiles, row, usual_offsets, out[place + 2 :])
            own_basis[0], own_basis[1] = last, total / (known if known else 1)
            out = out[place + 2 + _OF_HOURS :]
            for index in range(_FIRST_PROFILE, len(usual_offsets)):
                at, place = row + usual_offsets[index], PROFILES * (index - _FIRST_PROFILE)
                out[place] = to_usual = profiles[at, 0] - last
                for profile in range(1, PROFILES):
                    out[place + profile] = profiles[at, profile] - profiles[at, 0]
                if index >= _AHEAD:
                    own_basis[2 + index - _AHEAD] = to_usual if to_usual == to_usual else 0
            _squash(out)
