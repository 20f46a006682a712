"""Compiled recursions for banks of filters in observer canonical form.

The bank is the last, contiguous axis of every array, so the inner loops vectorise over it. A is
the shift matrix with first column `a`, and C picks the first state.
"""

import numpy as np

from faultbank.numerics import Array, kernel

_CONVERGED = 1e-13  # change of P in one step, relative to the innovation variance


@kernel
def run_fixed(
    a: Array, B: Array, D: Array, K: Array, u: Array, y: Array, x: Array, e: Array
) -> None:
    """e = y - C x - D u,  x ← A x + B u + K e, over (runs, time, ·). NaN in y skips the update."""
    for run in range(len(y)):
        _fixed_gain(a, B, D, K, u[run], y[run], x[run], e[run])


@kernel
def _fixed_gain(
    a: Array, B: Array, D: Array, K: Array, u: Array, y: Array, state: Array, e: Array
) -> None:
    order, width = a.shape
    x = np.zeros((order + 1, width))  # the spare row is the zero that A shifts in
    x[:order] = state
    first, known = np.empty(width), np.empty(width)
    for t in range(len(y)):
        for j in range(width):
            first[j] = x[0, j]
            known[j] = y[t, j] - x[0, j]
        for q in range(u.shape[1]):
            value = u[t, q]
            for j in range(width):
                known[j] -= D[q, j] * value
        for j in range(width):
            e[t, j] = known[j]
            known[j] = 0.0 if np.isnan(known[j]) else known[j]
        for i in range(order):
            for j in range(width):
                x[i, j] = a[i, j] * first[j] + x[i + 1, j] + K[i, j] * known[j]
            for q in range(u.shape[1]):
                value = u[t, q]
                for j in range(width):
                    x[i, j] += B[q, i, j] * value
    state[:] = x[:order]


@kernel
def run_riccati(
    a: Array,
    B: Array,
    D: Array,
    noise: Array,
    u: Array,
    y: Array,
    x: Array,
    P: Array,
    settled: Array,
    e: Array,
    F: Array,
) -> None:
    """The time-varying filter. It stops updating P once that has settled, until y has a NaN."""
    order, width = a.shape
    K, closed, previous = (
        np.empty_like(a),
        np.empty_like(a),
        np.zeros((order + 1, order + 1, width)),
    )
    for run in range(len(y)):
        t, rows = 0, y.shape[1]
        while t < rows:
            stop = _next_gap(y[run], t) if settled[run] else t
            advance_covariance = stop == t
            stop = max(stop, t + 1)
            _gain(a, noise, P[run], y[run, t], K, F[run, t])
            for later in range(t + 1, stop):
                for j in range(width):
                    F[run, later, j] = F[run, t, j]
            _fixed_gain(a, B, D, K, u[run, t:stop], y[run, t:stop], x[run], e[run, t:stop])
            if advance_covariance:
                change = _joseph_update(a, noise, K, F[run, t], P[run], closed, previous)
                settled[run] = change < _CONVERGED and not np.isnan(y[run, t].sum())
            t = stop


@kernel
def _next_gap(y: Array, start: int) -> int:
    for t in range(start, len(y)):
        gaps = 0
        for j in range(y.shape[1]):
            gaps += np.isnan(y[t, j])
        if gaps:
            return t
    return len(y)


@kernel
def _gain(a: Array, noise: Array, P: Array, y: Array, K: Array, F: Array) -> None:
    """F = C P Cᵀ + R,  K = (A P Cᵀ + S) / F, and K = 0 where y is missing."""
    order, width = a.shape
    for j in range(width):
        F[j] = P[0, 0, j] + noise[order, order, j]
    for i in range(order):
        for j in range(width):
            below = P[i + 1, 0, j] if i + 1 < order else 0.0
            gain = (a[i, j] * P[0, 0, j] + below + noise[i, order, j]) / F[j]
            K[i, j] = 0.0 if np.isnan(y[j]) else gain


@kernel
def _joseph_update(
    a: Array, noise: Array, K: Array, F: Array, P: Array, c: Array, old: Array
) -> float:
    """P ← (A - K C) P (A - K C)ᵀ + [I, -K] N [I, -K]ᵀ, a sum of two covariances.

    Returns the largest change of P relative to F. `c` and `old` are scratch space.
    """
    n, width = a.shape
    for i in range(n):
        for j in range(width):
            c[i, j] = a[i, j] - K[i, j]
        for k in range(n):
            for j in range(width):
                old[i, k, j] = P[i, k, j]
    change = 0.0
    for i in range(n):
        for k in range(i + 1):
            for j in range(width):
                carried = c[i, j] * (c[k, j] * old[0, 0, j] + old[0, k + 1, j])
                carried += c[k, j] * old[i + 1, 0, j] + old[i + 1, k + 1, j]
                fresh = noise[i, k, j] - K[i, j] * noise[k, n, j]
                fresh += K[k, j] * (K[i, j] * noise[n, n, j] - noise[i, n, j])
                P[i, k, j] = P[k, i, j] = carried + fresh
                change = max(change, abs(P[i, k, j] - old[i, k, j]) / F[j])
    return change
