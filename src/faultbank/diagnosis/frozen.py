"""Sensors that have stopped moving. No residual shows that while the plant is at rest."""

from dataclasses import dataclass

import numpy as np

from faultbank.core.kernels import kernel
from faultbank.core.numerics import Array

_NOISY = 10  # a sensor that never repeats a value more often than this in health is watched
_MARGIN = 5  # it is frozen after so many times its longest healthy repeat,
_FEWEST = 20  # and no fewer rows than this


@dataclass
class FrozenState:
    last: Array  # (positions, signals)
    repeats: Array


@dataclass(frozen=True)
class FrozenCheck:
    rate: Array  # (signals,) one over the repeats that make it frozen; 0 if it is not watched

    @classmethod
    def fit(cls, longest: Array, inputs: int) -> "FrozenCheck":
        watched = (longest <= _NOISY) & (np.arange(len(longest)) >= inputs)
        return cls(watched / np.maximum(_MARGIN * longest, _FEWEST))

    def start(self, positions: int) -> FrozenState:
        shape = positions, len(self.rate)
        return FrozenState(np.full(shape, np.nan), np.zeros(shape))

    def advance(self, state: FrozenState, values: Array) -> Array:
        """Marks the frozen readings of (time, positions, signals)."""
        return _repeats(np.ascontiguousarray(values), state.last, state.repeats) * self.rate >= 1


def longest_repeats(values: Array) -> Array:
    """For each signal of (time, positions, signals)."""
    last, repeats = np.full(values.shape[1:], np.nan), np.zeros(values.shape[1:])
    return _repeats(np.ascontiguousarray(values), last, repeats).max(axis=(0, 1))


@kernel
def _repeats(values: Array, last: Array, repeats: Array) -> Array:
    counts = np.empty(values.shape)
    for t, p, j in np.ndindex(values.shape):
        if not np.isnan(values[t, p, j]):
            repeats[p, j] = repeats[p, j] + 1 if values[t, p, j] == last[p, j] else 0
            last[p, j] = values[t, p, j]
        counts[t, p, j] = repeats[p, j]
    return counts
