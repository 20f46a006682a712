"""Signals in healthy standard deviations, so that nothing after this depends on their units."""

from dataclasses import dataclass

import numpy as np

from faultbank.core.numerics import Array

_LARGEST = 1e6  # deviations; a wilder reading is clipped, so that its products stay finite
_WIDE, _TOO_WIDE = 2.0, 1000.0  # ratios of a signal's largest value to its smallest


@dataclass(frozen=True)
class Scaling:
    """A signal with a positive `floor` is taken as its logarithm, and as a line below the floor."""

    centre: Array
    scale: Array
    floor: Array

    @classmethod
    def linear(cls, rows: Array) -> "Scaling":
        centre, scale = np.nanmean(rows, axis=0), np.nanstd(rows, axis=0)
        constant = scale <= 1e-13 * np.abs(centre)
        return cls(centre, np.where(constant, np.maximum(np.abs(centre), 1.0), scale), 0 * centre)

    @classmethod
    def logarithmic(cls, rows: Array) -> "Scaling":
        """For the signals that stay well above zero."""
        low, high = np.nanmin(rows, axis=0), np.nanmax(rows, axis=0)
        floor = np.where(low * _TOO_WIDE > np.abs(high), low / 4, 0.0)
        plain = cls.linear(_logarithm(rows, floor))
        return cls(plain.centre, plain.scale, floor)

    @staticmethod
    def spans_widely(rows: Array) -> bool:
        low, high = np.nanmin(rows, axis=0), np.nanmax(rows, axis=0)
        return bool(((high > _WIDE * low) & (high < _TOO_WIDE * low)).any())

    def __call__(self, values: Array) -> Array:
        standard = (_logarithm(values, self.floor) - self.centre) / self.scale
        return np.clip(standard, -_LARGEST, _LARGEST)

    @property
    def typical_unit(self) -> Array:
        return self.scale * np.exp(self.centre * (self.floor > 0))

    def unit(self, values: Array) -> Array:
        """What a scaled change of 1 is in the signal's own units, near these values."""
        return self.scale * np.where(self.floor > 0, np.maximum(values, self.floor), 1.0)

    def restored(self, standard: Array) -> Array:
        """The last signals, from their scaled values back to their own units."""
        own = slice(len(self.scale) - standard.shape[-1], None)
        values, floor = standard * self.scale[own] + self.centre[own], self.floor[own]
        if not floor.any():
            return values
        knee = np.log(np.where(floor > 0, floor, 1.0))
        grown = np.exp(np.clip(values, knee, 50)) + floor * np.minimum(values - knee, 0)
        return np.where(floor > 0, grown, values)

    def corrected(self, values: Array, errors: Array) -> Array:
        """The values, less errors that are given in scaled units."""
        shift = errors * self.scale
        return np.where(self.floor > 0, values * np.exp(-np.clip(shift, -50, 50)), values - shift)


def _logarithm(values: Array, floor: Array) -> Array:
    if not floor.any():
        return values
    least = np.where(floor > 0, floor, 1.0)
    bent = np.log(np.maximum(values, least)) + np.minimum(values / least - 1, 0)
    return np.where(floor > 0, bent, values)
