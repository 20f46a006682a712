"""What plants really use: an estimate of each output from the rest, and a limit on its error."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from faultbank.core.numerics import Array
from faultbank.evaluation.sensors import Judgement, Sensors, running_mean
from faultbank.identify.ensemble import TIME_CONSTANTS, filtered, fresh_filters
from faultbank.identify.regressors import with_neighbours

_REMEMBERED_ROWS = 1000
_ROWS_AT_ONCE = 128  # so that the kernel stays in the cache
_BANDWIDTH = 0.3  # of the kernel, in standard deviations
_OUTPUT_WEIGHT = 0.3  # in the distance; at 1 the estimate would follow a biased sensor
_BOOSTED_ROWS, _ROUNDS = 8000, 60
_MANY_COLUMNS, _NEAREST = 100, 24


def peer_table(values: Array, sensors: Sensors) -> Array:
    """A row for each cell: its outputs, its filtered inputs and, on a grid, its neighbours."""
    standard, (rows, positions) = sensors.standardised(values), values.shape[:2]
    u, y = standard[:, :, : sensors.inputs], standard[:, :, sensors.inputs :]
    slow = [filtered(u[:, p], fresh_filters(sensors.inputs)) for p in range(positions)]
    columns = [y, np.stack(slow, axis=1) / np.sqrt(1 + len(TIME_CONSTANTS))]
    if positions > 1:
        around = with_neighbours(y, 1)[:, :, ::2].reshape(rows, positions, -1)
        place = np.broadcast_to(np.arange(positions)[:, None], (rows, positions, 1))
        columns += [around, place * _BANDWIDTH]
    return np.dstack(columns).reshape(rows * positions, -1).astype(np.float32)


@dataclass(frozen=True)
class Aakr:
    """Auto-associative kernel regression: the mean of healthy rows, weighted by their likeness."""

    remembered: Array
    outputs: int

    @classmethod
    def fit(cls, table: Array, outputs: int) -> "Aakr":
        return cls(_thinned(table, _REMEMBERED_ROWS), outputs)

    def __call__(self, table: Array) -> Array:
        is_output = np.arange(table.shape[1]) < self.outputs
        weights = (np.where(is_output, _OUTPUT_WEIGHT, 1.0) / _BANDWIDTH).astype(np.float32)
        keys, estimates = self.remembered * weights, np.empty((len(table), self.outputs))
        for start in range(0, len(table), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            kernel = table[rows] * weights @ keys.T
            kernel -= np.einsum("ij,ij->i", keys, keys) / 2
            kernel -= kernel.max(axis=1, keepdims=True)
            np.exp(kernel.clip(min=-30), out=kernel)
            sums = kernel @ self.remembered[:, : self.outputs]
            estimates[rows] = sums / kernel.sum(axis=1, keepdims=True)
        return estimates


@dataclass(frozen=True)
class NormalBehaviour:
    """Gradient-boosted trees for each output, on the other columns."""

    regressors: list[Any]
    columns: list[Array]  # for each; of very many, those that move most with its output

    @classmethod
    def fit(cls, table: Array, outputs: int) -> "NormalBehaviour":
        from sklearn.base import clone
        from sklearn.ensemble import HistGradientBoostingRegressor

        rows = _thinned(table, _BOOSTED_ROWS)
        trees = HistGradientBoostingRegressor(
            learning_rate=0.15,
            max_iter=_ROUNDS,
            max_leaf_nodes=15,
            max_features=0.5,
            max_bins=63,
            random_state=0,
        )
        columns = [np.arange(rows.shape[1])] * outputs
        if rows.shape[1] > _MANY_COLUMNS:
            standard = (rows - rows.mean(axis=0)) / (rows.std(axis=0) + 1e-12)
            columns = [*np.argsort(-np.abs(standard[:, :outputs].T @ standard))[:, :_NEAREST]]
        with threadpool_limits(1, "openmp"):  # threads only contend on so few rows
            fits = [
                clone(trees).fit(_without(rows, j, own), rows[:, j])
                for j, own in enumerate(columns)
            ]
        return cls(fits, columns)

    def __call__(self, table: Array) -> Array:
        with threadpool_limits(1, "openmp"):
            each = [
                trees.predict(_without(table, j, self.columns[j]))
                for j, trees in enumerate(self.regressors)
            ]
        return np.column_stack(each)


def errors_of(
    estimate: Aakr | NormalBehaviour, logs: Sequence[Array], sensors: Sensors
) -> list[Array]:
    """For each log, (time, positions, outputs) in standard deviations; NaN where it has a gap."""
    table = np.vstack([peer_table(values, sensors) for values in logs])
    errors = table[:, : len(sensors.scale) - sensors.inputs] - estimate(table)
    ends = np.cumsum([values[:, :, 0].size for values in logs])
    return [
        own.reshape(*values.shape[:2], -1) + 0 * values[:, :, sensors.inputs :]
        for own, values in zip(np.split(errors, ends[:-1]), logs, strict=True)
    ]


@dataclass(frozen=True)
class Peer:
    """It blames the output with the largest error among those that are past their limits."""

    estimate: Aakr | NormalBehaviour
    sensors: Sensors
    memory: float
    limits: Array  # (outputs,)

    def judge(self, logs: Sequence[Array]) -> list[Judgement]:
        sensors, found = self.sensors, []
        limits = np.maximum(self.limits, sensors.least[sensors.inputs :])
        for values, raw in zip(logs, errors_of(self.estimate, logs, sensors), strict=True):
            errors = running_mean(raw, self.memory)
            excess = np.abs(errors) / limits
            strength = excess.max(axis=2)
            suspects = excess >= strength[:, :, None].clip(max=1)  # or else the nearest to a limit
            blamed = (np.abs(errors) * suspects).argmax(axis=2)
            error = np.take_along_axis(errors, blamed[:, :, None], axis=2)[:, :, 0]
            signal = sensors.inputs + blamed
            found.append(sensors.blame(strength, signal, error, values, self.memory))
        return found


def _thinned(table: Array, most: int) -> Array:
    return table[np.unique(np.linspace(0, len(table) - 1, most).astype(int))]


def _without(table: Array, column: int, columns: Array) -> Array:
    """Zeroed and not dropped, as a lone output would leave nothing."""
    return table[:, columns] * (columns != column)
