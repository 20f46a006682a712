"""How far each output's free run is believed: only as far as it beats the output's mean."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from faultbank.core.kernels import row_maximum
from faultbank.core.numerics import Array
from faultbank.identify.ridge import CLEAR_WIN


@dataclass(frozen=True)
class Skill:
    """Each array is (outputs,), in scaled units."""

    mean: Array
    low: Array  # the healthy range
    high: Array
    explained: Array  # the share of the mean's squared error that the model takes away

    def __call__(self, expected: Array) -> Array:
        """A model that explains nothing gives way to the mean. One that explains little says
        more about itself than about the plant when it leaves the healthy range."""
        within = np.clip(expected, self.low, self.high)
        believed = within + self.explained * (expected - within)
        return np.where(self.explained > 0, believed, self.mean)

    def reach(self, expected: Array) -> Array:
        """(time,) how far out the furthest prediction lies; the healthy range ends at 1."""
        half = (self.high - self.low) / 2 + 1e-12
        return row_maximum(np.abs(expected - (self.low + half)) / half)


def fit_skills(
    outputs: Sequence[Array], expected: Sequence[Array], training: Sequence[Sequence[int]]
) -> list[Skill]:
    """One for each set of folds in `training`, from each fold's outputs (rows, outputs) and what
    was `expected` of those that are held out in turn."""
    seen = [np.vstack([outputs[fold] for fold in folds]) for folds in training]
    held_out = np.vstack(outputs[: len(expected)])
    of_model, of_mean = ((held_out - np.vstack(expected)) ** 2).mean(axis=0), held_out.var(axis=0)
    explained = np.where(of_model < CLEAR_WIN * of_mean, 1 - of_model / (of_mean + 1e-300), 0.0)
    return [Skill(y.mean(axis=0), y.min(axis=0), y.max(axis=0), explained) for y in seen]
