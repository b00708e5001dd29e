"""Days that might have been: perturbed historical matrices, and what the detectors would count of them."""

from collections.abc import Iterator

import numpy as np

from demand.estimation.window import PAIR_SPREAD, Window, shared_deviations
from demand.forecasting.parameters import DemandParameters
from sections.arrays import Floats
from sections.clock import SLOT_MIN

KNOT_SLOTS = 6
"""A change holds for so long."""
_SILENT_SHARES, _WRONG_SHARE = (0, 0.02, 0.05, 0.3), 0.005
_STRENGTHS = (0.3, 1.0, 1.6)
"""Most days are calm and a few are wild, which a perceptron can learn to tell apart."""


def perturbed_days(
    usual: Window, parameters: DemandParameters, days: int, random: np.random.Generator
) -> Iterator[tuple[Floats, Floats]]:
    """Each day's (pair, knot) relative changes, and its (link, slot) counts with NaN."""
    (pairs, slots), paths = usual.usual.shape, usual.loading.paths
    levels = [
        *shared_deviations(paths.origin, paths.destination),
        (np.arange(pairs), PAIR_SPREAD),
    ]
    kept, knots = np.exp(-KNOT_SLOTS * SLOT_MIN / parameters.live_fade_min), -(-slots // KNOT_SLOTS)
    lasting = np.linalg.cholesky(kept ** abs(np.arange(knots)[:, None] - np.arange(knots))).T.astype("f4")
    # Drawing chance afresh for every pair and slot would take most of the time.
    chance = random.standard_normal((2 * pairs, slots), np.float32)
    for _ in range(days):
        change = np.zeros((pairs, knots), np.float32)
        for member, spread in levels:
            shocks = random.standard_normal((member.max() + 1, knots), np.float32)
            change += float(spread * random.choice(_STRENGTHS)) * (shocks @ lasting)[member]
        change = change.clip(-0.95, 0.95)
        trips = usual.usual * np.repeat(1 + change, KNOT_SLOTS, axis=1)[:, :slots]
        trips += np.sqrt(trips) * chance[random.integers(len(chance), size=pairs)]
        yield change, _counted(usual.loading.forward(trips), parameters.live_count_error_share, random)


def _counted(passed: Floats, count_error: float, random: np.random.Generator) -> Floats:
    links, passed = (len(passed), 1), np.maximum(passed, 0)
    gain = 1 + count_error / 3 * random.standard_normal(links)
    gain = np.where(random.random(links) < _WRONG_SHARE, random.uniform(0, 1.5, links), gain)
    gain[random.random(links) < random.choice(_SILENT_SHARES)] = np.nan
    noise = np.sqrt(passed + (count_error * passed) ** 2) * random.standard_normal(passed.shape, np.float32)
    return np.asarray(gain * (passed + noise), np.float32)
