"""What a stored model of this version means.

The figures are not right or wrong: they are what the version stands for. A change that moves one makes every
stored model mean something else, so raise MODEL_VERSION and give that version its own figures.
`python -m tests.sections.learning.test_model_version` prints the features' figures.
"""

import io
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from sections.clock import Clock
from sections.history.calendar import Calendar
from sections.history.date_list import DateList
from sections.history.incidents import Incidents
from sections.history.view import History, SectionContext
from sections.history.weather import UNKNOWN, Weather
from sections.learning.features import feature_table
from sections.learning.model import MODEL_VERSION, model_from_bytes
from sections.measures import FLOW, OCCUPANCY, SPEED
from sections.network.elements import Detector
from sections.network.global_section import global_sections
from sections.parameters import Analog, Parameters
from storage.arrays.models import SHIPPED_MODEL_PATH, shipped_model
from tests.sections.histories import DAY, MONDAY, NOON, make_readings

FEATURE_SIZES = Path(__file__).with_name(f"feature_sizes_{MODEL_VERSION}.json")
PREDICTED = {2: [-32.116, 272.891, 474.265, 8.631]}


def _history(random):
    """A wet Friday with two incidents, after 46 dates of noise."""
    detectors = [
        Detector(f"{way}{km}", "loop", "A", way, 1.5 * km, way == "N", local_section=way, global_section="g")
        for way in "NS"
        for km in range(5)
    ]
    days, now, shape = MONDAY + np.arange(47), (MONDAY + 46) * DAY + NOON, (47 * DAY, len(detectors))
    readings = {
        measure: make_readings(
            measure,
            {1: np.where(random.rand(*shape) < 0.1, np.nan, random.uniform(5, most, shape))},
            MONDAY * DAY,
        )
        for measure, most in ((SPEED, 120), (FLOW, 400), (OCCUPANCY, 40))
    }
    rain_mm, unknown = np.array([2.0, 0.5]), np.full(2, UNKNOWN)
    context = SectionContext(
        section=global_sections(detectors, [])[0],
        clock=Clock("UTC"),
        parameters=Parameters(),
        calendar=Calendar(),
        dates=DateList(days, Calendar().day_types(days), np.full(47, UNKNOWN), np.ones(47)),
        weather=Weather(
            days[[-1, -1]],
            np.zeros(2, int),
            now - np.array([24, 0]),
            np.zeros(2, bool),
            unknown,
            rain_mm,
            0 * rain_mm,
        ),
        incidents=Incidents(
            now - np.array([3, 9]), np.array([np.inf, now]), np.arange(2), np.array([4.0, 2.0])
        ),
    )
    return History(context, readings, now)


def _feature_sizes():
    """Return one figure for each feature, in the table's order, and last for the base speed."""
    # Unlike the newer generators, this one gives the same numbers in every release of NumPy.
    random = np.random.RandomState(0)
    table = feature_table(_history(random), Analog())
    # Random weights notice a value that moves to another cell, and doubling notices a change of sign.
    cell_weights = random.uniform(0.5, 1.5, table.base_kmh.shape)
    cells = np.concatenate([table.values, table.base_kmh[None]]) * cell_weights
    # In logarithms, one tolerance suits a small feature and a large one.
    sizes = np.log(abs(np.where(cells > 0, 2 * cells, cells)).mean(axis=(1, 2)) + 1e-3)
    return dict(zip([*table.names, "base_kmh"], sizes.round(5).tolist(), strict=True))


def test_features_are_those_of_this_version():
    expected, found = json.loads(FEATURE_SIZES.read_text()), _feature_sizes()
    assert list(found) == list(expected), "features were added, removed, renamed or put in another order"
    changed = [
        f"{name}: was {expected[name]}, is {size}"
        for name, size in found.items()
        if size != pytest.approx(expected[name], abs=1e-3)
    ]
    assert not changed, "\n".join(["These features changed:", *changed])


def test_an_archive_of_this_version_is_read_and_predicts_as_it_did():
    random, names = np.random.RandomState(0), ("lead", "other")
    about = {
        "version": MODEL_VERSION,
        "last_day": 0,
        "names": names,
        "analog": {"neighbours": 7},
        "network_detectors": None,
    }
    arrays = {"about": json.dumps(about)}
    for band in ("near", "middle", "far"):
        parts = {
            "0.scaling": np.array([[-2, -2], [2, 2], [0.1, 0.2], [1, 2]], np.float32),
            "0.candidates": np.array([0]),
            "0.layer.0": random.normal(size=(5, 3)).astype(np.float16),
            "0.layer.1": random.normal(0, 0.3, (5, 6)).astype(np.float16),
        }
        arrays |= {f"{band}.{name}": values for name, values in parts.items()}
    np.savez(stream := io.BytesIO(), **arrays)
    model = model_from_bytes(stream.getvalue())
    assert model.analog == replace(Analog(), neighbours=7)
    predicted = model.predict(names, random.normal(0, 2, (2, 13, 4)).astype(np.float32))
    assert predicted.sum(axis=(1, 2)).tolist() == pytest.approx(PREDICTED[MODEL_VERSION], abs=1e-2)


def test_the_shipped_model_has_this_versions_features_and_is_small():
    assert [*shipped_model().names, "base_kmh"] == list(_feature_sizes())
    assert SHIPPED_MODEL_PATH.stat().st_size < 3e6


if __name__ == "__main__":
    print(json.dumps(_feature_sizes(), indent=2))
