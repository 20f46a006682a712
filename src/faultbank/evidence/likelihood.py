"""Likelihoods for a sensor that is stuck or noisy, which shows in spread and not in a mean.

The first two classes are what such a fault must beat: health, and the additive faults as one.
"""

import numpy as np

from faultbank.core.numerics import Array
from faultbank.evidence.gaussians import Gaussians, behind_the_best, leaning, mean_and_covariance
from faultbank.evidence.whitening import floored

_OWN_SHARE = 1e-3  # small, because faults show in the directions that health hardly takes


def fit_likelihoods(sums: Array) -> Gaussians:
    mean, covariance = mean_and_covariance(sums)
    return Gaussians.of(mean, floored(leaning(covariance, sums[:, -1, -1]), _OWN_SHARE))


def standings(classes: Gaussians, pattern: Array) -> Array:
    """(…, width) -> (…, classes - 2): each fault's lead over both, and 0 across gaps."""
    distances = classes.distances(pattern.reshape(-1, pattern.shape[-1]))
    behind = behind_the_best(distances + classes.constant)
    standing = np.minimum(behind[:, :1], behind[:, 1:2]) - behind[:, 2:]
    return np.nan_to_num(standing).reshape(*pattern.shape[:-1], -1)
