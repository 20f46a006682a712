"""Turning residuals into independent ones of unit variance, whichever of them are missing."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from faultbank.core.numerics import Array

_REMEMBERED_PATTERNS = 64


@dataclass(frozen=True)
class Gap:
    """The rows at one position that lack the same channels."""

    position: int
    rows: Array
    channels: Array


def find_gaps(residuals: Array) -> list[Gap]:
    missing = np.isnan(residuals)
    gaps = []
    for position in np.flatnonzero(missing.any(axis=(0, 2))) if missing.any() else ():
        rows = np.flatnonzero(missing[:, position].any(axis=1))
        patterns, which = group_rows(missing[rows, position])
        for index, pattern in enumerate(patterns):
            gaps.append(Gap(int(position), rows[which == index], np.flatnonzero(pattern)))
    return gaps


def group_rows(mask: Array) -> tuple[Array, Array]:
    """The distinct rows of a boolean matrix, and for each row which of them it is."""
    packed = np.ascontiguousarray(np.packbits(mask, axis=1))
    keys = packed.view(f"V{packed.shape[1]}")[:, 0]
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    return mask[first], which


def by_position(values: Array, matrices: Array) -> Array:
    """(time, positions, n) times (positions, n, m)."""
    if len(matrices) == 1:
        return (values[:, 0] @ matrices[0])[:, None]
    return np.ascontiguousarray((values.transpose(1, 0, 2) @ matrices).transpose(1, 0, 2))


@dataclass(frozen=True)
class Whitener:
    matrix: Array  # (positions, channels, channels): white = residual @ matrix

    def __call__(self, filled: Array, gaps: list[Gap]) -> Array:
        """Whiten residuals that hold 0 in their gaps.

        Projecting out the missing channels leaves exactly the statistic of the remaining ones.
        """
        white = by_position(filled, self.matrix)
        for gap in gaps:
            lost, rows = self.lost(gap), white[gap.rows, gap.position]
            white[gap.rows, gap.position] = rows - rows @ lost @ lost.T
        return white

    def lost(self, gap: Gap) -> Array:
        """An orthonormal basis of the white directions that the gap leaves unknown."""
        key = gap.position, gap.channels.tobytes()
        basis = self._bases.get(key)
        if basis is None:
            basis = np.linalg.qr(self.matrix[gap.position, gap.channels].T)[0]
            if len(self._bases) < _REMEMBERED_PATTERNS * len(self.matrix):
                self._bases[key] = basis
        return basis

    @cached_property
    def _bases(self) -> dict[tuple[int, bytes], Array]:
        return {}
