"""A trained model, and its stored form: a NumPy archive of plain arrays, with no pickle."""

import io
import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from itertools import count, takewhile
from typing import Any

import numpy as np

from sections.arrays import Floats
from sections.errors import RoadcastError
from sections.learning.network_model import NetworkModel
from sections.learning.perceptron import Perceptron, predict_mean
from sections.learning.steps import BANDS
from sections.parameters import Analog

MODEL_VERSION = 2
"""Stored in each model. A model of another version is refused, and `daily` then trains a new one.

Raise it with any change to what stored weights mean: a feature's values, the predicted steps, the bands,
or how a learner predicts. The shipped model must then be trained again. A change to training alone needs none.
"""
_NETWORK_ARRAYS = [
    field.name for field in fields(NetworkModel) if field.name not in ("detector_ids", "layers")
]


@dataclass(frozen=True, eq=False)
class Model:
    """The trained part of `boosted` and `pretrained`. One model serves every section of a network."""

    last_day: int
    """The last local date of the store of which training saw anything; 0 for the shipped model."""
    names: tuple[str, ...]
    """The names of the features, in order."""
    analog: Analog
    """The settings of the search for analogs that the features were computed with."""
    ensembles: Mapping[str, Sequence[Perceptron]]
    """For each of the BANDS, the perceptrons whose predictions are averaged."""
    network: NetworkModel | None = None
    """Refines the sections' forecasts from the whole network. Only a locally trained model can have one."""

    def predict(self, names: tuple[str, ...], features: Floats) -> Floats:
        """Predict (4, predicted step, detector) from features of shape (feature, predicted step, detector).

        The four are the correction to add to the base speed and how far the range extends below and above
        the result, in km/h, and the probability of congestion.
        """
        if names != self.names:
            raise RoadcastError("The model was trained on other features. `roadcast daily` trains a new one.")
        rows = [np.ascontiguousarray(features[:, steps]).reshape(len(names), -1) for steps in BANDS.values()]
        predicted = [self.predict_band(band, of_band) for band, of_band in zip(BANDS, rows, strict=True)]
        return np.concatenate(predicted, axis=1).reshape(-1, *features.shape[1:])

    def predict_band(self, band: str, features: Floats) -> Floats:
        """Do what `predict` does for rows of one band, from (feature, row) to (4, row)."""
        return predict_mean(self.ensembles[band], features)

    def to_bytes(self) -> bytes:
        """Return the model as a compressed NumPy archive. The archive's keys are part of the stored format.

        The layers are rounded to half precision, which moves a forecast by thousandths of a km/h.
        """
        metadata = {
            "version": MODEL_VERSION,
            "last_day": self.last_day,
            "names": self.names,
            "analog": asdict(self.analog),
            "network_detectors": self.network and self.network.detector_ids,
        }
        arrays: dict[str, Any] = {"about": json.dumps(metadata)}
        for band, perceptrons in self.ensembles.items():
            for number, perceptron in enumerate(perceptrons):
                arrays[f"{band}.{number}.scaling"] = perceptron.scaling
                arrays[f"{band}.{number}.candidates"] = perceptron.candidate_features
                arrays |= _pack_layers(f"{band}.{number}", perceptron.layers)
        if self.network is not None:
            arrays |= {f"network.{name}": getattr(self.network, name) for name in _NETWORK_ARRAYS}
            arrays |= _pack_layers("network", self.network.layers)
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
        network = None
        if detector_ids := metadata["network_detectors"]:
            named = {name: archive[f"network.{name}"] for name in _NETWORK_ARRAYS}
            network = NetworkModel(tuple(detector_ids), layers=_unpack_layers(archive, "network"), **named)
    analog = Analog(**metadata["analog"])
    return Model(metadata["last_day"], tuple(metadata["names"]), analog, ensembles, network)


def _read_ensemble(archive: Mapping[str, Any], band: str) -> list[Perceptron]:
    prefixes = takewhile(lambda prefix: f"{prefix}.scaling" in archive, (f"{band}.{n}" for n in count()))
    return [
        Perceptron(
            archive[f"{prefix}.scaling"], archive[f"{prefix}.candidates"], _unpack_layers(archive, prefix)
        )
        for prefix in prefixes
    ]


def _pack_layers(prefix: str, layers: Sequence[Floats]) -> dict[str, Any]:
    return {f"{prefix}.layer.{place}": layer.astype(np.float16) for place, layer in enumerate(layers)}


def _unpack_layers(archive: Mapping[str, Any], prefix: str) -> list[Floats]:
    keys = takewhile(archive.__contains__, (f"{prefix}.layer.{place}" for place in count()))
    return [archive[key].astype(np.float32) for key in keys]
