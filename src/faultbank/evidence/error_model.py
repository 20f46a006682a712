"""A model of the healthy error: white noise, and wandering on several time scales.

    e(t) = w(t) + Σ z_k(t),    z_k(t + 1) = exp(-1 / τ_k) z_k(t) + noise

Half the mean square of e(t + h) - e(t), the variogram, is then

    var w + Σ var z_k (1 - exp(-h / τ_k))
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from faultbank.core.numerics import Array

COMPONENTS = 4
_FASTEST = 3.0  # rows
_LAGS = 20  # four for each variance that is fitted
_LEAST_WHITE = 1e-4  # as a share of the whole
_MOST_STEPS = 1000  # of the fit; SciPy's three for each variance are too few on some plants
_FURTHEST_LAG = 4  # in slowest time constants, by when the variogram has levelled off


@dataclass(frozen=True)
class ErrorModel:
    time_constants: Array  # (COMPONENTS,) in rows
    variances: Array  # (series, 1 + COMPONENTS): the white noise, then each component

    @classmethod
    def fit(cls, records: Sequence[Array], slowest: float, drift: Array) -> "ErrorModel":
        """From healthy errors (time, series), and the variance of a lasting offset of each.

        The variogram is matched in relative terms, so short lags count as much as long ones.
        """
        import scipy.optimize  # slow to load, and a diagnosis has no need of it

        constants = np.geomspace(_FASTEST, max(slowest, 2 * _FASTEST), COMPONENTS)
        longest = max(min(max(map(len, records)) // 2, _FURTHEST_LAG * slowest), 2)
        lags = np.unique(np.geomspace(1, longest, _LAGS).astype(int))
        total = _mean_square(records)
        variogram = [_mean_square([r[lag:] - r[:-lag] for r in records]) / 2 for lag in lags]
        observed = np.array([*variogram, total]) + 1e-12
        shapes = np.ones((len(observed), 1 + COMPONENTS))
        shapes[:-1, 1:] -= np.exp(-lags[:, None] / constants)
        solve = partial(scipy.optimize.nnls, b=np.ones(len(observed)), maxiter=_MOST_STEPS)
        variances = np.array([solve(shapes / own[:, None])[0] for own in observed.T])
        unexplained = np.maximum(total - variances.sum(axis=1), 0)
        variances[:, -1] += unexplained + drift
        variances[:, 0] += _LEAST_WHITE * variances.sum(axis=1) + 1e-12
        return cls(constants, variances)


def _mean_square(records: Sequence[Array]) -> Array:
    squares = sum(np.nansum(record**2, axis=0) for record in records)
    return squares / np.maximum(sum(np.isfinite(record).sum(axis=0) for record in records), 1)
