"""Gaussian likelihoods, for faults that show in spread or correlation rather than in a mean."""

from dataclasses import dataclass

import numpy as np

from faultbank.evidence.whitening import floored, whitener
from faultbank.numerics import Array

_OWN_SHARE = 1e-3  # small, because faults show in the directions that health hardly takes


@dataclass(frozen=True)
class Likelihoods:
    """For a pattern v, -2 log p = |(v - mean) @ whitener|² + constant.

    The first two classes are what a fault must beat: health, and the additive faults as one.
    """

    mean: Array  # (classes, width)
    whitener: Array  # (classes, width, width)
    constant: Array

    @classmethod
    def of(cls, moments: Array) -> "Likelihoods":
        """From (classes, width + 1, width + 1) sums of products of [v, 1]."""
        moments = np.where(moments[:, -1:, -1:] > 0.5, moments, moments[0])  # no rows: like health
        rows = np.maximum(moments[:, -1, -1], 1e-9)
        mean = moments[:, -1, :-1] / rows[:, None]
        spread = moments[:, :-1, :-1] / rows[:, None, None] - mean[:, :, None] * mean[:, None, :]
        # Few rows cannot fix a large covariance, so each class leans on the healthy one.
        lean = (mean.shape[1] / (mean.shape[1] + rows))[:, None, None]
        white = whitener(floored((1 - lean) * spread + lean * spread[0], _OWN_SHARE))
        return cls(mean, white, -2 * np.linalg.slogdet(white)[1])

    def __call__(self, pattern: Array) -> Array:
        """(…, width) -> (…, classes - 2): each fault's standing, 0 across gaps.

        Each class is measured by how far it trails the best, on a log scale, so that one wild
        row cannot outvote a window.
        """
        rows = pattern.reshape(-1, pattern.shape[-1])
        deviance = np.empty((len(rows), len(self.mean)))
        for index, (mean, matrix) in enumerate(zip(self.mean, self.whitener, strict=True)):
            white = (rows - mean) @ matrix
            deviance[:, index] = np.einsum("ij,ij->i", white, white) + self.constant[index]
        behind = np.log1p((deviance - deviance.min(axis=1, keepdims=True)) / 2)
        standing = np.minimum(behind[:, :1], behind[:, 1:2]) - behind[:, 2:]
        return np.nan_to_num(standing).reshape(*pattern.shape[:-1], -1)
