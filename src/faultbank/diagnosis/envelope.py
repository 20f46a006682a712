"""The region that the signals covered in training."""

from dataclasses import dataclass

import numpy as np

from faultbank.core.numerics import Array

_MARGIN = 0.1  # of an input's range
_FURTHER = 1.25  # than the furthest training row, in Mahalanobis distance
_THINNEST = 1e-3  # a variance, in squared ranges; inputs that moved as one may still part a little
# A signal is in other units if it lies this many ranges away, or this far below all that it was.
_RANGES_AWAY, _BELOW_LEAST, _BELOW_MOST = 3, 5, 500
_TELLING_ROWS = 100  # fewer may lie near zero by chance


@dataclass(frozen=True)
class Envelope:
    low: Array  # (signals,) of healthy rows
    high: Array
    input_low: Array  # (inputs,) of all rows in which the input sensors were sound
    input_high: Array
    centre: Array
    metric: Array  # (inputs, inputs): the furthest allowed row has |(u - centre) @ metric| = 1

    @classmethod
    def fit(cls, low: Array, high: Array, inputs: Array) -> "Envelope":
        """From each signal's healthy extremes, and rows (rows, inputs)."""
        inputs = inputs[~np.isnan(inputs).any(axis=1)]
        count = inputs.shape[1]
        least = np.minimum(inputs.min(0), low[:count])
        most = np.maximum(inputs.max(0), high[:count])
        span = np.where(most > least, most - least, np.abs(most) + 1.0)
        centre = inputs.mean(axis=0)
        scaled = (inputs - centre) / span
        values, vectors = np.linalg.eigh(
            scaled.T @ scaled / len(scaled) + _THINNEST * np.eye(count)
        )
        metric = vectors / np.sqrt(values) / span[:, None]
        furthest = max(np.linalg.norm((inputs - centre) @ metric, axis=1).max(), 1.0)
        margin = _MARGIN * span
        return cls(low, high, least - margin, most + margin, centre, metric / (_FURTHER * furthest))

    def outside(self, values: Array) -> Array:
        """Marks the cells of (…, signals) whose inputs, alone or together, are new."""
        inputs = values.reshape(-1, values.shape[-1]).T[: len(self.centre)].copy()
        beyond = (inputs < self.input_low[:, None]) | (inputs > self.input_high[:, None])
        white = self.metric.T @ (inputs - self.centre[:, None])
        return (beyond.any(axis=0) | ((white**2).sum(axis=0) > 1)).reshape(values.shape[:-1])

    def astray(self, values: Array, predicted: Array) -> Array:
        """Marks the cells of (cells, signals) in which several outputs read within the healthy
        range, while their predictions (cells, outputs) lie well outside it.

        One alone may be a faulty sensor that a controller holds at its set point.
        """
        predicted = np.hstack([values[:, : -predicted.shape[1]], predicted])
        beyond = np.maximum(self.low - predicted, predicted - self.high)
        within = (self.low <= values) & (values <= self.high)
        return np.asarray((within & (beyond > _MARGIN * (self.high - self.low))).sum(axis=1) > 1)

    def in_other_units(self, values: Array) -> Array:
        """Marks the signals of (rows, signals) that no fault would put where they are."""
        present = (~np.isnan(values)).sum(axis=0)
        middle = np.sort(values, axis=0)[present // 2, np.arange(len(present))]  # NaN sorts last
        largest = np.fmax.reduce(np.abs(values))
        span, size = self.high - self.low, np.maximum(np.abs(self.low), np.abs(self.high))
        away = np.maximum(self.low - middle, middle - self.high)
        far = away > np.maximum(_RANGES_AWAY * span, size / 2)
        nearest = np.maximum(np.maximum(self.low, -self.high), 0)  # to zero, in health
        tiny = largest < nearest / _BELOW_LEAST
        if len(values) >= _TELLING_ROWS:
            tiny |= largest < size / _BELOW_MOST
        return np.asarray(far | (tiny & (largest > 0)))
