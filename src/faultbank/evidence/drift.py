"""How far health may go on drifting, beyond what its logs show.

An error that comes and goes averages out over a quarter of the logs. One that follows a warm-up,
the seasons or wear does not, and the logs then hold only its beginning. So a residual is allowed
the more drift, the more of its variance lies between those quarters. That is for plants without
inputs: where there are some, they explain the plant's state, and a slow error is a fault.
"""

import numpy as np

from faultbank.core.numerics import Array

_BLOCKS = 4  # the quarters of the logs
# The variance to come, over that between blocks, where that is all of the variance. A model of a
# short log is used for many times its length, so this falls with the rows, within bounds.
_AHEAD_ROWS, _AHEAD = 120_000, (20.0, 300.0)
_OWN_SHARE = 0.3  # so few blocks do not show every direction that it may take


def drift_covariance(errors: Array) -> Array:
    """Healthy errors (time, positions, width) -> (positions, width, width)."""
    blocks = block_means(errors)
    blocks -= blocks.mean(axis=0)
    ahead = np.clip(_AHEAD_ROWS / len(errors), *_AHEAD)
    blocks *= np.sqrt(ahead * np.minimum((blocks**2).mean(axis=0), 1))
    shared = np.einsum("bpi,bpj->pij", blocks, blocks) / _BLOCKS
    return shared * (1 - _OWN_SHARE + _OWN_SHARE * np.eye(errors.shape[2]))


def block_means(errors: Array) -> Array:
    """(time, …) -> (_BLOCKS, …)"""
    return np.array(
        [
            np.nansum(block, axis=0) / np.maximum(np.isfinite(block).sum(axis=0), 1)
            for block in np.array_split(errors, _BLOCKS)
        ]
    )
