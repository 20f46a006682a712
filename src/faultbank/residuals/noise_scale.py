"""How much larger than usual a bank's healthy residuals are expected to be, row by row.

A model errs more where its members disagree, while the inputs move, where it has seen little,
and until its filters have forgotten their start. Each cause adds variance.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from faultbank.core.numerics import Array
from faultbank.core.smoothing import fade
from faultbank.identify.regressors import LAGS

# Unless held-out healthy rows needed more, new inputs widen the limits by at most this factor,
WIDEST = 5.0
_WIDEST_ERROR = 0.75  # and only until a typical error is this share of the outputs' deviation
_ITERATIONS = 40


@dataclass(frozen=True)
class NoiseScale:
    """scale² = clip(weights · causes, 1, widest²) + settling(rows since the start).

    The causes are 1, the disagreement, the inputs' movement, and their leverage.
    """

    novelty: Array  # leverage is |[inputs, their slow means, 1] @ novelty|²
    furthest: float  # the greatest leverage in training; beyond it the variance grows in step
    weights: Array
    widest: float
    ages: Array  # rising, in rows
    settling: Array  # the variance left of the start at each age
    memory: float = 32.0  # rows over which the causes are averaged

    @classmethod
    def untrained(cls, taps: Array) -> "NoiseScale":
        """From the training rows' taps (time, taps, inputs)."""
        rows = _operating_point(taps)
        values, vectors = np.linalg.eigh(rows.T @ rows / len(rows))
        novelty = vectors / np.sqrt((np.abs(values) + 1e-2) * len(values))
        furthest = float(((rows @ novelty) ** 2).sum(axis=1).max())
        return cls(novelty, furthest, np.eye(4)[0], 1.0, np.zeros(1), np.zeros(1))

    def causes(self, taps: Array, disagreement: Array, remembered: Array) -> Array:
        """(time, 4). `remembered` holds their means so far, NaN at the start."""
        movement = ((taps[:, 1:LAGS] - taps[:, :1]) ** 2).sum(axis=(1, 2))
        causes = np.column_stack([np.ones(len(taps)), disagreement, movement, self.leverage(taps)])
        return fade(causes, self.memory, remembered)

    def leverage(self, taps: Array) -> Array:
        white = _operating_point(taps) @ self.novelty
        return np.einsum("ij,ij->i", white, white)

    def __call__(self, causes: Array, age: Array, least: Array | float = 0.0) -> Array:
        variance = np.maximum(causes @ self.weights, causes[:, -1] / self.furthest)
        variance = np.maximum(variance, least**2)
        settling = np.interp(age, self.ages, self.settling) * np.maximum(least, 1) ** 2
        return np.sqrt(np.clip(variance, 1.0, self.widest**2) + settling)


def fit_noise_scale(models: Sequence[NoiseScale], causes: Array, errors: Array) -> list[NoiseScale]:
    """The weights under which the held-out free-run errors (rows, outputs) are likeliest."""
    covariance = errors.T @ errors / len(errors)
    covariance += np.diag(0.01 * np.diag(covariance) + 1e-12)
    squares = (errors @ np.linalg.inv(covariance) * errors).mean(axis=1)  # Mahalanobis, per output
    usual = causes.mean(axis=0) + 1e-12
    relative, weights = causes / usual, np.full(len(usual), 1 / len(usual))
    for _ in range(_ITERATIONS):  # each step raises the likelihood, and keeps the weights positive
        variance = relative @ weights + 1e-9
        weights *= np.sqrt((squares / variance**2) @ relative / (1 / variance @ relative + 1e-12))
    weights /= weights.sum() + 1e-300
    seen = np.sqrt(np.quantile(relative @ weights, 0.99))
    allowed = min(_WIDEST_ERROR / np.exp(np.log(np.diag(covariance)).mean() / 2), WIDEST)
    widest = float(max(seen, allowed, 1.0))
    return [replace(model, weights=weights / usual, widest=widest) for model in models]


def _operating_point(taps: Array) -> Array:
    """With the slow means, so that staying long where the plant only ever passed counts as new."""
    slow = taps[:, min(LAGS + 2, taps.shape[1] - 1)]
    return np.column_stack([taps[:, 0], slow, np.ones(len(taps))])
