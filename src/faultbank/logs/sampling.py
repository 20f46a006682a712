"""How a plant is sampled: its step, what counts as a gap, and whether a log matches."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from faultbank.core.errors import InputError
from faultbank.core.numerics import Array

_TOLERANCE = 1.2  # a step within this factor of the usual one is on time
_REGULAR = 0.02  # the share of late or early steps that any logger has
GAP_STEPS = 3.5  # times the longest usual step; more is a gap
_LONGEST_STEP = 20  # times the median step; more is a gap however irregular the log is
_MOSTLY = 0.75  # the share of late or early steps beyond which a log may have another rate
_IMPROBABLE = 14.0  # nats: chance explains so many late or early steps once in a million logs


class RateError(InputError):
    """A log has another sampling rate than the model."""


@dataclass(frozen=True)
class Sampling:
    """Rows count as consecutive samples, jitter or not, until a step exceeds `gap`."""

    step: float = 1.0
    gap: float = GAP_STEPS
    irregular: float = 0.0  # the share of healthy steps that were late, or early

    @classmethod
    def of(cls, times: Sequence[Array]) -> "Sampling":
        steps = np.concatenate([np.diff(time) for time in times])
        if not len(steps):
            return cls()
        step = float(np.median(steps))
        ordinary = steps[steps <= _LONGEST_STEP * step]
        gap = min(GAP_STEPS * float(np.quantile(ordinary, 0.99)), _LONGEST_STEP * step)
        return cls(step, gap, float(cls(step).tally(steps)[1:].max() / len(steps)))

    def tally(self, steps: Array) -> Array:
        """Counts of all steps, the late ones and the early ones."""
        return np.asarray(self.timing(steps).sum(axis=1))

    def timing(self, steps: Array) -> Array:
        """(3, steps): the marks that `tally` counts."""
        late, early = steps > self.step * _TOLERANCE, steps < self.step / _TOLERANCE
        return np.array([np.ones(len(steps), dtype=bool), late, early])

    def strides(self, steps: Array) -> Array:
        """How many of the usual steps each one spans, where the healthy logs never left any out."""
        spans = np.nan_to_num(steps / self.step)
        on_time = np.abs(spans - np.rint(spans)) < _TOLERANCE - 1
        whole = on_time & (spans > 1) & (steps <= self.gap)
        return np.where(whole & (self.irregular <= _REGULAR), np.rint(spans), 1).astype(int)

    def check_rate(self, tally: Array, steps: Array, source: str) -> None:
        """Refuse a log whose steps are mostly off, beyond what irregular sampling explains."""
        total, off = int(tally[0]), int(tally[1:].max())
        if off <= _MOSTLY * total or not len(steps):
            return
        share, usual = min(off / total, 1 - 1e-9), max(self.irregular, _REGULAR)
        # The Kullback-Leibler divergence of the two shares: Chernoff's bound on a binomial tail.
        surprise = share * np.log(share / usual) + (1 - share) * np.log((1 - share) / (1 - usual))
        if total * surprise > _IMPROBABLE:
            raise RateError(
                f"{source} has a row every {np.median(steps):g} units of time, and the model "
                f"needs one every {self.step:g}. Resample it with `faultbank prepare "
                f"--every {self.step:g}`, or fit a model with --every, which takes any rate."
            )

    @staticmethod
    def steps(time: Array, previous: Array | float = np.nan) -> Array:
        """That led to each row. Where several assets take turns, each has a `previous` time."""
        return np.asarray(time - np.r_[previous, time][: len(time)])

    def breaks(self, time: Array, previous: Array | float = np.nan) -> Array:
        """Marks the rows where filters start afresh: the first, and those after a gap."""
        steps = self.steps(time, previous)
        return ~((steps > 0) & (steps <= self.gap))

    def adjacent(self, time: Array, previous: Array | float = np.nan) -> Array:
        """Marks the rows that follow the one before with none left out."""
        steps = self.steps(time, previous)
        return ~self.breaks(time, previous) & (self.strides(steps) == 1)


def between(breaks: Array) -> list[slice]:
    """The stretches of rows that hold no break after their first row."""
    edges = [0, *(np.flatnonzero(breaks[1:]) + 1).tolist(), len(breaks)]
    return [slice(start, stop) for start, stop in itertools.pairwise(edges) if stop > start]
