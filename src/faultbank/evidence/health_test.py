"""The test for `unknown`, which needs nothing but health: a lagged Hotelling test.

A row x holds each output's free-run residual and the inputs that stay near one level, as a
controller's do. Let v = [x(t), x(t - 1), x(t - 2)], and Σ its healthy covariance with the slow
wander that tomorrow may bring. T² = vᵀΣ⁻¹v says that something is amiss. What is left of it,

    T² - (dᵀΣ⁻¹v)² / dᵀΣ⁻¹d

for the shift d of any one sensor, says that no sensor's fault is the cause. Both are averaged over
some rows. Beside them, a Shewhart chart alarms at once where several outputs are far off.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from faultbank.core.kernels import kernel, row_maximum
from faultbank.core.numerics import Array, group_rows
from faultbank.core.smoothing import fade

LAGS = 3
_OF_NOISE = float(np.log(2))  # the usual misfit where Gaussian noise is all that there is
_LARGEST = 1e6  # deviations; squares must stay finite


class Tested(NamedTuple):
    excess: Array  # (time, shifts + 1) over the usual, in limits: beside each shift, then whole
    levels: Array  # (time, tested inputs) recent means, in healthy deviations, and
    powers: Array  # mean squares
    far: Array  # (time,) the second largest residual, in its Shewhart limits


@dataclass
class HealthState:
    last: Array  # (LAGS, ·) the latest rows, as `HealthTest.rows` gives them
    moments: Array  # (2, tested inputs) fading means


@dataclass(frozen=True)
class HealthTest:
    inputs: Array  # the signals that are tested beside the residuals, and
    centre: Array  # their healthy mean and
    scale: Array  # deviation
    channels: Array
    shifted: Array  # for each sensor fault that was taught, its column of x, and
    gained: Array  # the signal that its effect is in proportion to, or -1
    covariance: Array
    far: Array  # (channels,) the Shewhart limits
    usual: float = 0.0  # the healthy mean of log(1 + T² for each degree of freedom)
    limit: float = 1.0  # of its excess
    memory: float = 10.0  # rows
    loudest: float = 3.0  # limits for one row: a lone jump is no alarm, and an alarm soon ends
    slack: float = 0.2  # no shift is exact: it may leave this share of what it explains

    def start(self) -> HealthState:
        width = len(self.covariance) // LAGS + len(self.shifted)
        return HealthState(np.full((LAGS, width), np.nan), np.zeros((2, len(self.inputs))))

    def advance(self, state: HealthState, rows: Array, adjacent: Array) -> Tested:
        """`adjacent` marks the `rows` that came one step after the row before."""
        excess = (self.misfits(rows, adjacent, state.last) - self.usual) / self.limit
        inputs = rows[:, : len(self.inputs)]
        moments = fade(np.stack([inputs, inputs**2], axis=1), self.memory, state.moments)
        residuals = rows[:, len(self.inputs) :][:, : len(self.far)]
        far = _second_largest(np.abs(residuals) / self.far)
        return Tested(np.minimum(excess, self.loudest), moments[:, 0], moments[:, 1], far)

    def scores(self, tested: Tested, named: Array, means: Array) -> Array:
        """(time, 2), where 1 is the limit: whether anything is amiss, and whether no sensor's
        fault explains it. `means` (shifts + 1,) is advanced.

        A fault that is `named` already does not count for the first, which would outlast it.
        """
        excess = tested.excess
        whole = np.where(named, -row_maximum(-excess), excess[:, -1])
        faded = fade(np.column_stack([excess[:, :-1], whole]), self.memory, means)
        amiss, unexplained = np.maximum(faded[:, -1], tested.far), -row_maximum(-faded)
        return np.column_stack([amiss, unexplained]).clip(min=0)

    def rows(self, values: Array, residuals: Array) -> Array:
        """From (time, signals) and a bank's (time, channels + 1): x, then each shift's effect."""
        inputs = (values[:, self.inputs] - self.centre) / self.scale
        effects = np.where(self.gained >= 0, np.nan_to_num(values[:, self.gained]), 1.0)
        x = np.clip(np.hstack([inputs, residuals[:, self.channels]]), -_LARGEST, _LARGEST)
        return np.hstack([x, effects]) / residuals[:, -1:]

    def misfits(self, rows: Array, adjacent: Array, last: Array) -> Array:
        """(time, shifts + 1): log(1 + T² for each degree of freedom), last with no shift at all.

        The logarithm keeps a real plant's rare wild rows from deciding the limit.
        """
        lagged, width = with_lags(rows, adjacent, last), len(self.covariance) // LAGS
        v = lagged[:, :, :width].reshape(len(rows), -1)
        effects = np.nan_to_num(lagged[:, :, width:])
        missing, misfits = np.isnan(v), np.empty((len(v), len(self.shifted) + 1))
        patterns, which = group_rows(missing) if missing.any() else (missing[:1], None)
        for index, absent in enumerate(patterns):
            own = slice(None) if which is None else np.flatnonzero(which == index)
            known, precision = np.where(absent, 0.0, v[own]), self._precision_of(~absent)
            left = _left(
                known, known @ precision, effects[own], precision, self.shifted, 1 + self.slack**2
            )
            misfits[own] = np.nan if absent[:width].all() else np.log1p(left / (~absent).sum())
        return misfits

    def allowing(self, white: Array, lasting: Array) -> "HealthTest":
        """With more error in the bank's channels, of these covariances; and without the inputs."""
        own, unknown = np.ix_(self.channels, self.channels), [_LARGEST] * len(self.inputs)
        white, lasting = (np.pad(part[own], (len(unknown), 0)) for part in (white, lasting))
        white[np.diag_indices(len(unknown))] = unknown
        covariance = self.covariance + lagged_covariance(white, lasting)
        return replace(self, covariance=covariance, usual=max(self.usual, _OF_NOISE))

    def _precision_of(self, present: Array) -> Array:
        """Σ⁻¹ of what is present, by Schur's complement, with zeros for the rest."""
        P, absent = self._precision, ~present
        if present.all():
            return P
        P = P - P[:, absent] @ np.linalg.solve(P[np.ix_(absent, absent)], P[absent])
        return P * np.outer(present, present)

    @cached_property
    def _precision(self) -> Array:
        return np.linalg.inv(self.covariance)


