"""-9999 and its like: numbers that loggers write in place of a reading."""

from collections.abc import Sequence

import numpy as np

from faultbank.core.numerics import Array

_NINES = [10.0**digits - short for digits in range(3, 10) for short in (1, 0.1, 0.01, 0.001)]
_CODES = np.sort([*_NINES, 999.25, 6999, 7999, 32767, 32768, 65535, 2147483647, 2147483648])
_ROUNDING = 1e-7  # relative; a code may have passed through single precision
_SURE = -6999  # from here down a code needs no other reading to stand out from
_FEWEST_LEVELS = 3  # a set point may well have two levels, and 9999 as one of them


def placeholders(
    values: Array, usual: tuple[float, float] | None, readings: Sequence[float] = ()
) -> Array:
    """The rows that hold a code lying outside the usual range by over half its size.

    Without a `usual` range the other values give it, and one of NaN says that none is known.
    `readings` are never codes.
    """
    rows = np.flatnonzero(np.abs(values) >= _CODES.min())
    size = np.abs(values[rows])
    nearest = _CODES[np.searchsorted(_CODES, size * (1 - _ROUNDING)).clip(max=len(_CODES) - 1)]
    rows = rows[(np.abs(size - nearest) <= _ROUNDING * size) & ~np.isin(values[rows], readings)]
    if not len(rows):
        return rows
    if usual is None:
        levels = np.unique(np.delete(values, rows))
        levels = levels[~np.isnan(levels)]
        usual = (levels[0], levels[-1]) if len(levels) >= _FEWEST_LEVELS else (np.nan, np.nan)
    found, (low, high) = values[rows], usual
    if np.isnan(low):
        return rows[found <= _SURE]
    return rows[np.maximum(low - found, found - high) > np.abs(found) / 2]
