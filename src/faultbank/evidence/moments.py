"""Learning the residuals' healthy covariances.

Everything is learned from sums, so runs stream through and a fold is left out by subtraction.
"""

from dataclasses import dataclass

import numpy as np

from faultbank.core.numerics import Array
from faultbank.core.smoothing import fade, fresh_means
from faultbank.evidence.features import MEMORIES, SHORT
from faultbank.evidence.gaussians import Gaussians, leaning, mean_and_covariance
from faultbank.evidence.projections import Projections
from faultbank.evidence.view import Series, View
from faultbank.evidence.whitening import OWN_SHARE, floored, whitener
from faultbank.faults.catalogue import Labels

# What channels share in a real plant's logs holds less well later, and least in the slow means.
_REAL_OWN_SHARE, _LOOSENESS = 0.1, 0.5
_PATTERN_OWN_SHARE = 1e-3  # small, because faults show in the directions that health hardly takes
_LOOKS = 4  # at a fading mean within its memory


@dataclass
class Moments:
    """The last two axes of each array are sums of products; a final 1 in a vector counts rows."""

    healthy: Array  # (MEMORIES + 2, positions) of [each mean, the change or the row itself, 1]
    differences: Array  # (positions, channels) of [differences, 1]
    patterns: Array  # (2 + spread faults,) of [pattern, 1]
    distinct_rows: Array  # healthy rows, not counting copies

    @classmethod
    def empty(cls, view: View) -> "Moments":
        return cls(
            np.zeros((MEMORIES + 2, view.positions, view.width + 1, view.width + 1)),
            np.zeros((view.positions, view.channels, 2, 2)),
            np.zeros((2 + len(view.spread_faults), view.pattern_width + 1, view.pattern_width + 1)),
            np.zeros(1),
        )

    def add_health(
        self, view: View, seen: Array, differences: Array, distinct: bool = True
    ) -> None:
        complete = np.asarray(~np.isnan(seen).any(axis=2, keepdims=True))
        means = [
            fade(seen, *pair)
            for pair in zip(view.memories, fresh_means(seen.shape[1:], MEMORIES), strict=True)
        ]
        strides = [*(1 + int(memory) // _LOOKS for memory in view.memories), 1, 2]
        for k, values in enumerate([*means, seen - means[SHORT], seen]):
            rows = slice(None, None, -strides[k])  # neighbouring means say the same
            self.healthy[k] += _products(values[rows], complete[rows])
        changes = differences.reshape(len(differences), -1, 1)
        self.differences += _products(changes, ~np.isnan(changes)).reshape(self.differences.shape)
        self.distinct_rows += distinct * len(seen)

    def add_offsets(self, covariance: Array) -> None:
        """As if each run so far had had a constant offset. Its changes do not show that."""
        for k in (*range(MEMORIES), -1):
            self.healthy[k, :, :-1, :-1] += self.healthy[k, :, -1:, -1:] * covariance

    def add_run(self, view: View, series: Series, labels: Labels, distinct: bool) -> None:
        if clean := int(labels.untouched.sum()):
            self.add_health(view, series.seen[:clean], series.differences[:clean], distinct)
        if view.spread_faults:
            known = ~np.isnan(series.pattern).any(axis=2, keepdims=True)
            first = labels.fault[:, :, :1]
            additive = (first >= 0) & ~np.isin(first, view.spread_faults)
            classes = [labels.untouched[:, None, None], additive]
            for index, member in enumerate([*classes, *(first == f for f in view.spread_faults)]):
                if member.any():
                    self.patterns[index] += _products(series.pattern, member & known).sum(axis=0)

    def projections(self, view: View, real: bool, drift: Array, signatures: Array) -> Projections:
        *means, change, single = (_covariance(sums) for sums in self.healthy)
        covariances = [
            _shrunk(covariance, single, self.distinct_rows[0] / (2 * memory)) + drift
            for covariance, memory in zip(means, view.memories, strict=True)
        ]
        own_share = _REAL_OWN_SHARE if real else OWN_SHARE
        transients = signatures[:, 1:, signatures.shape[2] // 2].transpose(0, 2, 1, 3)
        return Projections(
            floored(np.stack([*covariances, change], axis=1), own_share),
            signatures[:, 0].copy(),
            np.ascontiguousarray(transients),
            _LOOSENESS * real,
        )

    def likelihoods(self) -> Gaussians:
        mean, covariance = mean_and_covariance(self.patterns)
        covariance = leaning(covariance, self.patterns[:, -1, -1])
        return Gaussians.of(mean, floored(covariance, _PATTERN_OWN_SHARE))

    def deviations(self, view: View) -> tuple[Array, Array]:
        """Each (positions, channels): a residual's healthy deviation, and difference power."""
        variance = np.diagonal(floored(_covariance(self.healthy[-1]), 0), axis1=1, axis2=2)
        power = self.differences[..., 0, 0] / np.maximum(self.differences[..., 1, 1], 1)
        return np.sqrt(variance[:, view.own]), power + 1e-8


def _products(values: Array, used: Array) -> Array:
    """Σ [v, 1][v, 1]ᵀ over the used rows of (time, positions, n), for each position."""
    rows = used.any(axis=(1, 2))
    mask = np.broadcast_to(used[rows], (rows.sum(), values.shape[1], 1))
    extended = np.dstack([np.where(mask, values[rows], 0.0), mask]).transpose(1, 0, 2)
    extended = np.ascontiguousarray(extended)
    return extended.transpose(0, 2, 1) @ extended


def _covariance(sums: Array) -> Array:
    """About zero, not about the mean: an offset that some healthy stretch shows is healthy."""
    rows = sums[:, -1:, -1:]
    return np.where(rows > 0.5, sums[:, :-1, :-1] / np.maximum(rows, 1), np.eye(sums.shape[1] - 1))


def _shrunk(covariance: Array, single: Array, samples: float) -> Array:
    """Few long means fit into a log, so their covariance is shrunk towards that of rows."""
    width, white = covariance.shape[1], whitener(floored(single))
    share = np.einsum("pij,pik,pkj->p", white, covariance, white, optimize=True) / width
    lean = width / (width + 2 * samples)
    return (1 - lean) * covariance + lean * share[:, None, None] * single
