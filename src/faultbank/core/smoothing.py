"""Causal averages with explicit state, over the first axis of an array.

A state may be a stack (see `stacks`), whose assets then take the rows in turns.
"""

import numpy as np

from faultbank.core.kernels import kernel
from faultbank.core.numerics import Array


def fade(values: Array, memory: float, mean: Array) -> Array:
    """m ← m + (x - m) / memory, which skips NaN.

    `mean` has a row's shape, and is advanced. Where it is NaN, it starts at the first value.
    """
    flat = _in_turns(np.ascontiguousarray(values, dtype=float), mean)
    return _fade(flat, 1 / memory, mean.reshape(-1)).reshape(values.shape)


def fading_mean(values: Array, memory: float) -> Array:
    """As if every row before the first had been zero."""
    return fade(values, memory, np.zeros(values.shape[1:]))


def fresh_means(shape: tuple[int, ...], memories: int) -> tuple[Array, ...]:
    """The shortest starts at the first row, which is then no change; the others start at zero."""
    return np.full(shape, np.nan), *np.zeros((memories - 1, *shape))


def preceding(values: Array, last: Array) -> Array:
    """The row before each. `last` stands before the first, and is advanced."""
    flat = _in_turns(values, last)
    before = np.concatenate([last.reshape(1, -1), flat[:-1]])
    last[:] = flat[-1].reshape(last.shape)
    return before.reshape(values.shape)


def hold(values: Array, longest: int, latest: Array, age: Array) -> Array:
    """Fill up to `longest` NaNs in succession with the value before them."""
    flat = _in_turns(np.ascontiguousarray(values), latest)
    return _hold(flat, longest, latest.reshape(-1), age.reshape(-1)).reshape(values.shape)


def _in_turns(values: Array, state: Array) -> Array:
    return values.reshape(values.size // state.size if state.size else len(values), state.size)


@kernel
def _fade(values: Array, rate: float, mean: Array) -> Array:
    means = np.empty_like(values)
    for t in range(len(values)):
        for j in range(len(mean)):
            if not np.isnan(values[t, j]):
                mean[j] = values[t, j] if np.isnan(mean[j]) else mean[j]
                mean[j] += rate * (values[t, j] - mean[j])
            means[t, j] = mean[j]
    return means


@kernel
def _hold(values: Array, longest: int, latest: Array, age: Array) -> Array:
    held = np.empty_like(values)
    for t in range(len(values)):
        for j in range(len(latest)):
            if np.isnan(values[t, j]):
                age[j] += 1
            else:
                latest[j], age[j] = values[t, j], 0
            held[t, j] = latest[j] if age[j] <= longest else np.nan
    return held
