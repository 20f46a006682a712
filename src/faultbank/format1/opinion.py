"""What every estimator returns, and the labelled cells that they all learn from."""

from dataclasses import dataclass

import numpy as np

from faultbank.core.numerics import Array

RULED_OUT = -1e4  # the logit of a fault that is not on the shortlist


@dataclass(frozen=True)
class Opinion:
    """Uncalibrated. All but `strength` are (cells, faults), with sizes in typical sizes."""

    strength: Array  # (cells,) how much there is of some taught fault; 0 or more
    logits: Array  # which one
    size: Array
    slope: Array  # per row
    spread: Array  # proportional to the error to expect in the size
    present: Array | None = None  # logit that each fault is there, whatever else is


def pick(values: Array, index: Array) -> Array:
    """values[n, index[n]] for every n."""
    flat = values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])
    return flat.take(np.arange(len(values)) * values.shape[1] + index % values.shape[1], axis=0)


def plain_spread(size: Array) -> Array:
    return 1 + np.abs(size) / 2
