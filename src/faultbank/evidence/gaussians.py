"""Several Gaussian classes over the same vector."""

from dataclasses import dataclass

import numpy as np

from faultbank.core.numerics import Array
from faultbank.evidence.whitening import whitener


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

    def distances(self, vectors: Array) -> Array:
        """(n, width) -> (n, classes), squared."""
        distances = np.empty((len(vectors), len(self.mean)))
        for index, (mean, matrix) in enumerate(zip(self.mean, self.whitener, strict=True)):
            white = (vectors - mean) @ matrix
            distances[:, index] = np.einsum("ij,ij->i", white, white)
        return distances


def behind_the_best(deviances: Array) -> Array:
    """How far each class trails, on a log scale, so that one wild row cannot outvote a window."""
    return np.log1p((deviances - deviances.min(axis=1, keepdims=True)) / 2)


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
    """Few samples cannot fix a large covariance, so each class leans on the first."""
    width = covariances.shape[-1]
    lean = (width / (width + samples))[:, None, None]
    return (1 - lean) * covariances + lean * covariances[0]
