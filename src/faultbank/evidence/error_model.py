"""A model of the healthy error: white noise, and wandering on several time scales.

    e(t) = w(t) + Σ z_k(t),    z_k(t + 1) = exp(-1 / τ_k) z_k(t) + noise

Half the mean square of e(t + h) - e(t), the variogram, is then

    var w + Σ var z_k (1 - exp(-h / τ_k))
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from faultbank.core.numerics import Array
from faultbank.evidence.drift import block_means

COMPONENTS = 4
_FASTEST = 3.0  # rows
# The slowest time constant, as a share of the horizon. An error that keeps its sign for a quarter
# of the logs, at the size of a fault, follows something like the seasons and will not average out.
_SLOWEST, _SLOWEST_PER_VARIANCE = (0.05, 0.5), 0.45
_LEAST_SLOWEST = 60.0  # rows; a short log cannot show that its errors pass sooner
_LEAST_JUMP = 0.4  # typical sizes: about the smallest that is worth an alarm
_JUMP_MARGIN, _STARTING_ROWS = 1.5, 5
_LAGS = 20  # four for each variance that is fitted
_LEAST_WHITE = 1e-4  # as a share of the whole
_MOST_STEPS = 1000  # of the fit; SciPy's three for each variance are too few on some plants


@dataclass(frozen=True)
class ErrorModel:
    time_constants: Array  # (series, COMPONENTS) in rows, or (COMPONENTS,) for all
    variances: Array  # (series, 1 + COMPONENTS): the white noise, then each component
    largest_jump: Array = field(default_factory=lambda: np.full(1, np.inf))  # (series,) or for all

    @classmethod
    def fit(cls, records: Sequence[Array], horizon: float, drift: Array) -> "ErrorModel":
        """From held-out errors (time, series) in typical sizes of a fault, in the order of time,
        and the variance of a lasting offset of each.

        The variogram is matched in relative terms, so short lags count as much as long ones.
        Its longest lags reach from one record to another.
        """
        import scipy.optimize  # slow to load, and a diagnosis has no need of it

        whole, within = np.vstack(records), max(map(len, records)) // 2
        lags = np.unique(np.geomspace(1, max(min(len(whole), horizon) // 2, 2), _LAGS).astype(int))
        variogram = [
            _mean_square([r[lag:] - r[:-lag] for r in (records if lag < within else [whole])]) / 2
            for lag in lags
        ]
        total = _mean_square(records)
        observed = np.array([*variogram, total]).T + 1e-12

        lasting = (block_means(whole) ** 2).mean(axis=0) + drift
        slowest = horizon * np.clip(_SLOWEST_PER_VARIANCE * lasting, *_SLOWEST)
        constants = np.geomspace(_FASTEST, np.maximum(slowest, _LEAST_SLOWEST), COMPONENTS, axis=1)
        shapes = np.ones((*observed.shape, 1 + COMPONENTS))
        shapes[:, :-1, 1:] -= np.exp(-lags[:, None] / constants[:, None])
        variances = np.array(
            [
                scipy.optimize.nnls(own, np.ones(len(own)), maxiter=_MOST_STEPS)[0]
                for own in shapes / observed[:, :, None]
            ]
        )
        variances[:, -1] += np.maximum(total - variances.sum(axis=1), 0) + drift
        variances[:, 0] += _LEAST_WHITE * variances.sum(axis=1) + 1e-12
        return cls(constants, variances, _largest_jump(records))


def _largest_jump(records: Sequence[Array]) -> Array:
    """How far health can jump in a row; without bound if it has come near a fault's size."""
    changes = np.vstack([np.diff(record[_STARTING_ROWS:], axis=0) for record in records])
    largest = np.nan_to_num(np.abs(changes)).max(axis=0, initial=0)
    jump = np.maximum(_JUMP_MARGIN * largest, _LEAST_JUMP)
    return np.where(jump < 1, jump, np.inf)


def _mean_square(records: Sequence[Array]) -> Array:
    squares = sum(np.nansum(record**2, axis=0) for record in records)
    return squares / np.maximum(sum(np.isfinite(record).sum(axis=0) for record in records), 1)
