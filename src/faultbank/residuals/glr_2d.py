"""The GLR test on a window of 2-D innovations, with a threshold that is calculated, not tuned.

Over a window r = M f + e, with e ~ N(0, Σ). The innovations are not white, so Σ is the true one.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from faultbank.core.errors import InputError
from faultbank.core.lazy import scipy
from faultbank.core.numerics import Array
from faultbank.residuals.kalman_2d import Kalman2d, advance_front, noise_in_row
from faultbank.systems.fornasini_marchesini import square_root


class WindowTest(NamedTuple):
    """Entry (i, j) belongs to the window whose first cell is (i, j)."""

    statistic: Array  # twice the log likelihood ratio: χ² with `freedom` degrees when healthy
    size: Array  # (…, faults), or (…, window rows, window positions, faults) for a free shape


@dataclass(frozen=True)
class WindowGlr:
    """The arrays have one entry for each first position of the window."""

    window: tuple[int, int]
    constant: bool
    response: Array  # M
    covariance: Array  # Σ
    projection: Array  # statistic = |projection @ r|² = rᵀ Σ⁻¹ M (Mᵀ Σ⁻¹ M)⁺ Mᵀ Σ⁻¹ r
    estimator: Array  # (Mᵀ Σ⁻¹ M)⁺ Mᵀ Σ⁻¹
    freedom: Array  # rank of M

    @classmethod
    def design(
        cls,
        kalman: Kalman2d,
        window: tuple[int, int],
        constant: bool = True,
        row: int | None = None,
    ) -> "WindowGlr":
        """For windows that begin at `row`; by default for all that begin once the gains are steady.

        The fault acts within the window: with one size if `constant`, else with one for each cell.
        """
        rows, width = window
        positions, faults = kalman.gain.shape[1], kalman.system.Kf.shape[1]
        if rows < 1 or not 1 <= width <= positions:
            raise InputError(f"A window of {window} does not fit a grid of {positions} positions.")
        if row is None and not kalman.converged:
            raise InputError(
                "The filter's gains never settle, so the window's first row is needed."
            )
        noise, effect = _loadings(kalman, len(kalman.gain) if row is None else row, rows)
        designed = []
        for first in range(positions - width + 1):
            cells = slice(first, first + width)
            G = noise[:, cells].reshape(-1, noise.shape[-1])
            by_cell = effect[:, cells, :, :, cells].reshape(len(G), rows * width, faults)
            M = by_cell.sum(axis=1) if constant else by_cell.reshape(len(G), -1)
            whitener = np.linalg.inv(np.linalg.cholesky(G @ G.T))
            U, values, Vt = np.linalg.svd(whitener @ M, full_matrices=False)
            kept = values > 1e-9 * values.max(initial=0)
            projection = (U * kept).T @ whitener
            estimator = Vt.T / np.where(kept, values, 1) @ projection
            designed.append((M, G @ G.T, projection, estimator, kept.sum()))
        glr = cls(window, constant, *(np.array(series) for series in zip(*designed, strict=True)))
        if not glr.freedom.any():
            raise InputError(
                f"No fault shows within a window of {window}. Widen it, or give F1, F2 or Kf."
            )
        return glr

    def threshold(self, false_alarm_rate: float) -> Array:
        """For each first position; infinite where no fault can show."""
        limit = scipy.special.chdtri(np.maximum(self.freedom, 1), false_alarm_rate)
        return np.where(self.freedom > 0, limit, np.inf)

    def detection_rate(self, size: Array, false_alarm_rate: float) -> Array:
        """For a fault that fills the window: the non-central χ² beyond the threshold."""
        centrality = ((self.projection @ self.response @ np.ravel(size)) ** 2).sum(axis=1)
        limit = self.threshold(false_alarm_rate)
        return 1 - scipy.special.chndtr(limit, np.maximum(self.freedom, 1), centrality)

    def test(self, innovations: Array) -> WindowTest:
        windows = np.moveaxis(sliding_window_view(innovations, self.window, axis=(0, 1)), 2, -1)
        statistic = np.empty(windows.shape[:2])
        size = np.empty((*statistic.shape, self.estimator.shape[1]))
        for j in range(windows.shape[1]):
            r = windows[:, j].reshape(len(windows), -1)
            statistic[:, j] = ((r @ self.projection[j].T) ** 2).sum(axis=1)
            size[:, j] = r @ self.estimator[j].T
        return WindowTest(
            statistic, size if self.constant else size.reshape(*size.shape[:2], *self.window, -1)
        )


def _loadings(kalman: Kalman2d, first: int, rows: int) -> tuple[Array, Array]:
    """The innovations of some rows as linear functions of independent unit noises, and of faults.

    Both begin with the axes (rows, positions, outputs); then noises, or (rows, positions, faults).
    """
    system, P0 = kalman.system, kalman.boundary_covariance
    _, positions, n, m = kalman.gain.shape
    front = np.zeros(((positions + 1) * n,) * 2)
    for row in range(min(first, len(kalman.gain))):
        advance_front(system, P0, front, row)
    faults, per_cell = system.Kf.shape[1], n + system.H1.shape[1] + m
    noises = positions * n + rows * positions * per_cell
    total = noises + rows * positions * faults
    down = np.zeros((positions, n, total))
    down[:, :, : positions * n] = square_root(front[:-n, :-n]).reshape(positions, n, -1)
    innovations, across = np.empty((rows, positions, m, total)), np.zeros((n, total))
    for i in range(rows):
        Q, R = (
            square_root(noise_in_row(k, getattr(system, k), first + i, positions)) for k in "QR"
        )
        for j in range(positions):
            cell = i * positions + j
            unit = np.eye(per_cell, total, positions * n + cell * per_cell)
            w, v = Q[j] @ unit[n:-m], R[j] @ unit[-m:]
            f = np.eye(faults, total, noises + cell * faults)
            error = across + down[j] if j and first + i else square_root(P0) @ unit[:n]
            innovations[i, j] = system.C @ error + v + system.Kf @ f
            error = error - kalman.gain[min(first + i, len(kalman.gain) - 1), j] @ innovations[i, j]
            across = system.A1 @ error + system.H1 @ w + system.F1 @ f
            down[j] = system.A2 @ error + system.H2 @ w + system.F2 @ f
    effect = innovations[..., noises:].reshape(rows, positions, m, rows, positions, faults)
    return innovations[..., :noises], effect
