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
"""Stored in each model. A model of another version is refused, and `daily` then trains a new one.

Raise it with any change to what stored weights mean: a feature's values, the predicted steps, the bands,
or how a learner predicts. A change to training alone needs none.
"""
PREDICTED_STEPS = np.array([0, 1, 2, 3, 5, 8, 11, 17, 23, 35, 47, 59, 71])
"""The steps that the model predicts, from 5 minutes to 6 hours ahead. The others are interpolated."""
BANDS = {"near": slice(0, 5), "middle": slice(5, 9), "far": slice(9, 13)}
"""Slices of the PREDICTED_STEPS, each with its own learners.

The next half hour depends mostly on the present state, and the last hours mostly on the kind of date.
"""
_TREES_WEIGHT = 0.4
"""The trees' weight in the predicted speed. The perceptrons have the rest, and alone predict the range."""


@dataclass(frozen=True, eq=False)
class Ensemble:
    """The trees and the perceptrons of one band of steps, whose predictions are averaged."""

    trees: Trees
    perceptrons: list[Perceptron]

    def predict(self, features: Floats) -> Floats:
        """Do what `Model.predict` does, for this band's steps."""
        rows = np.ascontiguousarray(features).reshape(len(features), -1)
        predicted = np.mean([perceptron.predict(rows) for perceptron in self.perceptrons], axis=0)
        predicted[0] += _TREES_WEIGHT * (self.trees.predict(rows) - predicted[0])
        return np.asarray(predicted.reshape(3, *features.shape[1:]))


@dataclass(frozen=True, eq=False)
class Model:
    """The trained part of the `boosted` method. One model serves every section of a network."""

    last_day: int
    """The last local date of which training saw anything."""
    names: tuple[str, ...]
    """The names of the features, in order."""
    analog: Analog
    """The settings of the search for analogs that the features were computed with."""
    ensembles: Mapping[str, Ensemble]
    """One for each of the BANDS."""

    def predict(self, names: tuple[str, ...], features: Floats) -> Floats:
        """Predict (3, predicted step, detector) in km/h, from features of shape (feature, predicted step, detector).

        The three are the correction to add to the base speed, and how far the range extends below and above
        the result.
        """
        if names != self.names:
            raise RoadcastError("The model was trained on other features. `roadcast daily` trains a new one.")
        return np.concatenate(
            [self.ensembles[band].predict(features[:, steps]) for band, steps in BANDS.items()], axis=1
        )

    def to_bytes(self) -> bytes:
        """Return the model as a compressed NumPy archive. The archive's keys are part of the stored format."""
        metadata = {
            "version": MODEL_VERSION,
            "last_day": self.last_day,
            "names": self.names,
            "analog": asdict(self.analog),
        }
        arrays: dict[str, Any] = {"about": json.dumps(metadata)}
        for band, ensemble in self.ensembles.items():
            arrays |= {f"{band}.trees.{name}": values for name, values in vars(ensemble.trees).items()}
            for number, perceptron in enumerate(ensemble.perceptrons):
                parts = [perceptron.scaling, perceptron.candidate_features, *perceptron.layers]
                arrays |= {f"{band}.perceptron.{number}.{place}": part for place, part in enumerate(parts)}
        stream = io.BytesIO()
        np.savez_compressed(stream, allow_pickle=False, **arrays)
        return stream.getvalue()


def model_from_bytes(data: bytes) -> Model:
    """Read what `Model.to_bytes` wrote. Raises RoadcastError for a model of another MODEL_VERSION."""
    with np.load(io.BytesIO(data), allow_pickle=False) as archive:
        metadata = json.loads(str(archive["about"]))
        if metadata["version"] != MODEL_VERSION:
            raise RoadcastError(
                f"The model is of version {metadata['version']}, and this Roadcast uses version {MODEL_VERSION}. "
                "`roadcast daily` trains a new one."
            )
        ensembles = {band: _read_ensemble(archive, band) for band in BANDS}
    return Model(metadata["last_day"], tuple(metadata["names"]), Analog(**metadata["analog"]), ensembles)


def _read_ensemble(archive: Mapping[str, Any], band: str) -> Ensemble:
    trees = Trees(*(archive[f"{band}.trees.{field.name}"] for field in fields(Trees)))
    names = sorted(name for name in archive if name.startswith(f"{band}.perceptron."))
    parts = ([archive[name] for name in keys] for _, keys in groupby(names, lambda name: name.split(".")[2]))
    return Ensemble(
        trees,
        [Perceptron(scaling, candidate_features, layers) for scaling, candidate_features, *layers in parts],
    )
