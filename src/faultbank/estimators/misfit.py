"""The baselines' test for what they were not taught. The MLP learns its own."""

from dataclasses import dataclass

import numpy as np

from faultbank.estimators.opinion import Sample, healthy_level, pick
from faultbank.evidence.clues import (
    BUSTLE,
    ENERGY,
    LEFT,
    LONG,
    MAGNITUDE,
    MIDDLE,
    SIGNED,
    VARIATION,
    Clues,
)
from faultbank.numerics import Array, row_maximum

_SLACK = 0.3  # no signature is exact: a fault may leave this share of what it explains
_PLAIN = 2.0  # the misfit, in healthy high levels, from which a fault's name is withheld
_MOST_SWING = 0.4  # of a fault's size; a step or a ramp stays well below


@dataclass(frozen=True)
class Misfit:
    """Three things speak against the likeliest fault: it leaves much unexplained, the residuals
    are restless, or its size swings."""

    energy: Array  # (MEMORIES,) healthy high level
    restless: Array  # (MEMORIES, 2) the same for bustle and ripple
    variation: float
    by_spread: Array  # (faults,) whether it is known by its spread, and so expected to be restless

    @classmethod
    def fit(cls, sample: Sample, by_spread: Array) -> "Misfit":
        healthy = sample.clues[sample.untouched]
        high = healthy_level(healthy.signs)
        variation = float(healthy_level(healthy.history[:, :, VARIATION].ravel()))
        return cls(high[:, ENERGY], high[:, BUSTLE:], variation, by_spread)

    def joined(self, clues: Clues, strength: Array, logits: Array) -> tuple[Array, Array]:
        """A baseline's strength and logits, with `unknown` as one more candidate."""
        best = logits.argmax(axis=1)
        left, energy = pick(clues.means[:, :, :LONG, LEFT], best), clues.signs[:, :LONG, ENERGY]
        allowed = np.sqrt(self.energy[:LONG] ** 2 + _SLACK**2 * np.maximum(energy**2 - left**2, 0))
        if clues.around.shape[2]:  # on a grid, the same fault next door leaves much unexplained
            left = 0 * left
        restless = (clues.signs[:, MIDDLE:, BUSTLE:] / self.restless[MIDDLE:]).reshape(
            len(best), -1
        )
        misfit = np.maximum(row_maximum(left / allowed), np.sqrt(row_maximum(restless).clip(0)))
        misfit /= _PLAIN
        past = pick(clues.history, best)
        swings = past[:, MAGNITUDE] - np.abs(past[:, SIGNED]) > _MOST_SWING * past[:, MAGNITUDE]
        swings &= past[:, VARIATION] > self.variation
        unlike = ((misfit > 1) | swings) & ~self.by_spread[pick(clues.candidates, best)]
        unknown = pick(logits, best) + np.where(unlike | (misfit > strength), 10.0, -10.0)
        return np.maximum(strength, misfit), np.column_stack([logits, unknown])
