"""Turning residuals into independent ones of unit variance."""

import numpy as np

from faultbank.core.numerics import Array

OWN_SHARE = 0.01  # of each channel's variance, taken to be shared with no other
_QUIETEST = 1e-4  # no residual is trusted below this, in its signal's standard deviations


def floored(covariance: Array, share: float = OWN_SHARE) -> Array:
    """Covariances (…, n, n) in which no channel follows exactly from the others."""
    own = share * np.diagonal(covariance, axis1=-2, axis2=-1) + _QUIETEST**2
    return covariance + own[..., None] * np.eye(covariance.shape[-1])


def whitener(covariance: Array) -> Array:
    """W, such that r @ W has the identity as its covariance."""
    scale = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
    values, vectors = np.linalg.eigh(covariance / scale[..., :, None] / scale[..., None, :])
    return vectors / np.sqrt(np.maximum(values, 1e-12))[..., None, :] / scale[..., :, None]


def by_position(values: Array, matrices: Array) -> Array:
    """(time, positions, n) times (positions, n, m)."""
    if len(matrices) == 1:
        return (values[:, 0] @ matrices[0])[:, None]
    return np.ascontiguousarray((values.transpose(1, 0, 2) @ matrices).transpose(1, 0, 2))
