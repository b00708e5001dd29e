"""The network model, on simulated detectors of which one repeats another's gaps a quarter of an hour later."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

from sections.history.calendar import Calendar
from sections.learning.model import model_from_bytes
from sections.learning.network_model import (
    PROFILES,
    RECENT_SLOTS,
    USUAL_OFFSETS,
    RecentTraffic,
    TrafficDays,
    calendar_inputs,
)
from sections.learning.network_training import (
    NetworkSettings,
    best_blend,
    choose_neighbours,
    fit_network_model,
)
from sections.methods.network_blend import network_speeds
from storage.arrays.models import shipped_model

IDS, LEADER, FOLLOWER, DAYS, ROWS = tuple("abcdef"), 4, 1, np.arange(19_000, 19_012), 48 + 288 + 72
QUARTER_HOUR = 2


def traffic(seed):
    speeds = 90 + lfilter(
        [1], [1, -0.7], np.random.default_rng(seed).normal(0, 7, (len(DAYS), len(IDS), ROWS))
    )
    speeds[:, FOLLOWER, 3:] = speeds[:, LEADER, :-3]
    return TrafficDays(speeds.astype(np.float32), np.full((*speeds.shape, PROFILES), 90, np.float32))


def fit(days_of_traffic, days=DAYS, epochs=15):
    return fit_network_model(IDS, days_of_traffic, days, Calendar(), 10**9, NetworkSettings(epochs=epochs))


@pytest.fixture(scope="module")
def model():
    return fit(traffic(0))


def predict(model, speeds):
    usual = np.full((len(IDS), len(USUAL_OFFSETS), PROFILES), 90, np.float32)
    calendar = calendar_inputs(np.full(len(IDS), 100), 0, 0)
    return model.predict(np.ascontiguousarray(speeds), usual, calendar)


def test_the_detector_that_leads_is_the_first_neighbour():
    assert choose_neighbours(traffic(0))[FOLLOWER, 0] == LEADER


def test_only_the_follower_is_forecast_better_than_its_own_past_allows(model):
    """From its own past, the error three steps ahead is at best 7 √(1 + 0.7² + 0.7⁴) √(2/π) = 7.3 km/h."""
    speeds = traffic(1).speeds[0]
    errors = [
        predict(model, speeds[:, row - RECENT_SLOTS : row])[QUARTER_HOUR] - speeds[:, row + QUARTER_HOUR]
        for row in range(50, 380)
    ]
    mae_kmh = np.abs(errors).mean(axis=0)
    assert mae_kmh[FOLLOWER] < 3.5
    assert np.delete(mae_kmh, FOLLOWER) == pytest.approx(7.3, rel=0.2)


def test_a_silent_detector_has_no_forecast_and_spoils_no_other(model):
    speeds = traffic(1).speeds[0, :, :RECENT_SLOTS].copy()
    speeds[LEADER] = np.nan
    assert_array_equal(np.isnan(predict(model, speeds)).any(axis=0), np.arange(len(IDS)) == LEADER)


def test_training_sees_nothing_after_its_last_day():
    seen, changed = traffic(0), traffic(0)
    changed.speeds[8:] = changed.speeds[7, :, RECENT_SLOTS + 288 :] = 20
    assert_array_equal(*(fit(each, DAYS[:8], epochs=1).own_weights for each in (seen, changed)))


def test_it_is_stored_with_the_model(model):
    loaded = model_from_bytes(replace(shipped_model(), network=model).to_bytes()).network
    speeds = traffic(1).speeds[0, :, :RECENT_SLOTS]
    assert loaded.detector_ids == IDS
    assert_allclose(predict(loaded, speeds), predict(model, speeds), atol=0.1)


def test_blend_is_a_half_for_equal_independent_errors_and_zero_for_a_useless_forecast():
    section, network = np.random.default_rng(0).normal(size=(2, 13, 4000))
    measured = np.zeros_like(section)
    assert best_blend(section, network, measured) == pytest.approx(0.5, abs=0.06)
    assert not best_blend(section, 2 * section, measured).any()


def test_a_late_sections_readings_are_lined_up_with_the_others(model):
    """The leader's section is five minutes behind, so to the follower its newest reading is unknown."""
    speeds, usual = traffic(1).speeds[0], np.full((len(IDS), len(USUAL_OFFSETS), PROFILES), 90, np.float32)
    sections, forecasts = [], {}
    for name, columns, lag in (("early", slice(0, 4), 0), ("late", slice(4, 6), 1)):
        window = speeds[columns, 1 - lag : RECENT_SLOTS + 1 - lag]
        recent = RecentTraffic(lag, window, usual[columns], calendar_inputs(np.array(100), 0, 0), None)
        sections.append(SimpleNamespace(section_id=name, detector_ids=IDS[columns], local=IDS[columns]))
        forecasts[name] = SimpleNamespace(recent=recent)
    known = speeds[:, 1 : RECENT_SLOTS + 1].copy()
    known[4:, -1] = np.nan
    assert_allclose(
        network_speeds(model, sections, forecasts)["early"], predict(model, known)[:, :4], atol=1e-3
    )
