"""How large a bank's healthy residuals are expected to be, given what the inputs are doing.

Models err more at some loads than at others, more in transients, and most where they have seen
little. Dividing by this spread lets quiet rows count for more, and one limit hold everywhere.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from faultbank.identify import ridge
from faultbank.identify.regressors import LAGS, Lifting
from faultbank.numerics import Array

_WORTHWHILE = 0.9  # the share of the variance of log size that may be left, out of fold
_SMOOTHED_ROWS = 9


@dataclass(frozen=True)
class SpreadModel:
    """log spread = weights · [inputs, log of their movement, log leverage, 1], within limits."""

    novelty: Array  # leverage is |[lifted inputs, their slow means, 1] @ novelty|²
    weights: Array
    limits: Array
    final_novelty: Array | None = None  # in a fold's bank, that of the bank for use

    @classmethod
    def untrained(cls, taps: Array) -> "SpreadModel":
        rows = _operating_point(taps)
        values, vectors = np.linalg.eigh(rows.T @ rows / len(rows))
        return cls(
            vectors / np.sqrt((np.abs(values) + 1e-4) * len(values)), np.zeros(0), np.zeros(2)
        )

    def features(self, taps: Array, lifting: Lifting) -> Array:
        """From input taps (time, taps, lifted inputs)."""
        u = taps[:, :, : len(lifting.low)]
        movement = ((u[:, 1 : LAGS + 1] - u[:, :1]) ** 2).mean(axis=1)
        logs = np.log(np.column_stack([movement + 0.01, _leverage(taps, self.novelty)]))
        return np.column_stack([np.clip(u[:, 0], lifting.low, lifting.high), logs, np.ones(len(u))])

    def __call__(self, taps: Array, lifting: Lifting) -> Array:
        spread = np.exp(np.clip(self.features(taps, lifting) @ self.weights, *self.limits))
        if self.final_novelty is None:
            return spread
        # Where only the fold left out has been, the errors overstate those of the final bank.
        stranger = _leverage(taps, self.novelty) / _leverage(taps, self.final_novelty)
        return spread * np.sqrt(np.maximum(stranger / 2, 1))


def _leverage(taps: Array, novelty: Array) -> Array:
    white = _operating_point(taps) @ novelty
    return np.einsum("ij,ij->i", white, white) + 0.5


def _operating_point(taps: Array) -> Array:
    """With the slow means, so that staying long where the plant only ever passed counts as new."""
    return np.column_stack(
        [taps[:, 0], taps[:, min(LAGS + 2, taps.shape[1] - 1)], np.ones(len(taps))]
    )


def fit_spread(
    models: Sequence[SpreadModel], features: Sequence[Array], residuals: Sequence[Array]
) -> list[SpreadModel] | None:
    """From each fold's features and out-of-fold residuals; None where the spread is constant."""
    import scipy.ndimage  # slow to load, and a diagnosis has no need of it

    scale = np.sqrt(np.nanmean(np.vstack(residuals) ** 2, axis=0)) + 1e-12
    designs = []
    for known, errors in zip(features, residuals, strict=True):
        usable = ~np.isnan(errors).any(axis=1)
        power = np.mean((errors[usable] / scale) ** 2, axis=1)
        size = np.log(np.abs(scipy.ndimage.uniform_filter1d(power, _SMOOTHED_ROWS)) + 1e-3) / 2
        designs.append(np.column_stack([size, known[usable]]))
    every = np.vstack(designs)
    columns = np.arange(1, every.shape[1] - 1)
    grams = np.array([design.T @ design for design in designs])
    fit = ridge.cross_fit(grams, [(len(columns), ridge.regress(columns, np.array([0])))])
    if not fit.error[0] < _WORTHWHILE * every[:, 0].var():
        return None
    weights = -fit.weights[-1, 1:, 0]
    low, middle, high = np.quantile(every[:, 1:] @ weights, [0.05, 0.5, 0.999])
    weights[-1] -= middle
    limits = np.array([low, high]) - middle
    *folds, final = (replace(model, weights=weights, limits=limits) for model in models)
    return [*(replace(model, final_novelty=final.novelty) for model in folds), final]
