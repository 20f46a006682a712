"""How the GLR and the threshold tell that no taught fault fits, beside the shared health test."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from faultbank.core.kernels import row_maximum
from faultbank.core.numerics import Array
from faultbank.estimators.opinion import LEAST_LEVEL, Sample, healthy_level, pick
from faultbank.evidence.features import (
    BESIDE,
    DIFFERENCE_POWER,
    ENERGY,
    LEFT,
    LEFT_BESIDE,
    LIKELIHOOD,
    LONG,
    MAGNITUDE,
    MIDDLE,
    SIGNED,
    VARIATION,
    Features,
)
from faultbank.faults.catalogue import Fault


@dataclass(frozen=True)
class Misfit:
    """Three things speak against the likeliest fault: it leaves much unexplained, the residuals
    are noisy, or its size swings."""

    energy: Array  # (MEMORIES,) healthy high level
    restless: Array  # (MEMORIES, 2) the same for the difference power, whole and at its peak
    variation: float
    by_spread: Array  # (faults,) whether it has no signature, so that noise is to be expected
    limits: Array  # (channels,) healthy high level of each residual's mean
    own: Array  # (faults,) for a shift of an output, the channel of its own observer; or -1
    slack: float = 0.3  # no signature is exact: a fault may leave this share of what it explains
    plain: float = 2.0  # the misfit, in healthy high levels, from which a fault's name is withheld
    adds: float = 3.0  # deviations by which a second fault must match what the first leaves
    likely: float = 2.0  # a standing against health
    most_swing: float = 0.4  # of a fault's size; a step or a ramp stays well below
    sure: float = 10.0  # log odds

    @classmethod
    def fit(cls, sample: Sample, faults: Sequence[Fault], own: Array) -> "Misfit":
        healthy = sample.features[sample.untouched]
        high = healthy_level(healthy.signs)
        variation = float(healthy_level(healthy.history[:, :, VARIATION].ravel()))
        # With equations the changes are whitened as under a fault, and health's have no power.
        powers = high[:, DIFFERENCE_POWER:]
        restless = np.where(powers > LEAST_LEVEL, powers, 1.0)
        by_spread = np.array([not fault.is_additive for fault in faults])
        limits = healthy_level(np.abs(healthy.levels))
        return cls(high[:, ENERGY], restless, variation, by_spread, limits, own)

    def own_levels(self, features: Features) -> Array:
        """(cells, candidates) the mean residual of each sensor's own observer, over its limit."""
        own = self.own[features.candidates]
        return np.where(
            own >= 0, np.take_along_axis(features.levels, own, 1) / self.limits[own], 0.0
        )

    def joined(
        self, features: Features, strength: Array, logits: Array
    ) -> tuple[Array, Array, Array]:
        """A baseline's strength, its logits with `unknown` as one more, and those of presence.

        Where a second sensor's own observer passes its limit too, and its fault adds to the first's
        explanation, both are present.
        """
        alone = np.abs(self.own_levels(features))
        best, cells = logits.argmax(axis=1), np.arange(len(logits))
        adds = np.abs(features.means[:, :, MIDDLE:, BESIDE]).max(axis=2) > self.adds
        others = alone * adds * (pick(alone, best) > 1)[:, None]
        others[cells, best] = 0
        second, both = others.argmax(axis=1), row_maximum(others) > 1
        present = np.full(logits.shape, -self.sure)
        present[cells, best] = present[cells[both], second[both]] = self.sure

        left = pick(features.means[:, :, :LONG, LEFT], best)
        energy = features.signs[:, :LONG, ENERGY]
        left[both] = features.means[both, second[both], :LONG, LEFT_BESIDE]
        allowed = np.sqrt(
            self.energy[:LONG] ** 2 + self.slack**2 * np.maximum(energy**2 - left**2, 0)
        )
        if features.around.shape[2]:  # on a grid, the same fault next door leaves much unexplained
            left = 0 * left
        restless = features.signs[:, MIDDLE:, DIFFERENCE_POWER:] / self.restless[MIDDLE:]
        restless = restless.reshape(len(best), -1)
        # Where equations give a fault a likelihood, that already allows for how it stirs them.
        additive = ~self.by_spread[pick(features.candidates, best)]
        foreseen = additive & (pick(features.means[:, :, MIDDLE, LIKELIHOOD], best) > self.likely)
        restless[foreseen] = 0
        misfit = np.maximum(row_maximum(left / allowed), np.sqrt(row_maximum(restless).clip(0)))
        misfit /= self.plain
        past = pick(features.history, best)
        swings = past[:, MAGNITUDE] - np.abs(past[:, SIGNED]) > self.most_swing * past[:, MAGNITUDE]
        swings &= (past[:, VARIATION] > self.variation) & ~both & ~foreseen
        unlike = ((misfit > 1) | swings) & additive
        unknown = pick(logits, best) + np.where(unlike | (misfit > strength), self.sure, -self.sure)
        return np.maximum(strength, misfit), np.column_stack([logits, unknown]), present
