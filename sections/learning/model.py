"""A trained model, and its stored form: a NumPy archive of plain arrays, with no pickle."""

import io
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from itertools import groupby
from typing import Any

import numpy as np

from sections.arrays import Floats
from sections.errors import RoadcastError
from sections.learning.perceptron import Perceptron
from sections.learning.trees import Trees
from sections.parameters import Analog

MODEL_VERSION = 1
"""Stored in each model, which no other version will read; `daily` then trains a new one.

Raise it with any change to what stored weights mean: a feature's values, the anchors, the bands, or how
a learner predicts. A change to training alone needs none.
"""
ANCHORS = np.array([0, 1, 2, 3, 5, 8, 11, 17, 23, 35, 47, 59, 71])
"""The steps that are predicted; the others are interpolated."""
BANDS = {"near": slice(0, 5), "middle": slice(5, 9), "far": slice(9, 13)}
"""The next half hour follows from the present, and the last hours from the date: each band has its own learners."""
_TREES_SHARE = 0.4


@dataclass(frozen=True, eq=False)
class Blend:
    """The learners of one band of steps."""

    trees: Trees
    perceptrons: list[Perceptron]

    def predict(self, features: Floats) -> Floats:
        """From (feature, anchor, detector), to (3, anchor, detector)."""
        rows = np.ascontiguousarray(features).reshape(len(features), -1)
        predicted = np.mean([perceptron.predict(rows) for perceptron in self.perceptrons], axis=0)
        predicted[0] += _TREES_SHARE * (self.trees.predict(rows) - predicted[0])
        return np.asarray(predicted.reshape(3, *features.shape[1:]))


@dataclass(frozen=True, eq=False)
class Model:
    last_day: int
    """The last local date of which it saw anything."""
    names: tuple[str, ...]
    analog: Analog
    """The search that its features were made with."""
    blends: Mapping[str, Blend]
    """One for each of the BANDS."""

    def predict(self, names: tuple[str, ...], features: Floats) -> Floats:
        """From (feature, anchor, detector): the error of the base, and the reach of the range below and above."""
        if names != self.names:
            raise RoadcastError("The model was trained on other features. `roadcast daily` trains a new one.")
        return np.concatenate(
            [self.blends[band].predict(features[:, own]) for band, own in BANDS.items()], axis=1
        )

    def to_bytes(self) -> bytes:
        about = {
            "version": MODEL_VERSION,
            "last_day": self.last_day,
            "names": self.names,
            "analog": asdict(self.analog),
        }
        arrays: dict[str, Any] = {"about": json.dumps(about)}
        for band, blend in self.blends.items():
            arrays |= {f"{band}.trees.{name}": values for name, values in vars(blend.trees).items()}
            for number, perceptron in enumerate(blend.perceptrons):
                parts = [perceptron.scaling, perceptron.leads, *perceptron.layers]
                arrays |= {f"{band}.perceptron.{number}.{place}": part for place, part in enumerate(parts)}
        stream = io.BytesIO()
        np.savez_compressed(stream, allow_pickle=False, **arrays)
        return stream.getvalue()


def model_from_bytes(data: bytes) -> Model:
    with np.load(io.BytesIO(data), allow_pickle=False) as archive:
        about = json.loads(str(archive["about"]))
        if about["version"] != MODEL_VERSION:
            raise RoadcastError(
                f"The model is of version {about['version']}, and this Roadcast uses version {MODEL_VERSION}. "
                "`roadcast daily` trains a new one."
            )
        blends = {band: _blend(archive, band) for band in BANDS}
    return Model(about["last_day"], tuple(about["names"]), Analog(**about["analog"]), blends)


def _blend(archive: Mapping[str, Any], band: str) -> Blend:
    trees = Trees(*(archive[f"{band}.trees.{field.name}"] for field in fields(Trees)))
    names = sorted(name for name in archive if name.startswith(f"{band}.perceptron."))
    parts = ([archive[name] for name in own] for _, own in groupby(names, lambda name: name.split(".")[2]))
    return Blend(trees, [Perceptron(scaling, leads, layers) for scaling, leads, *layers in parts])
