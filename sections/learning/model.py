"""A trained model, and its stored form: a NumPy archive of plain arrays, with no pickle."""

import io
import json
from dataclasses import asdict, dataclass

import numpy as np

from sections.arrays import Floats
from sections.errors import RoadcastError
from sections.learning.perceptron import Perceptron
from sections.learning.trees import Trees
from sections.parameters import Analog

_TREES_SHARE = 0.4


@dataclass(frozen=True, eq=False)
class Model:
    last_day: int
    """The last local date of which it saw anything."""
    names: tuple[str, ...]
    analog: Analog
    """The search that its features were made with."""
    trees: Trees
    perceptron: Perceptron

    def predict(self, names: tuple[str, ...], features: Floats) -> Floats:
        """From (feature, row), to (3, row): the error of the base, and the reach of the range below and above."""
        if names != self.names:
            raise RoadcastError("The model was trained on other features. `roadcast daily` trains a new one.")
        predicted = self.perceptron.predict(features)
        predicted[0] += _TREES_SHARE * (self.trees.predict(features) - predicted[0])
        return predicted

    def to_bytes(self) -> bytes:
        about = {"last_day": self.last_day, "names": self.names, "analog": asdict(self.analog)}
        arrays = {f"trees_{name}": values for name, values in vars(self.trees).items()}
        arrays |= {f"layer_{number}": layer for number, layer in enumerate(self.perceptron.layers)}
        arrays |= {"scaling": self.perceptron.scaling, "leads": self.perceptron.leads}
        stream = io.BytesIO()
        np.savez_compressed(stream, allow_pickle=False, about=json.dumps(about), **arrays)
        return stream.getvalue()


def model_from_bytes(data: bytes) -> Model:
    with np.load(io.BytesIO(data), allow_pickle=False) as archive:
        about = json.loads(str(archive["about"]))
        trees = Trees(*(archive[f"trees_{name}"] for name in ("feature", "threshold", "left", "value")))
        layers = [archive[name] for name in sorted(archive) if name.startswith("layer_")]
        perceptron = Perceptron(archive["scaling"], archive["leads"], layers)
    return Model(about["last_day"], tuple(about["names"]), Analog(**about["analog"]), trees, perceptron)
