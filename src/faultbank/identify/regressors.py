"""Regressors beyond plain lags: nonlinear terms of the inputs, and slow filters of any signal."""

import itertools
import math
from collections.abc import Sized
from dataclasses import dataclass

import numpy as np

from faultbank.core.kernels import kernel
from faultbank.core.numerics import Array

LAGS = 3  # x(t), x(t-1), x(t-2)
_MOST_PRODUCTS = 60
_MARGIN = 0.1  # of an input's range: products level off this far outside it


@dataclass(frozen=True)
class Lifting:
    """The inputs, followed by nonlinear terms of them.

    The terms are products of inputs or, with `points`, local linear models blended by triangular
    weights on the input `schedule`. They level off outside the range seen, so the model
    extrapolates linearly.
    """

    low: Array
    high: Array
    products: Array  # (terms, 3) input indices; the index one past the last stands for 1
    points: Array
    schedule: int = 0

    @classmethod
    def polynomial(cls, inputs: Array, degree: int) -> "Lifting":
        count = inputs.shape[1]
        products = [
            (*factors, count)[:3]
            for power in range(2, degree + 1)
            if math.comb(count + power, power) - count - 1 <= _MOST_PRODUCTS
            for factors in itertools.combinations_with_replacement(range(count), power)
        ]
        low, high = np.nanmin(inputs, axis=0), np.nanmax(inputs, axis=0)
        margin = _MARGIN * (high - low)
        terms = np.array(products, dtype=np.int64).reshape(-1, 3)
        return cls(low - margin, high + margin, terms, np.zeros(0))

    @classmethod
    def scheduled(cls, inputs: Array, schedule: int, points: int) -> "Lifting":
        linear = cls.polynomial(inputs, 1)
        centres = np.unique(np.nanquantile(inputs[:, schedule], np.linspace(0.02, 0.98, points)))
        return cls(linear.low, linear.high, linear.products, centres, schedule)

    @property
    def widths(self) -> list[int]:
        """Column counts of the nested choices: linear first, then each richer one."""
        count = len(self.low)
        quadratic = int((self.products[:, 2] == count).sum())
        local = max(len(self.points) - 1, 0) * (count + 1)
        return sorted({count, count + quadratic, count + len(self.products) + local})

    def narrowed(self, width: int) -> "Lifting":
        """Only the first `width` columns, which must be one of `widths`."""
        extra = width - len(self.low)
        points = self.points if extra else self.points[:0]
        return Lifting(self.low, self.high, self.products[:extra], points, self.schedule)

    def __call__(self, inputs: Array) -> Array:
        if self.widths[-1] == inputs.shape[1]:
            return np.ascontiguousarray(inputs)
        held = np.column_stack([np.clip(inputs, self.low, self.high), np.ones(len(inputs))])
        if not len(self.points):
            return _with_products(np.ascontiguousarray(inputs), held, self.products)
        # The weights sum to one, so the plain inputs stand in for the first point.
        weights = [
            np.interp(held[:, self.schedule], self.points, unit)
            for unit in np.eye(len(self.points))[1:]
        ]
        return np.hstack([inputs, *(weight[:, None] * held for weight in weights)])


@kernel
def _with_products(inputs: Array, held: Array, products: Array) -> Array:
    count = inputs.shape[1]
    lifted = np.empty((len(inputs), count + len(products)))
    for t in range(len(inputs)):
        for i in range(count):
            lifted[t, i] = inputs[t, i]
        for i in range(len(products)):
            first, second, third = products[i, 0], products[i, 1], products[i, 2]
            lifted[t, count + i] = held[t, first] * held[t, second] * held[t, third]
    return lifted


def fresh_taps(series: int, time_constants: Sized) -> Array:
    """State for `tap`: the latest taps, NaN until a series has had a sample."""
    return np.full((LAGS + len(time_constants), series), np.nan)


@kernel
def tap(values: Array, time_constants: Array, latest: Array) -> Array:
    """Lags and first-order filters of each series: (time, series) -> (time, taps, series).

    A series is taken to have rested at its first value, and holds its last one while it is NaN.
    """
    rows, series = values.shape
    depth = LAGS + len(time_constants)
    assets = len(latest) // depth
    taps, states = np.empty((rows, depth, series)), latest.reshape(assets, depth, series)
    rested = np.empty(series)
    for t in range(rows):
        now, past = taps[t], taps[t - assets] if t >= assets else states[t]
        for j in range(series):
            rested[j] = values[t, j] if np.isnan(past[0, j]) else np.nan
            now[0, j] = past[0, j] if np.isnan(values[t, j]) else values[t, j]
        for lag in range(1, LAGS):
            for j in range(series):
                now[lag, j] = past[lag - 1, j] if np.isnan(rested[j]) else rested[j]
        for k in range(LAGS, depth):
            rate = 1 / time_constants[k - LAGS]
            for j in range(series):
                before = past[k, j] if np.isnan(rested[j]) else rested[j]
                now[k, j] = before + rate * (now[0, j] - before)
    for asset, k, j in np.ndindex(states.shape if rows else (0, 0, 0)):
        states[asset, k, j] = taps[rows - assets + asset, k, j]
        for t in range(asset, rows, assets):  # only the rows before a series' first value are NaN
            if not np.isnan(taps[t, k, j]):
                break
            taps[t, k, j] = 0.0
    return taps


def with_neighbours(values: Array, reach: int) -> Array:
    """(time, positions, …) -> (time, positions, 2 reach + 1, …), zero beyond the edges."""
    if reach == 0:
        return values[:, :, None]
    padding = [(0, 0), (reach, reach), *[(0, 0)] * (values.ndim - 2)]
    padded, positions = np.pad(values, padding), values.shape[1]
    return np.stack([padded[:, at : at + positions] for at in range(2 * reach + 1)], axis=2)
