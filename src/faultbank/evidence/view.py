"""The series that evidence is built from, prepared alike for learning and for diagnosis."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from faultbank.core.numerics import Array
from faultbank.core.smoothing import fade, hold, preceding
from faultbank.faults.catalogue import Fault
from faultbank.identify.regressors import with_neighbours
from faultbank.residuals.channels import BRIDGED_ROWS

_LARGEST = 1e6  # deviations; squares of squares must stay finite


class Series(NamedTuple):
    """Each is (time, positions, ·), and divided by the bank's noise scale."""

    seen: Array  # the residuals of the cell and of its neighbours
    differences: Array  # the change of the cell's own residuals since the row before
    regressor: Array  # per fault, what its effect scales with; about 1 in size
    pattern: Array  # the signals and their changes, for the `spread_faults`


@dataclass
class ViewState:
    values: Array  # (positions, signals) the latest that were not missing
    value_ages: Array
    residuals: Array  # (positions, channels) likewise
    residual_ages: Array
    rates: tuple[Array, ...]  # (positions, signals) each signal's change, in its two fading means


@dataclass(frozen=True)
class View:
    faults: tuple[Fault, ...]
    positions: int
    channels: int
    memories: tuple[float, ...]  # of the short, middle and long fading means, in rows
    scale: Array  # (signals,)
    regressor_scale: Array  # (faults,)
    neighbours: int = 2  # that a cell of a grid sees on each side
    bridged_rows: int = BRIDGED_ROWS
    rate_memories: tuple[float, ...] = (2.0, 8.0)  # rows; a rate is these means' difference

    @property
    def reach(self) -> int:
        return self.neighbours if self.positions > 1 else 0

    @property
    def smearing_reach(self) -> int:
        """How far a fault shows: in its neighbours' residuals, and to those who see them."""
        return 2 * self.reach

    @property
    def width(self) -> int:
        return self.channels * (2 * self.reach + 1)

    @property
    def own(self) -> slice:
        """The cell's own channels among those that it sees."""
        return slice(self.reach * self.channels, (self.reach + 1) * self.channels)

    @cached_property
    def spread_faults(self) -> list[int]:
        """Those that change a signal's variance, and not its mean."""
        return [
            index for index, fault in enumerate(self.faults) if fault.kind in ("stuck", "noise")
        ]

    @cached_property
    def recorded(self) -> int:
        """How many faults were recorded. They come first."""
        return sum(fault.is_recorded for fault in self.faults)

    @cached_property
    def additive(self) -> Array:
        return np.array([fault.is_additive for fault in self.faults])

    @cached_property
    def inexact(self) -> Array:
        """Marks the faults whose size the filters do not read without bias."""
        return np.array([not fault.is_shift for fault in self.faults])

    @cached_property
    def least(self) -> Array:
        """The smallest size of each fault that is worth an alarm, in typical sizes."""
        return np.array([fault.low / fault.typical for fault in self.faults])

    @cached_property
    def rivalling(self) -> Array:
        """Marks the faults whose sizes compete. Beside additive ones, the others' mean nothing."""
        return self.additive | ~self.additive.any()

    @property
    def pattern_width(self) -> int:
        """Beside additive faults it takes in the differences, which they alone leave as it was."""
        mixed = len(self.spread_faults) < len(self.faults)
        return self.channels * (1 + mixed) + len(self.scale) if self.spread_faults else 0

    def start(self) -> ViewState:
        signals, channels = (self.positions, len(self.scale)), (self.positions, self.channels)
        return ViewState(
            np.full(signals, np.nan),
            np.zeros(signals, dtype=np.int64),
            np.full(channels, np.nan),
            np.zeros(channels, dtype=np.int64),
            (np.zeros(signals), np.zeros(signals)),
        )

    def advance(self, state: ViewState, values: Array, residuals: Array) -> Series:
        """`residuals` are a bank's: the last column is the noise scale of the others."""
        trust = 1 / residuals[:, :, -1:]
        residuals = np.clip(residuals[:, :, :-1] * trust, -_LARGEST, _LARGEST)
        before = np.where(state.residual_ages, np.nan, state.residuals)
        differences = residuals - preceding(residuals, before)
        held = hold(residuals, self.bridged_rows, state.residuals, state.residual_ages)
        seen = with_neighbours(held, self.reach).reshape(*values.shape[:2], self.width)

        before = np.where(state.value_ages > self.bridged_rows, np.nan, state.values)
        known = hold(values, self.bridged_rows, state.values, state.value_ages)
        change = (known - preceding(known, before)) / self.scale
        change, pattern = np.clip(change, -_LARGEST, _LARGEST), residuals[:, :, :0]
        if self.spread_faults:
            pattern = np.dstack([residuals, change + 0 * values, differences])
            pattern = pattern[:, :, : self.pattern_width]
        return Series(seen, differences, self._regressor(state, known, change) * trust, pattern)

    def _regressor(self, state: ViewState, values: Array, change: Array) -> Array:
        regressor = np.ones((*values.shape[:2], len(self.faults)))
        for kind, (faults, signals) in self._regressed.items():
            source = values
            if kind == "rate":  # a fading mean trails its signal by (memory - 1) x its mean change
                fast, slow = (
                    (memory - 1) * fade(change, memory, mean)
                    for memory, mean in zip(self.rate_memories, state.rates, strict=True)
                )
                source = (slow - fast) * self.scale
            scaled = np.clip(
                source[:, :, signals] / self.regressor_scale[faults], -_LARGEST, _LARGEST
            )
            regressor[:, :, faults] = np.where(np.isnan(scaled), 0.0, scaled)
        return regressor

    @cached_property
    def _regressed(self) -> dict[str, tuple[Array, Array]]:
        """For each kind of regressor in use, its faults and their signals."""
        pairs: dict[str, list[tuple[int, int | None]]] = {}
        for index, fault in enumerate(self.faults):
            if fault.regressor != "constant":
                pairs.setdefault(fault.regressor, []).append((index, fault.signal))
        return {kind: (np.array(p)[:, 0], np.array(p)[:, 1]) for kind, p in pairs.items()}
