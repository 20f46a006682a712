"""The window GLR as a 2-D study's estimator. Its threshold is calculated, not trained."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from faultbank.core.lazy import scipy
from faultbank.core.numerics import Array
from faultbank.faults.catalogue import Fault
from faultbank.residuals.glr_2d import WindowGlr
from faultbank.residuals.grid_banks import KalmanGridBank


class WindowOpinion(NamedTuple):
    score: Array  # (cells,) the statistic over its threshold; 0 while an innovation is missing
    match: Array  # (cells, faults) standard normal in health
    deviation: Array  # of each fault's size, which is the match times this


@dataclass(frozen=True)
class WindowDetector:
    """Each cell is tested on the latest window that is centred on it. Arrays go by position."""

    window: tuple[int, ...]
    projection: Array  # (positions, ·, readings in a window) from the bank's scaled innovations
    responses: Array  # (positions, ·, faults) what a fault of size 1 adds to the projection
    limits: Array

    @classmethod
    def design(
        cls,
        bank: KalmanGridBank,
        faults: Sequence[Fault],
        columns: Mapping[str, int],
        window: tuple[int, int],
        rate: float,
    ) -> "WindowDetector":
        """It tests for the plant's faults, by their `columns` of F, and for biases of outputs."""
        system = bank.kalman.system
        (states, inputs), outputs = system.B0.shape, len(system.C)
        known = np.vstack([system.F1, system.F2, system.Kf])
        entries = np.zeros((len(known), len(faults)))
        for index, fault in enumerate(faults):
            if fault.kind == "plant" and fault.name in columns:
                entries[:, index] = known[:, columns[fault.name]]
            elif fault.kind == "bias" and (fault.signal or 0) >= inputs:
                entries[2 * states + (fault.signal or 0) - inputs, index] = 1.0
        F1, F2, Kf = np.split(entries, [states, 2 * states])
        kalman = replace(bank.kalman, system=replace(system, F1=F1, F2=F2, Kf=Kf))
        glr = WindowGlr.design(kalman, window, row=None if kalman.converged else len(kalman.gain))
        first = _first_positions(len(bank.nominal), window[1])
        unit = np.tile(bank.scaling.scale[-outputs:], window[0] * window[1])
        by_first = glr.projection * unit, glr.projection @ glr.response, glr.threshold(rate)
        return cls(window, *(array[first] for array in by_first))

    def at_rate(self, before: float, rate: float) -> "WindowDetector":
        """Its limits are quantiles of χ², and so tell their degrees of freedom."""
        freedom = np.round(scipy.special.chdtriv(1 - before, self.limits))
        limits = np.where(np.isinf(self.limits), np.inf, scipy.special.chdtri(freedom, rate))
        return replace(self, limits=limits)

    def start(self) -> Array:
        """The rows of innovations before the first."""
        outputs = self.projection.shape[2] // (self.window[0] * self.window[1])
        return np.full((self.window[0] - 1, len(self.limits), outputs), np.nan)

    def judge(self, recent: Array, residuals: Array) -> WindowOpinion:
        """`residuals` (time, positions, ·) begin with the innovations. `recent` is advanced."""
        rows = np.concatenate([recent, residuals[:, :, : recent.shape[2]]])
        recent[:] = rows[len(rows) - len(recent) :]
        windows = np.moveaxis(sliding_window_view(rows, self.window, axis=(0, 1)), 2, -1)
        own = windows[:, _first_positions(len(self.limits), self.window[1])]
        white = np.einsum("tpr,pkr->tpk", own.reshape(*own.shape[:2], -1), self.projection)
        white = np.nan_to_num(white)
        deviation = 1 / (np.linalg.norm(self.responses, axis=1) + 1e-150)
        match = np.einsum("tpk,pkf->tpf", white, self.responses) * deviation
        score, faults = (white**2).sum(axis=2) / self.limits, match.shape[2]
        by_cell = match.reshape(-1, faults), np.tile(deviation, (len(match), 1))
        return WindowOpinion(score.ravel(), *by_cell)


def _first_positions(positions: int, width: int) -> Array:
    return np.clip(np.arange(positions) - width // 2, 0, positions - width)
