"""Class-conditional Gaussians, and the one way in which their likelihoods are compared."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from faultbank.core.numerics import Array
from faultbank.evidence.whitening import whitener


class Ranking(NamedTuple):
    """(cells, classes) how far each class trails the likeliest. The first class is health.

    It is on a log scale, so that one wild row cannot outvote a window.
    """

    behind: Array

    @classmethod
    def of(cls, deviances: Array) -> "Ranking":
        return cls(np.log1p((deviances - deviances.min(axis=1, keepdims=True)) / 2))

    def standing(self, references: int = 1) -> Array:
        """The lead of each further class over the likeliest of the first few."""
        return self.behind[:, :references].min(axis=1, keepdims=True) - self.behind[:, references:]

    def lead(self) -> Array:
        """That of each fault over the likeliest other class."""
        best, second = np.sort(self.behind, axis=1)[:, :2].T[:, :, None]
        faults = self.behind[:, 1:]
        return np.where(faults == best, second, best) - faults


@dataclass(frozen=True)
class Gaussians:
    """For a vector v, -2 log p = |(v - mean) @ whitener|² + constant."""

    mean: Array  # (classes, width)
    whitener: Array  # (classes, width, width)
    constant: Array

    @classmethod
    def of(cls, mean: Array, covariance: Array) -> "Gaussians":
        white = whitener(covariance)
        return cls(mean, white, -2 * np.linalg.slogdet(white)[1])

    def ranked(self, vectors: Array, tails: float | None = None) -> tuple[Ranking, Array]:
        """Of (n, width), and the squared distances (n, classes). `tails` are Student's."""
        distances = np.empty((len(vectors), len(self.mean)))
        for index, (mean, matrix) in enumerate(zip(self.mean, self.whitener, strict=True)):
            white = (vectors - mean) @ matrix
            distances[:, index] = np.einsum("ij,ij->i", white, white)
        fit = distances
        if tails is not None:
            fit = (tails + vectors.shape[1]) * np.log1p(distances / tails)
        return Ranking.of(fit + self.constant), distances


def products(vectors: Array) -> Array:
    """Σ [v, 1][v, 1]ᵀ over (n, width)."""
    extended = np.column_stack([vectors, np.ones(len(vectors))])
    return extended.T @ extended


def mean_and_covariance(sums: Array) -> tuple[Array, Array]:
    """From the `products` of each class. One without rows is taken to be like the first."""
    sums = np.where(sums[:, -1:, -1:] > 0.5, sums, sums[0])
    moments = sums / np.maximum(sums[:, -1:, -1:], 1e-9)
    mean = moments[:, -1, :-1]
    return mean, moments[:, :-1, :-1] - mean[:, :, None] * mean[:, None, :]


def leaning(covariances: Array, samples: Array) -> Array:
    """Few samples cannot fix a large covariance, so each is shrunk towards the first's."""
    width = covariances.shape[-1]
    lean = (width / (width + samples))[:, None, None]
    return (1 - lean) * covariances + lean * covariances[0]
