"""Compiled recursions for banks of filters in observer canonical form.

The bank is the last, contiguous axis of every array, so the inner loops vectorise over it. A is
the shift matrix with first column `a`, and C picks the first state.
"""

import numpy as np
from numba.cpython.unsafe.tuple import tuple_setitem

from faultbank.core.kernels import kernel
from faultbank.core.numerics import Array

_CONVERGED = 1e-13  # change of P in one step, relative to the innovation variance


@kernel
def run_fixed(
    a: Array, B: Array, D: Array, K: Array, u: Array, y: Array, x: Array, e: Array
) -> None:
    """e = y - C x - D u,  x ← A x + B u + K e, over (runs, time, ·). NaN in y skips the update."""
    work = np.zeros((len(a) + 3, a.shape[1]))
    for run in range(len(y)):
        work[: len(a)] = x[run]
        _fixed_gain(a, B, D, K, u[run], y[run], work, e[run])
        x[run] = work[: len(a)]


@kernel
def run_unrolled(
    shape: tuple[tuple[float, ...], ...], system: Array, u: Array, y: Array, x: Array, e: Array
) -> None:
    """`run_fixed` in one pass, compiled anew for each shape of bank.

    The lengths of the tuples in `shape` are the order, the inputs and the outputs. `system`
    holds a, K, B, D and the level, flattened. With the state in the same block all offsets are
    constants, so the compiler sees that nothing overlaps and vectorises the whole step.
    """
    n, m, w = len(shape[0]), len(shape[1]), len(shape[2])
    a, K, B = (n + 1) * w, (2 * n + 1) * w, (3 * n + 1) * w
    D, level = B + m * n * w, B + m * (n + 1) * w
    block, inputs = np.zeros(level + w), shape[1]
    block[a:] = system
    for run in range(len(y)):
        block[: n * w] = x[run].ravel()
        for t in range(y.shape[1]):
            outputs, errors = y[run, t], e[run, t]
            for q in range(m):  # a tuple stays in registers
                inputs = tuple_setitem(inputs, q, u[run, t, q])  # type: ignore[call-arg]
            for j in range(w):
                first = block[j]
                error = outputs[j] - block[level + j] - first
                for q in range(m):
                    error -= block[D + q * w + j] * inputs[q]
                errors[j] = error
                error = 0.0 if np.isnan(error) else error
                for i in range(n):
                    at = i * w + j
                    total = block[a + at] * first + block[at + w] + block[K + at] * error
                    for q in range(m):
                        total += block[B + q * n * w + at] * inputs[q]
                    block[at] = total
        x[run] = block[: n * w].reshape(n, w)


@kernel
def _fixed_gain(
    a: Array, B: Array, D: Array, K: Array, u: Array, y: Array, x: Array, e: Array
) -> None:
    """After the state, `x` has the row of zeros that A shifts in, and two rows of scratch."""
    order, width = a.shape
    first, known = x[order + 1], x[order + 2]
    states, gains = x.reshape(-1), B.reshape(len(B), order * width)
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
        for q in range(u.shape[1]):  # over all states at once, as a bank may be narrow
            value = u[t, q]
            for at in range(order * width):
                states[at] += gains[q, at] * value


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
    work = np.zeros((order + 3, width))
    for run in range(len(y)):
        t, rows, work[:order] = 0, y.shape[1], x[run]
        while t < rows:
            stop = _next_gap(y[run], t) if settled[run] else t
            advance_covariance = stop == t
            stop = max(stop, t + 1)
            _gain(a, noise, P[run], y[run, t], K, F[run, t])
            for later in range(t + 1, stop):
                for j in range(width):
                    F[run, later, j] = F[run, t, j]
            _fixed_gain(a, B, D, K, u[run, t:stop], y[run, t:stop], work, e[run, t:stop])
            if advance_covariance:
                _joseph_update(a, noise, K, P[run], closed, previous)
                complete = _next_gap(y[run, t : t + 1], 0) == 1
                settled[run] = complete and _has_settled(P[run], previous, F[run, t])
            t = stop
        x[run] = work[:order]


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
        below, has_below = min(i + 1, order - 1), 1.0 if i + 1 < order else 0.0
        for j in range(width):
            gain = (a[i, j] * P[0, 0, j] + has_below * P[below, 0, j] + noise[i, order, j]) / F[j]
            K[i, j] = 0.0 if np.isnan(y[j]) else gain


@kernel
def _joseph_update(a: Array, noise: Array, K: Array, P: Array, c: Array, old: Array) -> None:
    """P ← (A - K C) P (A - K C)ᵀ + [I, -K] N [I, -K]ᵀ, a sum of two covariances.

    `c` is scratch space, and `old` gets the previous P.
    """
    n, width = a.shape
    for i in range(n):
        for j in range(width):
            c[i, j] = a[i, j] - K[i, j]
        for k in range(n):
            for j in range(width):
                old[i, k, j] = P[i, k, j]
    for i in range(n):
        for k in range(i + 1):
            for j in range(width):
                carried = c[i, j] * (c[k, j] * old[0, 0, j] + old[0, k + 1, j])
                carried += c[k, j] * old[i + 1, 0, j] + old[i + 1, k + 1, j]
                fresh = noise[i, k, j] - K[i, j] * noise[k, n, j]
                fresh += K[k, j] * (K[i, j] * noise[n, n, j] - noise[i, n, j])
                P[i, k, j] = carried + fresh
            for j in range(width if k < i else 0):
                P[k, i, j] = P[i, k, j]


@kernel
def _has_settled(P: Array, old: Array, F: Array) -> bool:
    for i, k, j in np.ndindex(P.shape):
        if not abs(P[i, k, j] - old[i, k, j]) < _CONVERGED * F[j]:
            return False
    return True
