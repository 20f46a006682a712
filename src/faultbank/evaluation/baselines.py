"""What a sceptic would try first: PCA limits, and a classifier on the raw signals."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from faultbank.estimators.smoothing import fading_mean
from faultbank.identify.regressors import with_neighbours
from faultbank.numerics import Array

_EXPLAINED = 0.9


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
        standard = np.nan_to_num((rows - self.centre) / self.scale)
        scores = standard @ self.loadings
        left = standard - scores @ self.loadings.T
        return (scores**2 / self.variances).sum(axis=1), (left**2).sum(axis=1)

    def contributions(self, rows: Array, t2_level: float, q_level: float) -> Array:
        """By how much correcting each signal alone would lower T² / t2_level + Q / q_level."""
        P = self.loadings
        index = P / self.variances @ P.T / t2_level + (np.eye(len(P)) - P @ P.T) / q_level
        return (np.nan_to_num((rows - self.centre) / self.scale) @ index) ** 2 / np.diag(index)


@dataclass(frozen=True)
class PcaBaseline:
    """PCA on lightly smoothed rows. It names the sensor with the largest contribution."""

    pca: Pca
    levels: tuple[float, float]
    memory: float
    sensors: Array  # (faults,) the signal of each sensor fault, or -1

    @classmethod
    def fit(cls, healthy: list[Array], memory: float, sensors: Array) -> "PcaBaseline":
        rows = np.vstack(
            [fading_mean(values, memory).reshape(len(values), -1) for values in healthy]
        )
        pca = Pca.fit(rows)
        t2, q = (float(np.quantile(s, 0.99)) + 1e-12 for s in pca.statistics(rows))
        return cls(pca, (t2, q), memory, sensors)

    def judge(self, values: Array) -> tuple[Array, Array]:
        """Strength and likeliest fault (time, positions); -2 where it can name none."""
        rows = fading_mean(values, self.memory).reshape(len(values), -1)
        t2, q = self.pca.statistics(rows)
        strength = np.sqrt(np.maximum(t2 / self.levels[0], q / self.levels[1]))[:, None]
        blame = self.pca.contributions(rows, *self.levels).reshape(values.shape)
        # On a grid the row's statistic is shared out among the cells by their contributions.
        cell = blame.max(axis=2)
        strength = strength * np.sqrt(cell / (cell.max(axis=1, keepdims=True) + 1e-300))
        fault = np.where(self.sensors >= 0, blame[:, :, self.sensors], -1).argmax(axis=2)
        return strength, np.where(self.sensors[fault] >= 0, fault, -2)


@dataclass(frozen=True)
class RawClassifier:
    """Extremely randomised trees on the raw row and its recent mean, smoothed over time."""

    forest: Any
    memory: float

    @staticmethod
    def features(values: Array, memory: float) -> Array:
        """(cells, features). On a grid they include the neighbours and the position."""
        rows, positions, _ = values.shape
        both = np.dstack([values, fading_mean(values, memory)])
        both = with_neighbours(both, int(positions > 1)).reshape(rows * positions, -1)
        return np.column_stack([both, np.tile(np.arange(positions), rows)])

    @classmethod
    def fit(cls, features: Array, fault: Array, memory: float, seed: int) -> "RawClassifier":
        from sklearn.ensemble import ExtraTreesClassifier

        forest = ExtraTreesClassifier(
            40, min_samples_leaf=8, max_features=0.3, random_state=seed, n_jobs=-1
        )
        return cls(forest.fit(features, fault).set_params(n_jobs=1), memory)

    def judge(self, values: Array) -> tuple[Array, Array]:
        chances = self.forest.predict_proba(self.features(values, self.memory))
        chances = fading_mean(chances.reshape(*values.shape[:2], -1), self.memory)
        faulty = chances * (self.forest.classes_ >= 0)
        # Cubed, so that the alarm's hysteresis is narrow on a scale that ends at 1.
        return faulty.sum(axis=2) ** 3, self.forest.classes_[faulty.argmax(axis=2)]
