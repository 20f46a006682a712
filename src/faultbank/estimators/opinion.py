"""What every estimator returns, and the labelled cells that they all learn from."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from faultbank.core.numerics import Array
from faultbank.core.stacks import each_array, stacked
from faultbank.evidence.features import Features

LEAST_LEVEL = 1e-6  # so that a statistic which never moves in health can be divided by
_HIGH = 0.995  # a quantile that some hundred independent samples still show
_CELLS_AT_ONCE = 2048  # their features stay within a few MB


@dataclass(frozen=True)
class Opinion:
    """Uncalibrated. All but `strength` are (cells, candidates), with sizes in typical sizes."""

    strength: Array  # (cells,) how far from health; 0 or more
    logits: Array  # which fault, with one more column for none that was taught
    size: Array
    slope: Array  # per row
    spread: Array  # proportional to the error to expect in the size
    present: Array | None = None  # logit that each fault is there, whatever else is


@dataclass(frozen=True)
class Sample:
    """Cells drawn from labelled runs. Sizes are in typical sizes, and slopes are per row."""

    features: Features
    fault: Array  # (cells, SLOTS), NO_FAULT where there is none; UNKNOWN_FAULT for an anomaly
    size: Array
    slope: Array
    untouched: Array  # (cells,) as the healthy plant gave it: no fault yet, and no noise added
    faint: Array  # (cells,) a fault is there, but whether it is worth an alarm is a matter of taste
    opens: Array  # (cells,) marks the first of each run

    def __len__(self) -> int:
        return len(self.fault)

    def __getitem__(self, cells: Array | slice) -> "Sample":
        return each_array(lambda own: own[cells], self)

    @classmethod
    def joined(cls, parts: Sequence["Sample"]) -> "Sample":
        return stacked(parts)

    def pieces(self) -> Iterator[Features]:
        """The features, a few cells at a time."""
        for start in range(0, len(self), _CELLS_AT_ONCE):
            yield self.features[start : start + _CELLS_AT_ONCE]

    @property
    def single(self) -> Array:
        """The cells with exactly one fault, large enough to count."""
        return (self.fault[:, 0] >= 0) & (self.fault[:, 1] < 0) & ~self.faint

    @property
    def slot(self) -> Array:
        """Where the first fault stands among the candidates, or -1."""
        listed = self.features.candidates == self.fault[:, :1]
        return np.where(listed.any(axis=1), listed.argmax(axis=1), -1)


def pick(values: Array, index: Array) -> Array:
    """values[n, index[n]] for every n."""
    flat = values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])
    return flat.take(np.arange(len(values)) * values.shape[1] + index % values.shape[1], axis=0)


def healthy_level(values: Array, quantile: float = _HIGH) -> Array:
    """A high quantile over the first axis, kept above zero."""
    return np.maximum(np.quantile(values, quantile, axis=0), LEAST_LEVEL).astype(float)
