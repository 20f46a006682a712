"""Scores that do not chatter, and the limit that keeps them to a false-alarm rate."""

from dataclasses import dataclass

import numpy as np

from faultbank.core.kernels import kernel, row_maximum
from faultbank.core.numerics import Array

HYSTERESIS = 1.3
_HOLD = 4


def fresh_steadier(width: int) -> Array:
    return np.zeros((width, _HOLD + 2))


@kernel
def steady(raw: Array, state: Array) -> Array:
    """Debounce (time, series) for every limit at once.

    The score passes a limit when two rows in succession do. It falls below only when `_HOLD`
    rows in succession lie below the limit divided by `HYSTERESIS`.
    """
    score = np.empty_like(raw)
    for t in range(len(raw)):
        for j in range(raw.shape[1]):
            confirmed, state[j, 0] = min(raw[t, j], state[j, 0]), raw[t, j]
            recent = confirmed
            for lag in range(_HOLD + 1, 2, -1):
                state[j, lag] = state[j, lag - 1]
                recent = max(recent, state[j, lag])
            state[j, 2] = confirmed
            state[j, 1] = score[t, j] = max(confirmed, min(state[j, 1], HYSTERESIS * recent))
    return score


@dataclass(frozen=True)
class Novelty:
    """How abnormal the residuals are in any way: in their window means, or in their ripple."""

    energy: Array  # (windows,) healthy high level
    ripple_middle: Array
    ripple_high: Array

    def __call__(self, energy: Array, ripple: Array) -> Array:
        """About 1 at the healthy high level, and about a half in the healthy middle."""
        unrest = 0.5 + 0.5 * (ripple - self.ripple_middle) / (self.ripple_high - self.ripple_middle)
        # Long means are left out: they would keep an alarm up long after its cause.
        means = (energy / self.energy)[:, : len(self.energy) // 2 + 1]
        return np.maximum(row_maximum(means), row_maximum(unrest))
