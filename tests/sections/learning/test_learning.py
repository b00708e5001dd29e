"""The perceptrons and their stored form, on a function that is known."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm
from threadpoolctl import threadpool_limits

from sections.errors import RoadcastError
from sections.learning.model import MODEL_VERSION, Model, model_from_bytes
from sections.learning.perceptron import Schedule, new_perceptron, train_perceptron
from sections.parameters import Analog

NAMES = ("lead", "queue", "calm", "constant")


def _examples(seed, count):
    """Features, errors, and the errors' true median and spread."""
    random = np.random.default_rng(seed)
    lead, (queue, calm) = random.normal(0, 6, count), random.choice([-1, 1], (2, count))
    median, spread = 0.5 * lead + 4 * queue, np.where(calm > 0, 1, 4)
    features = np.column_stack([lead, queue, calm, np.ones(count)]).astype(np.float32)
    return features, random.normal(median, spread).astype(np.float32), median, spread


@pytest.fixture(scope="module")
def model():
    features, errors, *_ = _examples(0, 8000)
    features, rows, schedule = features.astype(np.float16), np.arange(8000), Schedule(600, 3e-3, 0.1, 0.3)
    with threadpool_limits(1):
        first, second = (
            train_perceptron(
                new_perceptron(features, np.array([0]), seed),
                features,
                errors,
                errors < 0,
                rows,
                schedule,
                seed,
            )
            for seed in (0, 1)
        )
    return Model(
        19_000, NAMES, Analog(neighbours=7), {"near": [first, second], "middle": [second], "far": [first]}
    )


def _by_predicted_step(features):
    return features.T.reshape(len(NAMES), 13, -1)


def test_perceptron_learns_the_median_and_its_quantiles_and_a_probability(model):
    """Roughly: noise in training widens the range, and calibration corrects that."""
    features, errors, median, spread = _examples(1, 4000)
    predicted, below, above, probability = model.predict_band("near", features.T.copy())
    assert np.abs(predicted - median).mean() < 0.6
    for outside in (errors < predicted - below, errors > predicted + above):
        assert 0.03 < outside.mean() < 0.15
    calm, wild = ((below + above)[spread == kmh].mean() for kmh in (1, 4))
    assert wild == pytest.approx(2 * norm.ppf(0.9) * 4, rel=0.3)
    assert calm < 0.6 * wild
    assert np.abs(probability - norm.cdf(-median / spread)).mean() < 0.04


def test_ensemble_learns_the_median(model):
    features, _, median, _ = _examples(1, 3900)
    assert np.abs(model.predict(NAMES, _by_predicted_step(features))[0].ravel() - median).mean() < 1


def test_model_is_the_same_after_being_stored(model):
    features, loaded = _by_predicted_step(_examples(1, 260)[0]), model_from_bytes(model.to_bytes())
    assert (loaded.last_day, loaded.analog.neighbours) == (19_000, 7)
    assert_allclose(loaded.predict(NAMES, features), model.predict(NAMES, features), atol=0.03)
    assert loaded.to_bytes() == model.to_bytes()


def test_stored_model_holds_only_numbers_and_text(model):
    with np.load(io.BytesIO(model.to_bytes()), allow_pickle=False) as archive:
        assert {archive[name].dtype.kind for name in archive} <= set("iufU")


def test_model_refuses_other_features(model):
    with pytest.raises(RoadcastError, match="other features"):
        model.predict(NAMES[::-1], np.zeros((4, 1), np.float32))


def test_stored_model_of_another_version_is_refused(model, monkeypatch):
    stored = model.to_bytes()
    monkeypatch.setattr("sections.learning.model.MODEL_VERSION", MODEL_VERSION + 1)
    with pytest.raises(RoadcastError, match=f"of version {MODEL_VERSION}, .* trains a new one"):
        model_from_bytes(stored)
