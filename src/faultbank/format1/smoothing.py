"""Causal averages with explicit state, over the first axis of an array."""

from dataclasses import dataclass

import numpy as np

from faultbank.core.kernels import kernel
from faultbank.core.numerics import Array


@dataclass
class MovingMean:
    """The mean of the last rows. Rows before the first count as zero."""

    ring: Array
    total: Array
    cursor: Array

    @classmethod
    def start(cls, length: int, width: int) -> "MovingMean":
        return cls(np.zeros((length, width)), np.zeros(width), np.zeros(1, dtype=np.int64))

    def advance(self, values: Array) -> Array:
        if len(self.ring) == 1:
            return values
        flat = np.ascontiguousarray(values, dtype=float).reshape(len(values), len(self.total))
        return _moving_mean(flat, self.ring, self.total, self.cursor).reshape(values.shape)


@dataclass
class FadingMean:
    """An exponential mean that skips NaN, and is a plain mean until its memory is full."""

    mean: Array
    count: Array

    @classmethod
    def start(cls, width: int) -> "FadingMean":
        return cls(np.zeros(width), np.zeros(width))

    def advance(self, values: Array, memory: float) -> Array:
        flat = np.ascontiguousarray(values, dtype=float).reshape(len(values), len(self.mean))
        return _fading_mean(flat, float(memory), self.mean, self.count).reshape(values.shape)


@kernel
def _moving_mean(values: Array, ring: Array, total: Array, cursor: Array) -> Array:
    length, width = ring.shape
    means, share = np.empty_like(values), 1 / length
    at = cursor[0] % length
    for t in range(len(values)):
        for j in range(width):
            total[j] += values[t, j] - ring[at, j]
            ring[at, j] = values[t, j]
            means[t, j] = total[j] * share
        at += 1
        if at == length:  # sum afresh, so that rounding cannot build up
            at, total[:] = 0, 0.0
            for i in range(length):
                for j in range(width):
                    total[j] += ring[i, j]
    cursor[0] = at
    return means


@kernel
def _fading_mean(values: Array, memory: float, mean: Array, count: Array) -> Array:
    means = np.empty_like(values)
    for t in range(len(values)):
        for j in range(len(mean)):
            if not np.isnan(values[t, j]):
                count[j] = min(count[j] + 1, memory)
                mean[j] += (values[t, j] - mean[j]) / count[j]
            means[t, j] = mean[j]
    return means
