"""Scores that do not chatter, and the limit that keeps them to a false-alarm rate."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from faultbank.numerics import Array, kernel, row_maximum

HYSTERESIS = 1.3
_HOLD = 4
_TAIL = 0.1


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


def independent_samples(series: Sequence[Array]) -> float:
    """How many independent looks at the tail some healthy scores (time, positions) amount to.

    High scores come in clusters, so the rows count only once per mean length of a cluster.
    """
    level = np.quantile(np.concatenate([scores.ravel() for scores in series]), 1 - _TAIL)
    high = [scores >= level for scores in series]
    clusters = sum(int((np.diff(h, axis=0, prepend=False) & h).sum()) for h in high)
    return min(clusters / _TAIL, sum(scores.size for scores in series))


def alarm_limit(scores: Array, rate: float, samples: float) -> float:
    """A limit that healthy scores exceed less often than `rate`, allowing for their fewness.

    `samples` independent scores hold k = rate x samples exceedances, give or take √k, so the
    quantile is raised by that much. Where k is too small to count, an exponential tail fitted
    to the top tenth takes over.
    """
    expected = rate * samples
    aim = rate * expected / (expected + np.sqrt(expected) + 1)
    limit = float(np.quantile(scores, 1 - aim))
    if expected < 5 and aim < _TAIL:
        base = np.quantile(scores, 1 - _TAIL)
        excess = np.mean(scores[scores >= base] - base)
        limit = max(limit, float(base + excess * np.log(_TAIL / aim)))
    return max(limit * (1 + 1e-9), 1e-9)


@dataclass(frozen=True)
class Novelty:
    """How abnormal the residuals are in any way: in their window means, or in their ripple."""

    energy: Array  # (windows,) healthy high level
    ripple_middle: Array
    ripple_high: Array

    @classmethod
    def fit(cls, energy: Array, ripple: Array) -> "Novelty":
        """From healthy cells (cells, windows)."""
        middle, high = np.quantile(ripple.astype(float), [0.5, 0.995], axis=0)
        level = np.quantile(energy.astype(float), 0.995, axis=0)
        return cls(level + 1e-9, middle, np.maximum(high, middle + 1e-3))

    def __call__(self, energy: Array, ripple: Array) -> Array:
        """About 1 at the healthy high level, and about a half in the healthy middle."""
        unrest = 0.5 + 0.5 * (ripple - self.ripple_middle) / (self.ripple_high - self.ripple_middle)
        # Long means are left out: they would keep an alarm up long after its cause.
        means = (energy / self.energy)[:, : len(self.energy) // 2 + 1]
        return np.maximum(row_maximum(means), row_maximum(unrest))
