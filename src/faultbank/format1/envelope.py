"""The region that the signals covered in training."""

from dataclasses import dataclass

import numpy as np

from faultbank.core.numerics import Array


@dataclass(frozen=True)
class Envelope:
    low: Array  # (signals,) of healthy rows
    high: Array
    input_low: Array  # (inputs,) of all rows in which the input sensors were sound
    input_high: Array
    centre: Array
    metric: Array  # (inputs, inputs): the furthest allowed row has |(u - centre) @ metric| = 1

    def outside(self, values: Array) -> Array:
        """Marks the cells of (…, signals) whose inputs, alone or together, are new."""
        inputs = values.reshape(-1, values.shape[-1]).T[: len(self.centre)].copy()
        beyond = (inputs < self.input_low[:, None]) | (inputs > self.input_high[:, None])
        white = self.metric.T @ (inputs - self.centre[:, None])
        return (beyond.any(axis=0) | ((white**2).sum(axis=0) > 1)).reshape(values.shape[:-1])

    def in_other_units(self, values: Array) -> Array:
        """Marks the signals of (rows, signals) that no fault would put where they are."""
        present = (~np.isnan(values)).sum(axis=0)
        middle = np.sort(values, axis=0)[present // 2, np.arange(len(present))]  # NaN sorts last
        largest = np.fmax.reduce(np.abs(values))
        span, size = self.high - self.low, np.maximum(np.abs(self.low), np.abs(self.high))
        far = np.maximum(self.low - middle, middle - self.high) > np.maximum(3 * span, size / 2)
        nearest = np.maximum(np.maximum(self.low, -self.high), 0)
        tiny = (largest < nearest / 5) | ((largest < size / 500) & (len(values) >= 100))
        return np.asarray(far | (tiny & (largest > 0)))
