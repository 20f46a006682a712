"""Gaussian likelihoods, for faults that show in spread or correlation rather than in a mean."""

from dataclasses import dataclass

import numpy as np

from faultbank.core.numerics import Array


@dataclass(frozen=True)
class Likelihoods:
    """For a pattern v, -2 log p = |(v - mean) @ whitener|² + constant.

    The first two classes are what a fault must beat: health, and the additive faults as one.
    """

    mean: Array  # (classes, width)
    whitener: Array  # (classes, width, width)
    constant: Array

    def __call__(self, pattern: Array) -> Array:
        """(…, width) -> (…, classes - 2): each fault's standing, 0 across gaps.

        Each class is measured by how far it trails the best, on a log scale, so that one wild
        row cannot outvote a window.
        """
        rows = pattern.reshape(-1, pattern.shape[-1])
        deviance = np.empty((len(rows), len(self.mean)))
        for index, (mean, whitener) in enumerate(zip(self.mean, self.whitener, strict=True)):
            white = (rows - mean) @ whitener
            deviance[:, index] = np.einsum("ij,ij->i", white, white) + self.constant[index]
        behind = np.log1p((deviance - deviance.min(axis=1, keepdims=True)) / 2)
        standing = np.minimum(behind[:, :1], behind[:, 1:2]) - behind[:, 2:]
        return np.nan_to_num(standing).reshape(*pattern.shape[:-1], -1)
