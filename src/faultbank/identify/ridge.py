"""Ridge regressions whose regressors and penalty are chosen out of fold."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from faultbank.core.numerics import Array

_PENALTIES = (1e-1, 1e-2, 1e-3, 1e-5, 1e-8)  # per row, on scaled signals
CLEAR_WIN = 0.95  # a richer model must cut the out-of-fold squared error to this share
_GAIN = 0.99  # the same for a lower penalty
_ROWS_PER_REGRESSOR = 4  # with fewer, a richer model is not tried

# (gram matrix, penalty) -> weights (columns, targets), with design @ weights the residuals
Solver = Callable[[Array, float], Array]


@dataclass(frozen=True)
class CrossFit:
    weights: Array  # (folds + 2, columns, targets): without each fold, with all, with the spare too
    error: Array  # (targets,) out-of-fold mean square


def fold_grams(folds: Sequence[Sequence[Array]], gram: Callable[[Array], Array]) -> Array:
    """For `cross_fit`: the sum of the `gram` of each fold's records. The last may have none."""
    zero = 0 * gram(folds[0][0])
    return np.array([sum(map(gram, fold), zero) for fold in folds])


def cross_fit(grams: Array, candidates: Sequence[tuple[int, Solver]]) -> CrossFit:
    """For each target, the best of the candidates: (regressor count, solver), simplest first.

    `grams` is (folds + 1, columns, columns), and its last column is the constant 1. The last of
    them is spare: it has no say in the choice, and only the last weights are fitted on it.
    """
    grams, spare = grams[:-1], grams[-1]
    total = grams.sum(axis=0)
    rows, without_each = total[-1, -1], total - grams
    best: CrossFit | None = None
    for size, solve in candidates:
        if best is not None and size * _ROWS_PER_REGRESSOR > rows:
            continue
        tuned: CrossFit | None = None
        for penalty in _PENALTIES:
            weights = np.array([solve(rest, penalty) for rest in without_each])
            error = ((grams @ weights) * weights).sum(axis=(0, 1)) / rows
            # What cannot win is not worth fitting on all rows.
            if tuned is None or (error < _GAIN * tuned.error).any():
                final = [solve(total, penalty), solve(total + spare, penalty)]
                tuned = _better(tuned, CrossFit(np.vstack([weights, final]), error), _GAIN)
        assert tuned is not None
        best = _better(best, tuned, CLEAR_WIN)
    assert best is not None
    return best


def regress(columns: Array, targets: Array) -> Solver:
    """Every target on the same columns."""

    def solve(gram: Array, penalty: float) -> Array:
        used = np.r_[columns, len(gram) - 1]
        weights = np.zeros((len(gram), len(targets)))
        weights[used] = -np.linalg.solve(
            _penalised(gram, used, penalty), gram[np.ix_(used, targets)]
        )
        weights[targets, np.arange(len(targets))] = 1.0
        return weights

    return solve


def regress_on_others(shared: Array, own: Array) -> Solver:
    """Target i is column own[i, 0]. It sees `shared` and every row of `own` except its own.

    With P the inverse of the whole matrix and b a target's block, the residual weights are the
    first column of P[:, b] P[b, b]⁻¹, so one inverse serves all targets.
    """

    def solve(gram: Array, penalty: float) -> Array:
        used = np.r_[own.ravel(), shared, len(gram) - 1]
        P = np.linalg.inv(_penalised(gram, used, penalty))
        blocks = np.arange(own.size).reshape(own.shape)
        first = np.linalg.inv(P[blocks[:, :, None], blocks[:, None, :]])[:, :, 0]
        weights = np.zeros((len(gram), len(own)))
        weights[used] = np.einsum("cib,ib->ci", P[:, blocks], first)
        return weights

    return solve


def _penalised(gram: Array, used: Array, penalty: float) -> Array:
    block = gram[np.ix_(used, used)]
    diagonal = np.full(len(used), penalty * block[-1, -1])
    diagonal[-1] = 1e-9  # the constant is as good as unpenalised
    return block + np.diag(diagonal)


def _better(held: CrossFit | None, challenger: CrossFit, margin: float) -> CrossFit:
    if held is None:
        return challenger
    wins = challenger.error < margin * held.error
    return CrossFit(
        np.where(wins, challenger.weights, held.weights),
        np.where(wins, challenger.error, held.error),
    )
