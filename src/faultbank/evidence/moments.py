"""Learning the residuals' healthy covariances and each fault's signature.

Everything is learned from sums, so runs stream through and a fold is left out by subtraction.
"""

from dataclasses import dataclass, fields

import numpy as np

from faultbank.core.numerics import Array
from faultbank.core.smoothing import fade, fading_mean, fresh_means
from faultbank.evidence.clues import MEMORIES, SHORT
from faultbank.evidence.probes import Probes
from faultbank.evidence.view import View
from faultbank.evidence.whitening import OWN_SHARE, floored, whitener
from faultbank.faults.catalogue import Labels
from faultbank.identify.regressors import with_neighbours

_TERMS = 3  # of a fault's effect: as it stands, its change, and what a lag has yet to follow
_LAG = 8.0  # rows
# What channels share in a real plant's logs holds less well later, and least in the slow means.
_REAL_OWN_SHARE, _LOOSENESS = 0.1, 0.5
_POOLING = 0.02  # how far a position's signatures are drawn towards those of the whole grid
_LOOKS = 4  # at a fading mean within its memory
_RIDGE = 1e-6  # relative; two terms of a signature may be the same in all runs


@dataclass
class Moments:
    """The last two axes of each array are sums of products; a final 1 in a vector counts rows."""

    healthy: Array  # (MEMORIES + 2, positions) of [each mean, the change or the row itself, 1]
    ripple: Array  # (positions, channels) of [ripple, 1]
    effects: Array  # (positions,) of the faults' effects
    responses: Array  # (positions,) the effects times the residuals
    patterns: Array  # (2 + spread faults,) of [pattern, 1]
    distinct_rows: Array  # healthy rows, not counting copies

    @classmethod
    def empty(cls, view: View) -> "Moments":
        terms = _TERMS * _offsets(view) * len(view.faults)
        return cls(
            np.zeros((MEMORIES + 2, view.positions, view.width + 1, view.width + 1)),
            np.zeros((view.positions, view.channels, 2, 2)),
            np.zeros((view.positions, terms, terms)),
            np.zeros((view.positions, terms, view.width)),
            np.zeros((2 + len(view.spread_faults), view.pattern_width + 1, view.pattern_width + 1)),
            np.zeros(1),
        )

    def plus(self, other: "Moments", sign: int = 1) -> "Moments":
        names = [field.name for field in fields(self)]
        return Moments(*(getattr(self, name) + sign * getattr(other, name) for name in names))

    def add_run(
        self, view: View, values: Array, residuals: Array, labels: Labels, distinct: bool
    ) -> None:
        series = view.advance(view.start(), values, residuals)
        complete = np.asarray(~np.isnan(series.seen).any(axis=2, keepdims=True))
        if clean := int(labels.untouched.sum()):
            self.distinct_rows += distinct * clean
            self._add_health(view, series.seen[:clean], series.ripple[:clean], complete[:clean])
        terms, effects = _effects(view, labels, series.carrier)
        if len(terms):
            e = (effects * complete).transpose(1, 2, 0)
            self.effects[:, terms[:, None], terms] += e @ e.transpose(0, 2, 1)
            self.responses[:, terms] += e @ np.where(complete, series.seen, 0).transpose(1, 0, 2)
        if view.spread_faults:
            known = ~np.isnan(series.pattern).any(axis=2, keepdims=True)
            first = labels.fault[:, :, :1]
            additive = (first >= 0) & ~np.isin(first, view.spread_faults)
            classes = [labels.untouched[:, None, None], additive]
            for index, member in enumerate([*classes, *(first == f for f in view.spread_faults)]):
                if member.any():
                    self.patterns[index] += _products(series.pattern, member & known).sum(axis=0)

    def probes(self, view: View, real: bool, drift: Array) -> Probes:
        *means, change, single = (_covariance(sums) for sums in self.healthy)
        covariances = [
            _shrunk(covariance, single, self.distinct_rows[0] / (2 * memory)) + drift
            for covariance, memory in zip(means, view.memories, strict=True)
        ]
        shape = view.positions, _TERMS, _offsets(view), len(view.faults), view.width
        signatures = _signatures(self.effects, self.responses).reshape(shape)
        transients = signatures[:, 1:, _offsets(view) // 2].transpose(0, 2, 1, 3)
        return Probes(
            floored(
                np.stack([*covariances, change], axis=1), _REAL_OWN_SHARE if real else OWN_SHARE
            ),
            signatures[:, 0].copy(),
            np.ascontiguousarray(transients),
            _LOOSENESS * real,
        )

    def spreads(self, view: View) -> tuple[Array, Array]:
        """Each (positions, channels): a residual's healthy deviation, and its ripple's power."""
        variance = np.diagonal(floored(_covariance(self.healthy[-1]), 0), axis1=1, axis2=2)
        power = self.ripple[..., 0, 0] / np.maximum(self.ripple[..., 1, 1], 1)
        return np.sqrt(variance[:, view.own]), power + 1e-8

    def _add_health(self, view: View, seen: Array, ripple: Array, complete: Array) -> None:
        means = [
            fade(seen, *pair)
            for pair in zip(view.memories, fresh_means(seen.shape[1:], MEMORIES), strict=True)
        ]
        strides = [*(1 + int(memory) // _LOOKS for memory in view.memories), 1, 2]
        for k, values in enumerate([*means, seen - means[SHORT], seen]):
            rows = slice(None, None, -strides[k])  # neighbouring means say the same
            self.healthy[k] += _products(values[rows], complete[rows])
        changes = ripple.reshape(len(ripple), -1, 1)
        self.ripple += _products(changes, ~np.isnan(changes)).reshape(self.ripple.shape)


def _offsets(view: View) -> int:
    """The positions, the cell's own among them, whose faults can show in what a cell sees."""
    return 2 * view.reach + 3 if view.reach else 1


def _effects(view: View, labels: Labels, carrier: Array) -> tuple[Array, Array]:
    """The terms that are active in this run, and their values (time, positions, terms)."""
    present = [int(fault) for fault in np.unique(labels.fault) if fault >= 0]
    effects = np.zeros((*carrier.shape[:2], len(present)))
    for column, index in enumerate(present):
        size = (labels.size * (labels.fault == index)).sum(axis=2)
        effects[:, :, column] = view.faults[index].effect(size) * carrier[:, :, index]
    effects = with_neighbours(effects, _offsets(view) // 2)
    effects = effects.reshape(*carrier.shape[:2], _offsets(view) * len(present))
    change, lag = np.diff(effects, axis=0, prepend=0), effects - fading_mean(effects, _LAG)
    terms = np.arange(_TERMS * _offsets(view) * len(view.faults)).reshape(-1, len(view.faults))
    return terms[:, present].ravel(), np.dstack([effects, change, lag])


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
    """Few long means fit into a log, so their covariance leans on that of single rows."""
    width, white = covariance.shape[1], whitener(floored(single))
    share = np.einsum("pij,pik,pkj->p", white, covariance, white, optimize=True) / width
    lean = width / (width + 2 * samples)
    return (1 - lean) * covariance + lean * share[:, None, None] * single


def _signatures(effects: Array, responses: Array) -> Array:
    """Least squares at each position, drawn towards the solution for all positions together."""
    total = effects.sum(axis=0)
    power = np.diag(total) + 1e-12
    pooled = np.linalg.solve(total + np.diag(_RIDGE * power), responses.sum(axis=0))
    pull = _POOLING * power / len(effects)
    return np.linalg.solve(effects + np.diag(pull), responses + pull[:, None] * pooled)