@kernel
def _left(
    v: Array, weighted: Array, effects: Array, precision: Array, shifted: Array, share: float
) -> Array:
    """(time, shifts + 1): T² less a `share` of what each shift explains, and then whole."""
    left, width = np.empty((len(v), len(shifted) + 1)), v.shape[1] // LAGS
    for t in range(len(v)):
        whole = 0.0
        for i in range(v.shape[1]):
            whole += v[t, i] * weighted[t, i]
        left[t, -1] = max(whole, 0.0)
        for s, column in enumerate(shifted):
            match, power = 0.0, 1e-300
            for k in range(LAGS):
                at = column + k * width
                match += effects[t, k, s] * weighted[t, at]
                for lag in range(LAGS):
                    power += (
                        effects[t, k, s] * precision[at, column + lag * width] * effects[t, lag, s]
                    )
            left[t, s] = max(whole - share * match * match / power, 0.0)
    return left


@kernel
def _second_largest(values: Array) -> Array:
    second = np.zeros(len(values))
    for t in range(len(values)):
        first = 0.0
        for value in values[t]:
            if value > second[t]:
                first, second[t] = max(first, value), min(first, value)
    return second


def with_lags(rows: Array, adjacent: Array, last: Array) -> Array:
    """(time, ·) -> (time, LAGS, ·), missing from before a gap. `last` is advanced."""
    kept = last.reshape(-1, LAGS, rows.shape[1])
    lagged, assets = np.empty((len(rows), *kept.shape[1:])), len(kept)
    lagged[:, 0] = rows
    for lag in range(1, LAGS):
        lagged[:assets, lag], lagged[assets:, lag] = kept[:, lag - 1], lagged[:-assets, lag - 1]
        lagged[~adjacent, lag] = np.nan
    kept[:] = lagged[-assets:]
    return lagged


def lagged_covariance(white: Array, lasting: Array) -> Array:
    """Of v, where x is white noise and an offset with these covariances."""
    return np.kron(np.eye(LAGS), white) + np.tile(lasting, (LAGS, LAGS))
