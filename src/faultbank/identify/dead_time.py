"""Dead times that are longer than a model's lags, as of a sensor at the end of a pipe."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from faultbank.core.numerics import Array
from faultbank.identify import ridge
from faultbank.identify.regressors import fresh_taps, tap

_SHORTEST, _LONGEST = 6, 300  # rows; the lags cover a shorter one
_SIGNIFICANT = 5.0  # standard errors of a correlation
_EARLIER = 0, 1, 2, 4, 8  # rows by which a response may begin before its steepest rise
_WORTH = 0.6  # a dead time must cut an output's held-out squared error to this share
_MOST_TRIED = 12  # candidates
_MOST_ROWS = 5000  # of each fold


@dataclass(frozen=True)
class DeadTimes:
    """Delayed copies of some inputs, which the models read beside the inputs themselves."""

    inputs: tuple[int, ...] = ()
    rows: tuple[int, ...] = ()

    def start(self) -> Array:
        return np.full((max(self.rows, default=0), len(self.inputs)), np.nan)

    def __call__(self, inputs: Array, past: Array) -> Array:
        """(time, inputs) with the copies after them, advancing `past`.

        An input is taken to have rested at its first value.
        """
        if not self.inputs:
            return inputs
        depth = max(self.rows)
        kept = past.reshape(-1, depth, len(self.inputs)).swapaxes(0, 1)  # (depth, assets, inputs)
        line = np.vstack([kept, inputs[:, self.inputs].reshape(-1, *kept.shape[1:])])
        row, first = np.arange(len(line))[:, None, None], np.isnan(line).argmin(axis=0)[None]
        line = np.where(row < first, np.take_along_axis(line, first, axis=0), line)
        kept[:] = line[-depth:]
        copies = np.take_along_axis(line, row[depth:] - np.array(self.rows), axis=0)
        return np.hstack([inputs, copies.reshape(len(inputs), -1)])

    def among(self, record: Array, inputs: int) -> Array:
        """A whole record (time, signals), with the copies between its inputs and outputs."""
        return np.hstack([self(record[:, :inputs], self.start()), record[:, inputs:]])


def find_dead_times(
    folds: Sequence[Sequence[Array]], inputs: int, time_constants: Array, length: int
) -> DeadTimes:
    """From scaled records (time, signals), which are about `length` rows long.

    A late peak in the correlation of an input's and an output's changes is a candidate. It is
    kept if a regression on the filtered inputs gains much by it, out of fold.
    """
    joined, found = [np.vstack(fold)[:_MOST_ROWS] for fold in folds], DeadTimes()
    candidates = _late_peaks(np.vstack(joined), inputs, min(length // 4, _LONGEST))
    if not candidates:
        return found
    error = _error(found, joined, inputs, time_constants)
    for signal, peak in candidates[:_MOST_TRIED]:
        tried = [
            DeadTimes((*found.inputs, signal), (*found.rows, peak - earlier))
            for earlier in _EARLIER
            if peak - earlier >= _SHORTEST
        ]
        errors = np.array([_error(own, joined, inputs, time_constants) for own in tried])
        best = int((errors / error).min(axis=1).argmin())
        if (errors[best] < _WORTH * error).any():
            found, error = tried[best], errors[best]
    return found


def _late_peaks(rows: Array, inputs: int, longest: int) -> list[tuple[int, int]]:
    """Pairs of an input and a lag, the strongest first."""
    changes = np.nan_to_num(np.diff(rows, axis=0))
    changes /= np.linalg.norm(changes, axis=0) + 1e-300
    u, y = changes[:, :inputs], changes[:, inputs:]
    strength = np.abs([u[: len(u) - lag].T @ y[lag:] for lag in range(longest + 1)])
    lag, peak = strength.argmax(axis=0), strength.max(axis=0)
    late = np.argwhere((lag >= _SHORTEST) & (peak * np.sqrt(len(u)) > _SIGNIFICANT))
    ranked = sorted(late.tolist(), key=lambda pair: -peak[*pair])
    return list(dict.fromkeys((signal, int(lag[signal, output])) for signal, output in ranked))


def _error(dead_times: DeadTimes, folds: list[Array], inputs: int, time_constants: Array) -> Array:
    """(outputs,) the regression's mean square, out of fold."""
    grams = []
    for rows in folds:
        u = np.ascontiguousarray(dead_times(rows[:, :inputs], dead_times.start()))
        taps = tap(u, time_constants, fresh_taps(u.shape[1], time_constants)).reshape(len(u), -1)
        design = np.hstack([taps, rows[:, inputs:], np.ones((len(u), 1))])
        design = design[~np.isnan(rows).any(axis=1)]
        grams.append(design.T @ design)
    columns, targets = np.split(np.arange(len(grams[0]) - 1), [taps.shape[1]])
    solver = ridge.regress(columns, targets)
    no_spare = 0 * grams[0]
    return ridge.cross_fit(np.array([*grams, no_spare]), [(0, solver)]).error + 1e-12
