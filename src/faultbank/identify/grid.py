"""Models of a 2-D plant from its healthy logs: a small regression for each position.

Each regression starts from an anchor that needs no data: the cell's last value, or the straight
line through its two nearest neighbours. It corrects that with differences between readings, and
uses their common level only where inputs account for that level and it wins out of fold. A model
then still holds when the whole grid is warmer or thicker than any log that it saw.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from faultbank.core.numerics import Array
from faultbank.identify import ridge
from faultbank.identify.regressors import LAGS, fresh_taps, tap, with_neighbours

REACH = 2  # positions to each side that a cell's regression reads
_KINDS = "innovation", "cross", "free_run"
_WANDERING = 0.25  # share of a free-run error's variance between folds, above which it is useless


@dataclass(frozen=True)
class GridModel:
    inputs: int
    kinds: tuple[str, ...]
    time_constants: Array
    weights: Array  # (positions, neighbours x taps x signals + 1, kinds x outputs)

    def residuals(self, values: Array, taps: Array) -> Array:
        """(time, positions, signals) -> (time, positions, kinds, outputs), advancing `taps`."""
        design = _design(values, self.time_constants, taps)
        found = (design @ self.weights).transpose(1, 0, 2)
        return found.reshape(*values.shape[:2], len(self.kinds), -1)


def fit_grid(
    folds: Sequence[Sequence[Array]],
    inputs: int,
    positions: Array,
    time_constants: Array,
    skipped: int,
) -> list[GridModel]:
    """From standardised records (time, positions, signals): in the order of `ridge.cross_fit`.

    The first `skipped` rows of each record only start the filters.
    """
    signals = folds[0][0].shape[2]
    grams = ridge.fold_grams(folds, lambda record: _gram(record, time_constants, skipped))
    taps = LAGS + len(time_constants)
    unit = np.eye(grams.shape[-1])[:-1].reshape(2 * REACH + 1, taps, signals, -1)
    weights = np.array(
        [
            [
                _fit_one(grams[:, cell], *_terms(kind, unit, inputs, signal, cell, positions))
                for kind in _KINDS
                for signal in range(inputs, signals)
            ]
            for cell in range(len(positions))
        ]
    ).transpose(2, 0, 3, 1)
    outputs = signals - inputs
    kinds = _KINDS[:-1] if _wanders(grams[:-1], weights[:-2, ..., -outputs:]) else _KINDS
    kept = np.ascontiguousarray(weights[..., : len(kinds) * outputs])
    return [GridModel(inputs, kinds, time_constants, fold) for fold in kept]


def _design(values: Array, time_constants: Array, latest: Array) -> Array:
    """(positions, time, columns)"""
    rows, positions, signals = values.shape
    taps = tap(np.ascontiguousarray(values).reshape(rows, -1), time_constants, latest)
    by_cell = taps.reshape(rows, -1, positions, signals).transpose(0, 2, 1, 3)
    design = np.ones((positions, rows, (2 * REACH + 1) * by_cell[0, 0].size + 1))
    design[..., :-1] = (
        with_neighbours(by_cell, REACH).reshape(rows, positions, -1).transpose(1, 0, 2)
    )
    return design


def _gram(record: Array, time_constants: Array, skipped: int) -> Array:
    design = _design(record, time_constants, fresh_taps(record[0].size, time_constants))
    near_gap = np.asarray(with_neighbours(np.isnan(record), REACH).any(axis=(2, 3)))
    for _ in range(LAGS - 1):
        near_gap[1:] |= near_gap[:-1].copy()
    near_gap[:skipped] = True
    design[near_gap.T] = 0
    return design.transpose(0, 2, 1) @ design


def _terms(
    kind: str, unit: Array, inputs: int, signal: int, cell: int, positions: Array
) -> tuple[Array, list[list[Array]]]:
    """The target and nested groups of regressors, each as a combination of design columns."""
    near = [k for k in range(2 * REACH + 1) if 0 <= cell + k - REACH < len(positions)]
    others, own = [k for k in near if k != REACH], unit[REACH, 0, signal]
    outputs, drives = range(inputs, unit.shape[2]), range(inputs)
    quick = [unit[k, lag, q] for k in near for lag in range(LAGS) for q in drives]
    slow = [unit[k, lag, q] for k in near for lag in range(LAGS, unit.shape[1]) for q in drives]
    if kind == "free_run":
        return own, [[], quick, slow]
    rest = [s for s in outputs if s != signal]
    if kind == "innovation":
        anchor = unit[REACH, 1, signal]
        changes = [unit[k, 1, signal] - unit[k, 2, signal] for k in near]
        levels = [unit[k, 1, s] for k in near for s in outputs] if inputs else []
        return own - anchor, [[], changes, [*levels, *quick]]
    a, b = sorted(others, key=lambda k: abs(k - REACH))[:2]
    at = positions[[cell + a - REACH, cell + b - REACH]]
    share = (positions[cell] - at[0]) / (at[1] - at[0])
    anchor = (1 - share) * unit[a, 0, signal] + share * unit[b, 0, signal]
    level = [anchor] if inputs else []
    differences = [unit[k, 0, signal] - anchor for k in others if k != a]
    foreign = [unit[k, 0, s] for k in near for s in rest]
    return own - anchor, [[], differences, [*level, *quick, *foreign], slow]


def _fit_one(grams: Array, target: Array, groups: list[list[Array]]) -> Array:
    """(folds + 2, design columns)"""
    constant = np.eye(len(target))[-1]
    basis = np.array([target, *(term for group in groups for term in group), constant])
    counts = dict.fromkeys(np.cumsum([len(group) for group in groups]))
    candidates = [(int(n), ridge.regress(1 + np.arange(n), np.array([0]))) for n in counts]
    return ridge.cross_fit(basis @ grams @ basis.T, candidates).weights[:, :, 0] @ basis


def _wanders(grams: Array, weights: Array) -> bool:
    """Whether a residual drifts so slowly that the logs cannot show its healthy spread."""
    sums = grams @ weights
    between = (sums[:, :, -1] ** 2 / np.maximum(grams[:, :, -1, -1:], 1)).sum(axis=0)
    return bool(np.median(between / ((sums * weights).sum(axis=(0, 2)) + 1e-300)) > _WANDERING)
