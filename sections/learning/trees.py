"""Gradient-boosted trees. LightGBM grows them; they are kept as plain arrays and run without it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sections.arrays import Floats, Ints
from sections.compiling import compiled
from sections.errors import RoadcastError

_LEAVES, _DEPTH = 63, 9
_ROWS_AT_ONCE = 128
_SETTINGS = {
    "objective": "l1",
    "learning_rate": 0.12,
    "num_leaves": _LEAVES,
    "max_depth": _DEPTH,
    "min_data_in_leaf": 100,
    "max_bin": 63,
    "feature_fraction": 0.3,
    "bagging_fraction": 0.3,
    "bagging_freq": 1,
    "use_missing": False,
    # One thread and a fixed way of summing give the same trees on every machine.
    "num_threads": 1,
    "deterministic": True,
    "force_col_wise": True,
    "verbose": -1,
}


@dataclass(frozen=True, eq=False)
class Trees:
    """Arrays of (tree, node). A row goes to node `left`, or to the next if it is above the threshold.

    A leaf leads to itself.
    """

    feature: Ints
    threshold: Floats
    left: Ints
    value: Floats

    def predict(self, features: Floats) -> Floats:
        """From (feature, row)."""
        unsigned = self.feature.view(np.uint32), self.left.view(np.uint32)
        return _walk(np.ascontiguousarray(features.T), *unsigned, self.threshold, self.value)


def fit_trees(features: Floats, errors: Floats, weights: Floats, count: int) -> Trees:
    """`features` is (example, feature)."""
    try:
        import lightgbm
    except OSError as error:
        raise RoadcastError(
            f"Training needs the OpenMP library, which is missing ({error}). "
            "Install it: apt install libgomp1, or brew install libomp."
        ) from error
    booster = lightgbm.train(_SETTINGS, lightgbm.Dataset(features, errors, weight=weights), count)
    return from_lightgbm(booster.dump_model())


def from_lightgbm(dumped: dict[str, Any]) -> Trees:
    shape = (len(dumped["tree_info"]), 2 * _LEAVES - 1)
    feature, left = np.zeros(shape, np.int32), np.zeros(shape, np.int32)
    threshold, value = np.full(shape, np.inf, np.float32), np.zeros(shape, np.float32)
    for tree, about in enumerate(dumped["tree_info"]):
        nodes = [about["tree_structure"]]
        for index, node in enumerate(nodes):
            if "leaf_value" in node:
                left[tree, index], value[tree, index] = index, node["leaf_value"]
            else:
                feature[tree, index], threshold[tree, index] = node["split_feature"], node["threshold"]
                left[tree, index] = len(nodes)
                nodes += [node["left_child"], node["right_child"]]
    return Trees(feature, threshold, left, value)


@compiled
def _walk(rows: Floats, feature: Any, left: Any, threshold: Floats, value: Floats) -> Floats:
    """Many rows descend together and without branches, so that none waits for another's memory."""
    total, nodes = np.zeros(len(rows), np.float32), np.empty(_ROWS_AT_ONCE, np.uint32)
    for first in range(0, len(rows), _ROWS_AT_ONCE):
        block, sums = rows[first : first + _ROWS_AT_ONCE], total[first : first + _ROWS_AT_ONCE]
        for tree in range(len(feature)):
            features, lefts, thresholds, values = feature[tree], left[tree], threshold[tree], value[tree]
            for row in range(len(block)):
                nodes[row] = 0
            for _ in range(_DEPTH):
                for row in range(len(block)):
                    node = nodes[row]
                    nodes[row] = lefts[node] + np.uint32(block[row, features[node]] > thresholds[node])
            for row in range(len(block)):
                sums[row] += values[nodes[row]]
    return total
