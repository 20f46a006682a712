"""Maximum likelihood from prediction errors e and their variances s, by Fisher scoring.

Each error costs  (ν + 1) / 2 log(1 + e² / (ν s)) + κ / 2 log s.  Student's tails keep a few wild
rows from deciding, and κ makes s the true variance where the errors are Gaussian after all.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import scipy.optimize

from faultbank.core.numerics import Array

_TAILS = 7  # ν
_CONSISTENCY = 0.8396  # κ: the mean of (ν + 1) z² / (ν + z²) for a standard normal z
_PRIOR = 3.0  # the deviation of a start at 0: in units, and far from 0 in e-folds
_BLOCKS = 16  # in which the scores are summed, since neighbouring errors are not independent
_CLOSE_ENOUGH = 0.1  # standard errors from the maximum
_ITERATIONS = 60
_NUDGE = 1e-6  # the step of the finite differences


def likeliest(innovations: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
    """The best point for [e, log s] = innovations(point), under a weak prior, and its deviations.

    Those are the sandwich estimate, which holds where the errors are not white.
    """

    def cost(point: Array) -> float:
        e, log_s = innovations(point)
        rows = (_TAILS + 1) * np.log1p(e**2 / np.exp(log_s) / _TAILS) + _CONSISTENCY * log_s
        return float(rows.sum() + (_prior(point)[0] ** 2).sum()) / 2

    @lru_cache(maxsize=2)
    def scores(place: tuple[float, ...]) -> tuple[Array, Array, Array]:
        """The gradient by block of rows, the whole gradient, and the Fisher information."""
        point = np.array(place)
        e, log_s = innovations(point)
        de, dlog_s = _slopes(innovations, point)
        e, de = e / np.exp(log_s / 2), de / np.exp(log_s / 2)
        weight = (_TAILS + 1) / (_TAILS + e**2)
        by_row = de * weight * e + dlog_s * (_CONSISTENCY - weight * e**2) / 2
        blocks = np.array([part.sum(axis=1) for part in np.array_split(by_row, _BLOCKS, axis=1)])
        prior_error, prior_slope = _prior(point)
        information = de * weight @ de.T + dlog_s @ dlog_s.T / 2
        information = _CONSISTENCY * information + np.diag(prior_slope**2)
        return blocks, blocks.sum(axis=0) + prior_error * prior_slope, information

    def stop_when_close(intermediate_result: scipy.optimize.OptimizeResult) -> None:
        _, gradient, information = scores(tuple(intermediate_result.x))
        if gradient @ _inverse(information) @ gradient < _CLOSE_ENOUGH**2:
            raise StopIteration

    point = scipy.optimize.minimize(
        cost,
        start,
        method="trust-exact",
        jac=lambda point: scores(tuple(point))[1],
        hess=lambda point: scores(tuple(point))[2],
        callback=stop_when_close,
        options={"maxiter": _ITERATIONS, "initial_trust_radius": 0.5},
    ).x
    blocks, _, information = scores(tuple(point))
    inverse = _inverse(information)
    sandwich = (((blocks - blocks.mean(axis=0)) @ inverse) ** 2).sum(axis=0)
    return point, np.sqrt(np.maximum(sandwich, np.diag(inverse)))


def _prior(point: Array) -> tuple[Array, Array]:
    """The prior as one more normalised error for each coordinate, and its derivative."""
    return np.arcsinh(point) / _PRIOR, 1 / np.hypot(1, point) / _PRIOR


def _slopes(innovations: Callable[[Array], Array], point: Array) -> Array:
    """Central differences, or the smaller one-sided one where a saturation makes a gain jump."""
    here, slopes = innovations(point), []
    for nudge in _NUDGE * np.eye(len(point)):
        ahead, behind = innovations(point + nudge) - here, here - innovations(point - nudge)
        smooth = np.abs(ahead - behind) < np.minimum(np.abs(ahead), np.abs(behind))
        gentler = np.where(np.abs(ahead) < np.abs(behind), ahead, behind)
        slopes.append(np.where(smooth, (ahead + behind) / 2, gentler) / _NUDGE)
    return np.swapaxes(slopes, 0, 1)


def _inverse(information: Array) -> Array:
    root = np.sqrt(np.diag(information))
    sizes = np.outer(root, root)
    return np.linalg.inv(information / sizes + 1e-14 * np.eye(len(sizes))) / sizes
