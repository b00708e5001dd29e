"""Gradient-boosted trees. LightGBM trains them; they are stored as plain arrays, and predict without LightGBM."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sections.arrays import Floats, Ints
from sections.compiling import compiled
from sections.errors import RoadcastError

_LEAVES, _DEPTH = 63, 9
_ROWS_AT_ONCE = 128
_LIGHTGBM_SETTINGS = {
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
    """Trees as arrays of (tree, node). The fields' names are keys of the stored model.

    From a node, a row goes to node `left`, or to `left + 1` if its `feature` is above `threshold`. A leaf
    leads to itself, and holds its prediction in `value`.
    """

    feature: Ints
    threshold: Floats
    left: Ints
    value: Floats

    def predict(self, features: Floats) -> Floats:
        """Return the sum of the trees' predictions as (row,), from features of shape (feature, row)."""
        unsigned = self.feature.view(np.uint32), self.left.view(np.uint32)
        return _sum_leaves(np.ascontiguousarray(features.T), *unsigned, self.threshold, self.value)


def fit_trees(features: Floats, errors: Floats, weights: Floats, count: int) -> Trees:
    """Train `count` trees on the weighted absolute error. `features` is (example, feature)."""
    try:
        import lightgbm
    except OSError as error:
        raise RoadcastError(
            f"Training needs the OpenMP library, which is missing ({error}). "
            "Install it: apt install libgomp1, or brew install libomp."
        ) from error
    booster = lightgbm.train(_LIGHTGBM_SETTINGS, lightgbm.Dataset(features, errors, weight=weights), count)
    return _from_lightgbm(booster.dump_model())


def _from_lightgbm(dumped: dict[str, Any]) -> Trees:
    """Convert the output of LightGBM's `dump_model` to arrays, numbering the nodes breadth first."""
    shape = (len(dumped["tree_info"]), 2 * _LEAVES - 1)
    feature, left = np.zeros(shape, np.int32), np.zeros(shape, np.int32)
    threshold, value = np.full(shape, np.inf, np.float32), np.zeros(shape, np.float32)
    for tree, info in enumerate(dumped["tree_info"]):
        nodes = [info["tree_structure"]]
        for index, node in enumerate(nodes):
            if "leaf_value" in node:
                left[tree, index], value[tree, index] = index, node["leaf_value"]
            else:
                feature[tree, index], threshold[tree, index] = node["split_feature"], node["threshold"]
                left[tree, index] = len(nodes)
                nodes += [node["left_child"], node["right_child"]]
    return Trees(feature, threshold, left, value)


@compiled
def _sum_leaves(rows: Floats, feature: Any, left: Any, threshold: Floats, value: Floats) -> Floats:
    """Sum the leaves that each of the (row, feature) `rows` reaches.

    Many rows descend a tree together and without branches, so that the processor overlaps their reads of
    memory.
    """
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
