"""The series that evidence is built from, prepared alike for learning and for diagnosis."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from faultbank.core.numerics import Array
from faultbank.faults.catalogue import Fault
from faultbank.format1.smoothing import FadingMean
from faultbank.identify.regressors import with_neighbours

REACH = 2  # on a grid, a cell sees this many neighbours on each side
_RATE_MEMORIES = 2.0, 8.0


class Series(NamedTuple):
    """Each is (time, positions, ·)."""

    seen: Array  # the residuals of the cell and of its neighbours
    ripple: Array  # the change of the cell's own residuals since the row before
    carrier: Array  # per fault, what its effect scales with; about 1 in size
    pattern: Array  # the signals and their changes, for faults that are known by their spread


@dataclass
class ViewState:
    fast_signals: FadingMean
    slow_signals: FadingMean
    last_values: Array
    last_residuals: Array


@dataclass(frozen=True)
class View:
    faults: tuple[Fault, ...]
    positions: int
    channels: int
    windows: tuple[int, ...]
    centre: Array  # (signals,)
    scale: Array
    carrier_scale: Array  # (faults,)

    @property
    def reach(self) -> int:
        return REACH if self.positions > 1 else 0

    @property
    def width(self) -> int:
        return self.channels * (2 * self.reach + 1)

    @cached_property
    def spread_faults(self) -> list[int]:
        return [index for index, fault in enumerate(self.faults) if not fault.is_additive]

    @property
    def pattern_width(self) -> int:
        """Beside additive faults it takes in the ripple, which they alone leave as it was."""
        mixed = len(self.spread_faults) < len(self.faults)
        return self.channels * (1 + mixed) + len(self.centre) if self.spread_faults else 0

    def start(self) -> ViewState:
        cells = self.positions * len(self.centre)
        return ViewState(
            FadingMean.start(cells),
            FadingMean.start(cells),
            np.full((1, self.positions, len(self.centre)), np.nan),
            np.full((1, self.positions, self.channels), np.nan),
        )

    def advance(self, state: ViewState, values: Array, residuals: Array) -> Series:
        """`residuals` are a bank's: the last column is the spread to expect of the others."""
        trust = 1 / residuals[:, :, -1:]
        residuals = np.clip(residuals[:, :, :-1] * trust, -1e6, 1e6)
        seen = with_neighbours(residuals, self.reach).reshape(*values.shape[:2], self.width)
        ripple = np.diff(residuals, axis=0, prepend=state.last_residuals)
        state.last_residuals = residuals[-1:].copy()
        pattern = residuals[:, :, :0]
        if self.spread_faults:
            change = np.diff(values, axis=0, prepend=state.last_values) / self.scale
            state.last_values = values[-1:].copy()
            pattern = np.concatenate([residuals, np.clip(change, -1e6, 1e6), ripple], axis=2)
            pattern = pattern[:, :, : self.pattern_width]
        return Series(seen, ripple, self._carrier(state, values) * trust, pattern)

    def _carrier(self, state: ViewState, values: Array) -> Array:
        carrier = np.ones((*values.shape[:2], len(self.faults)))
        for kind, (faults, signals) in self._carried.items():
            source = values
            if kind == "rate":
                fast, slow = _RATE_MEMORIES
                source = state.fast_signals.advance(values, fast)
                source = source - state.slow_signals.advance(values, slow)
            scaled = np.clip(source[:, :, signals] / self.carrier_scale[faults], -1e6, 1e6)
            carrier[:, :, faults] = np.where(np.isnan(scaled), 0.0, scaled)
        return carrier

    @cached_property
    def _carried(self) -> dict[str, tuple[Array, Array]]:
        """For each kind of carrier in use, its faults and their signals."""
        pairs: dict[str, list[tuple[int, int | None]]] = {}
        for index, fault in enumerate(self.faults):
            if fault.regressor != "constant":
                pairs.setdefault(fault.regressor, []).append((index, fault.signal))
        return {kind: (np.array(p)[:, 0], np.array(p)[:, 1]) for kind, p in pairs.items()}
