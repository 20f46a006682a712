"""Detection against false alarms, as an estimator's limit moves: its operating characteristic."""

from dataclasses import dataclass, field

import numpy as np

from faultbank.core.numerics import Array
from faultbank.evaluation.intervals import DRAWS, TAIL

FAULT_FREE, FAULTY, RIGHT = range(3)
_LIMITS = 2 ** np.linspace(12, -10, 22 * 16 + 1)  # in units of the score, 4% apart
_GROUPS = 61  # of runs, for resampling; a prime, since the splits and the faults take turns
_FEWEST_GROUPS = 10  # with fewer, a bootstrap is too sure


@dataclass
class OperatingCurve:
    counts: dict[int, Array] = field(default_factory=dict)  # by group (3, limits + 1) of cells

    def add(self, run: int, score: Array, faulty: Array, right: Array) -> None:
        """`right` marks the cells whose likeliest fault is the true one, alarm or not."""
        bins = np.searchsorted(-_LIMITS, -np.nan_to_num(score))
        kinds = ~faulty, faulty, right
        counts = np.array([np.bincount(bins[own], minlength=len(_LIMITS) + 1) for own in kinds])
        self.merge(OperatingCurve({run // 2 % _GROUPS: counts}))  # a mirrored pair is one sample

    def merge(self, other: "OperatingCurve") -> None:
        for group, counts in other.counts.items():
            self.counts[group] = self.counts.get(group, 0) + counts

    def at(self, rates: Array | float, kind: int = FAULTY) -> Array:
        """The share of faulty cells that alarm, or are `RIGHT`, where `rates` of the others do."""
        return _at(np.sum([*self.counts.values()], axis=0), rates, kind)

    def lead_over(self, other: "OperatingCurve", rate: float) -> tuple[float, float]:
        """An interval for how much more often it is right at an equal rate, on the same runs."""
        groups = sorted(self.counts)
        ours, theirs = (np.array([own.counts[k] for k in groups], float) for own in (self, other))
        if np.count_nonzero(ours[:, FAULTY].any(axis=1)) < _FEWEST_GROUPS:
            return np.nan, np.nan
        weights = np.random.default_rng(0).standard_exponential((DRAWS // 5, len(groups)))
        draws = zip(np.tensordot(weights, ours, 1), np.tensordot(weights, theirs, 1), strict=True)
        leads = [_at(one, rate, RIGHT) - _at(two, rate, RIGHT) for one, two in draws]
        low, high = np.quantile(leads, [TAIL, 1 - TAIL])
        return float(low), float(high)


def _at(counts: Array, rates: Array | float, kind: int) -> Array:
    """Linear between two limits, as if the cells that lie there were drawn by lot."""
    passed = np.pad(counts.cumsum(axis=1), ((0, 0), (1, 0)))
    if not passed[[FAULT_FREE, FAULTY], -1].all():
        return np.full(np.shape(rates), np.nan)
    shares = passed[FAULT_FREE] / passed[FAULT_FREE, -1]
    return np.asarray(np.interp(rates, shares, passed[kind] / passed[FAULTY, -1]))
