"""Tests of whether innovations are zero-mean white noise of unit variance.

Each takes normalised innovations with time on the last axis, and gives a p-value per series.
"""

from typing import NamedTuple

import numpy as np

from faultbank.core.kernels import kernel
from faultbank.core.lazy import scipy
from faultbank.core.numerics import Array

TESTS = ("mean", "variance", "cusum", "whiteness")
_LAGS = 5


class RunningTests(NamedTuple):
    memory: float = 50.0  # rows
    allowance: float = 0.5  # Page's CUSUM, tuned to a shift of one standard deviation


class Outcome(NamedTuple):
    statistic: Array
    p_value: Array


def mean_test(e: Array) -> Outcome:
    """Σe / √N is standard normal."""
    z = e.sum(axis=-1) / np.sqrt(e.shape[-1])
    return Outcome(z, 2 * scipy.special.ndtr(-np.abs(z)))


def variance_test(e: Array) -> Outcome:
    """Σe² is χ² with N degrees of freedom; too little variance counts as well as too much."""
    total = (e**2).sum(axis=-1)
    below = scipy.special.chdtr(e.shape[-1], total)
    return Outcome(total, 2 * np.minimum(below, 1 - below))


def cusum_test(e: Array) -> Outcome:
    """max |Σe| / √N is distributed as the largest excursion of Brownian motion on [0, 1].

    Siegmund's 0.583 corrects for the peaks that fall between samples.
    """
    rows = e.shape[-1]
    peak = np.abs(np.cumsum(e, axis=-1)).max(axis=-1) / np.sqrt(rows)
    level = np.asarray(peak + 0.583 / np.sqrt(rows))[..., None]
    k = np.arange(200)
    tail = 4 * ((-1.0) ** k * scipy.special.ndtr(-(2 * k + 1) * level)).sum(axis=-1)
    return Outcome(peak, np.clip(tail, 0, 1))


def whiteness_test(e: Array, lags: int = 10) -> Outcome:
    """Ljung-Box: N (N + 2) Σ r(k)² / (N - k) is χ² with `lags` degrees of freedom."""
    rows = e.shape[-1]
    centred = e - e.mean(axis=-1, keepdims=True)
    power = (centred**2).sum(axis=-1)
    total = sum(
        ((centred[..., lag:] * centred[..., :-lag]).sum(axis=-1) / power) ** 2 / (rows - lag)
        for lag in range(1, lags + 1)
    )
    statistic = np.asarray(rows * (rows + 2) * total)
    return Outcome(statistic, scipy.special.chdtrc(lags, statistic))


def fresh_running_tests(series: int) -> Array:
    return np.zeros((series, 4 + 2 * _LAGS))


def running_tests(e: Array, state: Array, settings: RunningTests | None = None) -> dict[str, Array]:
    """The four statistics of (time, series) with a fading memory, as residuals for a bank."""
    found = _running_tests(np.ascontiguousarray(e), state, *(settings or RunningTests()))
    return dict(zip(TESTS, found, strict=True))


@kernel
def _running_tests(e: Array, state: Array, memory: float, allowance: float) -> Array:
    found = np.empty((4, *e.shape))
    rate = 1 / memory
    for j in range(e.shape[1]):
        mean, excess, up, down = state[j, 0], state[j, 1], state[j, 2], state[j, 3]
        past, correlation = state[j, 4 : 4 + _LAGS], state[j, 4 + _LAGS :]
        for t in range(len(e)):
            if not np.isnan(e[t, j]):
                value = e[t, j]
                mean += rate * (value - mean)
                excess += rate * (value**2 - 1 - excess)
                # The sums leak, so that they come back after a fault has cleared.
                up = max(0.0, up * (1 - rate) + value - allowance)
                down = max(0.0, down * (1 - rate) - value - allowance)
                for lag in range(_LAGS - 1, -1, -1):
                    correlation[lag] += rate * (value * past[lag] - correlation[lag])
                    past[lag] = past[lag - 1] if lag else value
            chi_square = 0.0
            for lag in range(_LAGS):
                chi_square += correlation[lag] ** 2 * (2 - rate) / rate
            found[0, t, j], found[1, t, j], found[2, t, j] = mean, excess, up - down
            found[3, t, j] = np.sqrt(chi_square / _LAGS) - 1
        state[j, 0], state[j, 1], state[j, 2], state[j, 3] = mean, excess, up, down
    return found
