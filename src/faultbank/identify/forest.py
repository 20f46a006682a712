"""Extremely randomised regression trees as plain arrays, so that a stored model holds no pickle."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from faultbank.core.kernels import kernel
from faultbank.core.numerics import Array

_TREES = 16
_LEAVES = 200  # in each tree
_ROWS_PER_LEAF = 5
_SIDE_BY_SIDE = 8  # rows; the processor works on the others while one waits for its next node
_FEATURES_PER_SPLIT = 0.6  # as a share of all


@dataclass(frozen=True)
class Forest:
    """All outputs share each tree, so any linear relation among them survives in the leaves."""

    roots: Array  # (trees,)
    feature: Array  # (nodes,) negative at a leaf
    threshold: Array
    children: Array  # (nodes, 2)
    values: Array  # (nodes, outputs)

    @classmethod
    def fit(cls, features: Array, targets: Array) -> "Forest":
        from sklearn.ensemble import ExtraTreesRegressor

        forest = ExtraTreesRegressor(
            _TREES,
            max_leaf_nodes=_LEAVES,
            min_samples_leaf=_ROWS_PER_LEAF,
            max_features=_FEATURES_PER_SPLIT,
            random_state=0,
        )
        return cls.of(forest.fit(features, targets[:, 0] if targets.shape[1] == 1 else targets))

    @classmethod
    def of(cls, fitted: Any) -> "Forest":
        """From a forest of scikit-learn."""
        trees = [estimator.tree_ for estimator in fitted.estimators_]
        roots = np.cumsum([0, *(tree.node_count for tree in trees[:-1])])
        children = [
            np.column_stack([tree.children_left, tree.children_right]) + root
            for tree, root in zip(trees, roots, strict=True)
        ]
        return cls(
            roots,
            np.concatenate([tree.feature for tree in trees]).astype(np.int32),
            np.concatenate([tree.threshold for tree in trees]),
            np.vstack(children).astype(np.int32),
            np.vstack([tree.value[:, :, 0] for tree in trees]).astype(np.float32),
        )

    def __call__(self, features: Array) -> Array:
        """(rows, features) -> (rows, outputs)"""
        return _mean_leaf(np.ascontiguousarray(features, dtype=np.float32), *self._walkable)

    @cached_property
    def _walkable(self) -> tuple[Array, ...]:
        """Each leaf leads to itself, so that walks of any length can go side by side."""
        leaf = self.feature < 0
        onward = np.where(leaf[:, None], np.arange(len(leaf))[:, None], self.children)
        indices = (a.astype(np.uint32) for a in (self.roots, self.feature * ~leaf, onward.ravel()))
        return *indices, self.threshold, self.values


@kernel
def _mean_leaf(
    rows: Array, roots: Array, feature: Array, onward: Array, threshold: Array, values: Array
) -> Array:
    total, last = np.zeros((len(rows), values.shape[1])), len(rows) - 1
    nodes = np.empty(_SIDE_BY_SIDE, np.uint32)
    for first in range(0, len(rows), _SIDE_BY_SIDE):
        for root in roots:
            for k in range(_SIDE_BY_SIDE):
                nodes[k] = root
            moved = True
            while moved:
                moved = False
                for k in range(_SIDE_BY_SIDE):
                    node = nodes[k]
                    right = rows[np.uint64(min(first + k, last)), feature[node]] > threshold[node]
                    nodes[k] = onward[np.uint32(2 * node + right)]
                    moved |= nodes[k] != node
            for k in range(min(_SIDE_BY_SIDE, len(rows) - first)):
                for j in range(values.shape[1]):
                    total[first + k, j] += values[nodes[k], j]
    return total / len(roots)
