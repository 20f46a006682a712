"""Whether a named fault accounts for the residuals. If it does not, the verdict is `unknown`."""

from dataclasses import dataclass

import numpy as np

from faultbank.core.kernels import kernel
from faultbank.core.numerics import Array
from faultbank.format1.cues import APART, SIZES, STEADY, UNEXPLAINED, Clues
from faultbank.format1.opinion import pick

DOUBTS = 4
_RIVAL_SLACK = 0.2
_LEAST_RIVAL = 3.0
_SWING_SLACK = 0.05
_CLEAR_ROW = 3.0  # the z of a single row that plainly has a sign
_CONTRARY_LIMIT = 0.15
_SWING_LIMIT = 0.75  # white noise alone gives at most 0.56


@dataclass(frozen=True)
class Fit:
    """Four things speak against a fault.

    It leaves more unexplained than health does, beyond a share of what it explains. The rest
    looks like a second fault that is worth an alarm by itself. Its size keeps rising and
    falling, which neither a step nor a ramp does. Or single rows often show the opposite sign.
    """

    healthy: Array  # (windows,) high level of the energy
    slack: Array  # (faults, windows)
    smallest: Array  # (faults,) the size worth an alarm; infinite unless a sensor's bias or gain
    limit: float = 1.0
    rival_limit: float = _LEAST_RIVAL

    def doubts(self, clues: Clues, fault: Array) -> Array:
        """(cells, DOUBTS): the misfit, the rise and the fall of the size, and a contrary row."""
        leftover, rival, swing = self._measures(clues, fault)
        misfit = np.minimum(np.maximum(leftover / self.limit, rival / self.rival_limit), 2.0)
        z = pick(clues.cues[..., STEADY], (clues.candidates == fault[:, None]).argmax(axis=1))
        contrary = (z[:, 0] * np.sign(z[:, -3]) < -_CLEAR_ROW) & np.isfinite(self.smallest[fault])
        return np.column_stack([misfit, np.maximum(swing, 0), np.maximum(-swing, 0), contrary])

    def _measures(self, clues: Clues, fault: Array) -> tuple[Array, Array, Array]:
        left, explained = _split_energy(clues, fault)
        ratio = left / np.sqrt(self.healthy**2 + (self.slack[fault] * explained) ** 2)
        own, exact = clues.candidates == fault[:, None], np.isfinite(self.smallest[fault])
        longest, slot = clues.cues[:, :, -1], own.argmax(axis=1)
        z, size = (np.abs(pick(longest[..., cue], slot)) for cue in (STEADY, SIZES + STEADY))
        counts = ~own & (np.abs(longest[..., SIZES + APART]) > self.smallest[clues.candidates])
        rival = (np.abs(longest[..., APART]) * counts).max(axis=1) - _RIVAL_SLACK * z
        sizes = pick(clues.cues[:, :, -2:, SIZES + STEADY], slot)
        allowed = size * np.sqrt(_SWING_SLACK**2 + 1 / (z**2 + 1e-12)) + 1e-9
        swing = np.clip((sizes[:, 0] - sizes[:, 1]) / allowed, -4, 4)
        return ratio[:, len(self.healthy) // 2 :].mean(axis=1), rival * exact, swing * exact


@dataclass
class DoubtState:
    """The mean doubts over an alarm and its lulls, for each position."""

    means: Array  # (positions, DOUBTS)
    rows: Array  # (positions,) that the means rest on
    fitting: Array  # the fault that fitted the last row with an alarm, or -1

    @classmethod
    def start(cls, positions: int) -> "DoubtState":
        return cls(
            np.zeros((positions, DOUBTS)), np.zeros(positions), np.zeros(positions, np.int64)
        )

    def advance(
        self, doubts: Array, fault: Array, alarm: Array, lull: Array, memory: float
    ) -> tuple[Array, Array]:
        """For each cell, whether a fault fitted its latest alarm, and the rows that show it."""
        return _follow(doubts, fault, alarm, lull, memory, self.means, self.rows, self.fitting)


@kernel
def _follow(
    doubts: Array,
    fault: Array,
    alarm: Array,
    lull: Array,
    memory: float,
    means: Array,
    rows: Array,
    fitting: Array,
) -> tuple[Array, Array]:
    fits, counts = np.empty_like(alarm), np.empty(len(doubts))
    for n in range(len(doubts)):
        p = n % len(rows)
        if alarm[n] and 0 <= fitting[p] != fault[n]:
            rows[p] = 0.0  # one fault has given way to another
        if alarm[n] or lull[n]:
            rows[p] = min(rows[p] + 1, memory)
            for j in range(DOUBTS):
                means[p, j] += (doubts[n, j] - means[p, j]) / rows[p]
        else:
            rows[p] *= 0.95
        if alarm[n]:
            misfit, swing, contrary = means[p, 0], min(means[p, 1], means[p, 2]), means[p, 3]
            holds = misfit <= 1 and swing <= _SWING_LIMIT and contrary <= _CONTRARY_LIMIT
            fitting[p] = fault[n] if holds else -1
        fits[n], counts[n] = fitting[p] >= 0, rows[p]
    return fits, counts


def _split_energy(clues: Clues, fault: Array) -> tuple[Array, Array]:
    """Per window, the root mean square that `fault` leaves and the one that it explains."""
    listed = clues.candidates == fault[:, None]
    left = pick(clues.cues[..., UNEXPLAINED], listed.argmax(axis=1))
    left = np.where(listed.any(axis=1)[:, None], left, clues.energy)
    return left, np.sqrt(np.maximum(clues.energy**2 - left**2, 0))
