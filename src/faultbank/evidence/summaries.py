"""How the plant behaves at a moment: in mean, variance and dynamics, in inputs and residuals.

A controller hides a fault from the outputs and shows it in the inputs, so those count too.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from faultbank.core.numerics import Array
from faultbank.core.smoothing import fade, preceding


class Behaviour(NamedTuple):
    """Each is (·, time, positions, width)."""

    row: Array  # each signal's deviation, and its change since the row before
    summaries: Array  # for each memory: levels, the power of changes, and the power of swings


@dataclass
class SummariserState:
    last: Array  # (positions, series)
    levels: tuple[Array, ...]  # for each memory, (positions, series)
    powers: tuple[Array, ...]  # likewise (positions, series + signals), less their healthy 1


@dataclass(frozen=True)
class Summariser:
    """The series are the inputs, then the residuals."""

    signals: Array  # for each signal, the series that tells how far it is from health
    memories: tuple[float, ...]
    centre: Array  # (positions, series) in health, as are
    scale: Array  # the deviation of the first memory's mean,
    power: Array  # (positions, series + signals) and the mean square of changes, then of swings
    linear_levels: float = 4.0  # healthy deviations; beyond them a level counts by its logarithm
    quietest: float = 0.05  # of a healthy variance, added before the logarithm

    def start(self) -> SummariserState:
        memories = len(self.memories)
        return SummariserState(
            np.full(self.centre.shape, np.nan),
            tuple(np.zeros((memories, *self.centre.shape))),
            tuple(np.zeros((memories, *self.power.shape))),
        )

    def advance(self, state: SummariserState, series: Array) -> Behaviour:
        """A missing value leaves the means as they were, and stands in a row as its mean."""
        series = (series - self.centre) / self.scale
        change = series - preceding(series, state.last)
        levels = [fade(series, *pair) for pair in zip(self.memories, state.levels, strict=True)]
        own, level = series[:, :, self.signals], levels[0][:, :, self.signals]
        excess = np.dstack([change, own - level]) ** 2 / self.power - 1
        summaries = [
            np.dstack(
                [self._squashed(mean), np.log(fade(excess, memory, powers) + 1 + self.quietest)]
            )
            for mean, memory, powers in zip(levels, self.memories, state.powers, strict=True)
        ]
        row = [np.where(np.isnan(own), level, own), np.nan_to_num(change[:, :, self.signals])]
        return Behaviour(np.dstack(row), np.array(summaries))

    def _squashed(self, levels: Array) -> Array:
        return self.linear_levels * np.arcsinh(levels / self.linear_levels)
