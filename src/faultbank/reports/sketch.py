"""Series of any length in bounded memory, with no peak lost."""

import numpy as np

from faultbank.core.numerics import Array

_MOST_BUCKETS = 1600


class Sketch:
    """The least and the greatest value of each series in each bucket of consecutive rows."""

    def __init__(self, series: int) -> None:
        self.low, self.high = np.zeros((0, series)), np.zeros((0, series))
        self.rows, self.stride = 0, 1
        self._first_rows = np.zeros(0, dtype=np.int64)

    def add(self, values: Array) -> None:
        """(rows, series), NaN where there is no value."""
        first_rows = np.r_[self._first_rows, self.rows + np.arange(len(values))]
        self.rows += len(values)
        while self.rows > _MOST_BUCKETS * self.stride:
            self.stride *= 2
        starts = np.flatnonzero(first_rows % self.stride == 0)
        self.low = np.fmin.reduceat(np.vstack([self.low, values]), starts)
        self.high = np.fmax.reduceat(np.vstack([self.high, values]), starts)
        self._first_rows = first_rows[starts]

    @property
    def extreme(self) -> Array:
        """Whichever of the two lies further from zero."""
        return np.where(-self.low > self.high, self.low, self.high)
