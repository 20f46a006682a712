"""What every estimator returns, and the labelled cells that they all learn from."""

from dataclasses import dataclass

import numpy as np

from faultbank.estimators.cues import Clues
from faultbank.numerics import Array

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


@dataclass(frozen=True)
class Sample:
    """Cells drawn from labelled runs. Sizes are in typical sizes, and slopes are per row."""

    clues: Clues
    fault: Array  # (cells, SLOTS), -1 where there is none
    size: Array
    slope: Array
    untouched: Array  # (cells,) as the healthy plant gave it: no fault yet, and no noise added
    faint: Array  # (cells,) a fault is there, but too small to be worth an alarm

    def __len__(self) -> int:
        return len(self.fault)

    def __getitem__(self, cells: Array | slice) -> "Sample":
        labels = self.fault, self.size, self.slope, self.untouched, self.faint
        return Sample(self.clues[cells], *(array[cells] for array in labels))

    @property
    def single(self) -> Array:
        """The cells with exactly one fault, large enough to count."""
        return (self.fault[:, 0] >= 0) & (self.fault[:, 1] < 0) & ~self.faint


def pick(values: Array, index: Array) -> Array:
    """values[n, index[n]] for every n."""
    flat = values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])
    return flat.take(np.arange(len(values)) * values.shape[1] + index % values.shape[1], axis=0)


def healthy_level(values: Array, quantile: float = 0.995) -> Array:
    """A high quantile over the first axis, kept above zero."""
    return np.maximum(np.quantile(values, quantile, axis=0), 1e-6).astype(float)


def plain_spread(size: Array) -> Array:
    return 1 + np.abs(size) / 2
