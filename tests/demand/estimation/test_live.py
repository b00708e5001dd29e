"""The methods on live counts, without a store."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.sparse import csr_array

from benchmarks.live_demand import TODAY, Trial
from demand.estimation import od_neural as neural
from demand.estimation.counted_network import PASSING
from demand.estimation.live_counts import check_network_size, historical_matrix
from demand.estimation.od_kalman import DeviationModel, Measurements, estimate_deviations
from demand.estimation.od_neural import fit_tanh_perceptron, group_pairs
from demand.forecasting.parameters import DemandParameters
from demand.forecasting.registry import COUNT_METHODS, forecast_demand
from sections.errors import InputError
from sections.simulation.layout import NetworkDesign
from tests.support.demand import demand_history

QUICK = DemandParameters(horizon_min=60)


@pytest.fixture(scope="module", autouse=True)
def _short_training():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(neural, "_SIMULATED_DAYS", 80)
        yield


@pytest.fixture(scope="module")
def trial():
    return Trial(NetworkDesign(global_sections=3, loops=24, probes=0, gates=8), seed=5, days_before=8)


@pytest.fixture(scope="module")
def noon(trial):
    """Of a day with a fifth less demand."""
    return trial.known_at(trial.simulation.day(TODAY, 0.8), 144, QUICK)


def test_one_count_of_one_pair_moves_it_by_the_gain_worked_by_hand():
    # 100 usual trips, 130 counted. Variances in trips: 400 that lasts, 100 of chance, 100 of the count.
    seen = Measurements(csr_array([[100.0]]), np.array([30.0]), np.array([[100.0]]))
    deviations = DeviationModel(np.array([np.log(2)]), [], own_spread=0.2, chance=np.array([[0.01]]))
    assert estimate_deviations(seen, deviations) == pytest.approx([0.3 * 400 / 600 / 2])


def test_the_estimate_is_that_of_a_textbook_filter_with_lags_and_missing_counts():
    random, pairs, links, steps, kept = np.random.default_rng(0), 4, 3, 6, 0.8
    origin, chance = np.array([0, 0, 1, 1]), random.uniform(0.01, 0.05, (pairs, steps))
    ratios = random.uniform(0, 50, (steps, 2, links, pairs))
    ratios[0, 1] = 0
    surplus, is_counted = random.normal(0, 20, (steps, links)), random.random((steps, links)) > 0.25

    # The state: what lasts, and the whole deviations of this step and of the one before.
    lasting, one = 0.1**2 + 0.2**2 * (origin[:, None] == origin) + 0.15**2 * np.eye(pairs), np.eye(pairs)
    transition = np.kron([[kept, 0, 0], [kept, 0, 0], [0, 1, 0]], one)
    state, covariance = np.zeros(3 * pairs), block_diag(lasting, 0 * one, 0 * one)
    for step, own in enumerate(is_counted):
        shocks = np.kron([[1, 1, 0], [1, 1, 0], [0, 0, 0]], (1 - kept**2) * lasting)
        shocks += block_diag(0 * one, np.diag(chance[:, step]), 0 * one)
        state, covariance = transition @ state, transition @ covariance @ transition.T + shocks
        seeing = np.hstack([np.zeros((links, pairs)), *ratios[step]])[own]
        gain = covariance @ seeing.T @ np.linalg.inv(seeing @ covariance @ seeing.T + 30 * np.eye(own.sum()))
        state += gain @ (surplus[step, own] - seeing @ state)
        covariance -= gain @ seeing @ covariance

    sensitivity = np.zeros((steps, links, pairs, steps))
    for step in range(steps):
        sensitivity[step, :, :, step], sensitivity[step, :, :, step - 1] = ratios[step]
    rows = csr_array(sensitivity[is_counted].reshape(-1, pairs * steps))
    seen = Measurements(rows, surplus[is_counted], 30 * np.eye(is_counted.sum()))
    shared = [(0 * origin, 0.1), (origin, 0.2)]
    deviations = DeviationModel(-np.log(kept) * np.arange(steps, 0, -1), shared, 0.15, chance)
    assert estimate_deviations(seen, deviations) == pytest.approx(kept * state[:pairs])


def test_pairs_are_grouped_by_shared_detectors_and_then_by_likeness():
    rows = ["11000", "00001", "01110", "11000", "00000", "00110"]
    use = np.array([list(map(float, row)) for row in rows])
    assert sorted(group.tolist() for group in group_pairs(use, 10)) == [[0, 2, 3, 5], [1]]
    assert sorted(group.tolist() for group in group_pairs(use, 2)) == [[0, 3], [1], [2, 5]]


def test_a_perceptron_learns_what_no_line_can():
    random = np.random.default_rng(0)
    inputs = random.uniform(-2, 2, (2000, 2)).astype(np.float32)
    targets = 0.2 * inputs[:, :1] * inputs[:, 1:]
    perceptron = fit_tanh_perceptron(inputs, targets, np.ones(1, np.float32), random)
    assert (perceptron.predict(inputs) - targets).std() < 0.4 * targets.std()


def test_the_historical_matrix_is_of_earlier_dates_like_today_even_past_midnight():
    # Monday to the next Wednesday; each day has its own number as trips.
    trips = np.arange(10.0)[:, None, None, None] * np.ones((24, 1, 1))
    found = historical_matrix(demand_history(trips, day=9, interval=23), range(2))
    assert found.ravel() == pytest.approx([(0 + 1 + 2 + 3 + 7 + 8) / 6, (1 + 2 + 3 + 4 + 8) / 5])


@pytest.mark.parametrize("kind", ["network", "origins", "pairs"])
def test_each_method_beats_history_on_a_disturbed_day(trial, kind):
    errors = {name: rows[:, 1].mean() for name, rows in trial.errors(kind, (8, 11, 14, 17), QUICK).items()}
    assert max(errors[method] for method in COUNT_METHODS) < 0.8 * errors["historical"]


@pytest.mark.parametrize("method", COUNT_METHODS)
def test_silent_detectors_and_one_that_counts_nothing_change_little(noon, method):
    history, live = noon
    counts = live.recent.counts.copy()
    counts[::3] = np.nan
    counts[np.nanargmax(counts[:, -1] * (live.network.counts == PASSING))] = 0
    damaged = replace(live, recent=replace(live.recent, counts=counts))
    whole, found = (forecast_demand(history, method, each).trips[0] for each in (live, damaged))
    assert abs(found - whole).sum() < 0.08 * whole.sum()


def test_a_model_is_trained_once_a_day_and_always_to_the_same(trial, noon, monkeypatch):
    first = forecast_demand(noon[0], "od-neural", noon[1]).trips
    neural._models.clear()
    assert (forecast_demand(noon[0], "od-neural", noon[1]).trips == first).all()
    monkeypatch.delattr(neural, "train")
    for slot in (0, 287):
        history, live = trial.known_at(trial.simulation.day(TODAY), slot, QUICK)
        forecast_demand(history, "od-neural", live)


def test_too_large_a_network_is_refused():
    with pytest.raises(InputError, match="301 counted links"):
        check_network_size(10, 301)
