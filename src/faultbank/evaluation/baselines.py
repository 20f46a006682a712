"""What a sceptic would try first: PCA limits, and trees on the raw signals or the residuals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from faultbank.core.numerics import Array
from faultbank.core.smoothing import fading_mean
from faultbank.evaluation.sensors import Judgement, Sensors, running_mean
from faultbank.identify.regressors import with_neighbours
from faultbank.logs.log import Log
from faultbank.logs.sampling import Sampling
from faultbank.residuals.bank import Bank, run_bank

_EXPLAINED = 0.9
RAW_MEMORY, _RESIDUAL_MEMORIES = 8.0, (2.0, 16.0, 64.0)  # rows


@dataclass(frozen=True)
class Pca:
    """For a standardised row x:  T² = Σ (pᵢᵀx)² / λᵢ  and  Q = |x - P Pᵀ x|²."""

    centre: Array
    scale: Array
    loadings: Array  # (signals, components)
    variances: Array

    @classmethod
    def fit(cls, rows: Array, components: int | None = None) -> "Pca":
        """By default with as many components as explain nine tenths of the variance."""
        centre, scale = np.nanmean(rows, axis=0), np.nanstd(rows, axis=0, ddof=1)
        scale = np.where(scale > 0, scale, 1.0)
        standard = np.nan_to_num((rows - centre) / scale)
        variances, loadings = np.linalg.eigh(standard.T @ standard / (len(rows) - 1))
        variances, loadings = variances[::-1], loadings[:, ::-1]
        enough = 1 + int(np.searchsorted(np.cumsum(variances), _EXPLAINED * variances.sum()))
        kept = components or max(1, min(enough, len(variances) - 1))
        return cls(centre, scale, loadings[:, :kept], variances[:kept])

    def statistics(self, rows: Array) -> tuple[Array, Array]:
        """T² and Q."""
        scores = self._standard(rows) @ self.loadings
        return (scores**2 / self.variances).sum(axis=1), (self.left(rows) ** 2).sum(axis=1)

    def left(self, rows: Array) -> Array:
        """x - P Pᵀ x, whose sum of squares is Q."""
        standard = self._standard(rows)
        return standard - standard @ self.loadings @ self.loadings.T

    def _standard(self, rows: Array) -> Array:
        return np.nan_to_num((rows - self.centre) / self.scale)


@dataclass(frozen=True)
class PcaBaseline:
    """The Q statistic of smoothed rows. It names the sensor with the largest contribution.

    T² is left out: on a plant that is driven, it only reports a new operating point.
    """

    pca: Pca
    sensors: Sensors
    memory: float
    limit: float = 1.0

    @classmethod
    def fit(cls, healthy: Sequence[Array], sensors: Sensors, memory: float) -> "PcaBaseline":
        rows = np.vstack([values.reshape(len(values), -1) for values in healthy])
        return cls(Pca.fit(rows), sensors, memory)

    def errors(self, values: Array) -> Array:
        return self.pca.left(values.reshape(len(values), -1)).reshape(values.shape)

    def statistic(self, left: Array) -> tuple[Array, Array, Array]:
        """For each cell of the smoothed errors: its share of √Q, the signal whose correction
        lowers Q most, and that correction."""
        exposure = 1 - (self.pca.loadings**2).sum(axis=1) + 1e-9
        corrections = left / exposure.reshape(left.shape[1:])
        suspected = self.sensors.fault >= 0
        blame = corrections * left * (suspected | ~suspected.any())
        signal, cell = blame.argmax(axis=2), blame.max(axis=2)
        share = cell / (cell.max(axis=1, keepdims=True) + 1e-300)
        corrections *= self.pca.scale.reshape(left.shape[1:]) / self.sensors.scale
        error = np.take_along_axis(corrections, signal[:, :, None], axis=2)[:, :, 0]
        return np.sqrt((left**2).sum(axis=(1, 2))[:, None] * share), signal, error

    def judge(self, logs: Sequence[Array]) -> list[Judgement]:
        found = []
        for values in logs:
            strength, signal, error = self.statistic(running_mean(self.errors(values), self.memory))
            worth = np.abs(error) / (self.sensors.least[signal] + 1e-12)
            strength = np.minimum(strength / self.limit, worth)
            found.append(self.sensors.blame(strength, signal, error, values, self.memory))
        return found


def raw_features(values: Array) -> Array:
    """(cells, features): the row and its recent mean."""
    return _by_cell(np.dstack([values, running_mean(values, RAW_MEMORY)]))


def residual_features(residuals: Array) -> Array:
    """(cells, features): each residual's recent means."""
    known = np.nan_to_num(residuals[:, :, :-1].astype(float))
    return _by_cell(np.dstack([running_mean(known, memory) for memory in _RESIDUAL_MEMORIES]))


def features_by(bank: Bank, sampling: Sampling, values: Array) -> Array:
    log = Log(np.arange(len(values)) * sampling.step, values)
    return residual_features(run_bank(bank, sampling, log))


def _by_cell(series: Array) -> Array:
    """On a grid, with the neighbours and the position."""
    rows, positions, _ = series.shape
    cells = with_neighbours(series, int(positions > 1)).reshape(rows * positions, -1)
    return np.column_stack([cells, np.tile(np.arange(positions), rows)])


@dataclass(frozen=True)
class Trees:
    """A classifier's chances, smoothed over time."""

    forest: Any
    features: Callable[[Array], Array]  # of a log's values
    memory: float
    limit: float = 1.0

    def judge(self, logs: Sequence[Array]) -> list[Judgement]:
        return self.judge_by([*map(self.features, logs)], logs[0].shape[1])

    def judge_by(self, features: Sequence[Array], positions: int) -> list[Judgement]:
        ends = np.cumsum([*map(len, features)])[:-1]
        chances = np.split(self.forest.predict_proba(np.vstack(features)), ends)
        return [self._judge(own.reshape(-1, positions, own.shape[1])) for own in chances]

    def _judge(self, chances: Array) -> Judgement:
        chances = fading_mean(chances, self.memory)
        faulty = chances * (self.forest.classes_ >= 0)
        # A chance ends at 1, and a limit with a margin above that would never be passed.
        health = (chances - faulty).sum(axis=2).clip(np.finfo(float).tiny, 1)
        strength = -np.log(health) / self.limit
        return Judgement(strength, self.forest.classes_[faulty.argmax(axis=2)], strength * np.nan)
