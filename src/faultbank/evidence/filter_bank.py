"""A plant's bank of interacting filters: what it expects of faults, and how often."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from faultbank.core.numerics import Array
from faultbank.evidence.error_model import ErrorModel
from faultbank.evidence.filters import (
    GROWING,
    STEADY,
    FilterState,
    fresh_scratch,
    in_blocks,
    run_filters,
)

# How often each is expected within the horizon. A jump is rare, or every manoeuvre would be one.
# So is a steady fault that turns to growing, or its size would follow every slow error.
_JUMPS, _CREEPS, _CLEARS, _TURNS, _RETHINKS = 0.01, 1.0, 12.0, 0.05, 3.0


@dataclass(frozen=True)
class FilterBank:
    errors: ErrorModel
    size_variance: Array  # (series,) of a fault, before anything is known
    horizon: float  # rows: the rates above are per horizon
    growth_time: float  # rows that a creeping fault takes to reach its size
    rivals: int  # faults that share those rates
    # The series run over positions, then faults, then each fault's traces. For each of those:
    leading: tuple[bool, ...] = (True,)  # whether it is steady enough to say that a fault cleared
    lingering: tuple[bool, ...] = (True,)  # whether it holds on to another fault's echo

    def start(self) -> FilterState:
        return FilterState.start(self.errors, self.size_variance, self.rivals)

    def advance(
        self,
        state: FilterState,
        time: Array,
        traces: Array,
        carriers: Array,
        doubt: Array,
        restart: Array,
    ) -> Array:
        """(time, series) -> (time, series, READINGS).

        `doubt` multiplies the error's noise. Where `restart` is set, the error owes nothing to
        the row before, while a fault carries over.
        """
        data = [np.ascontiguousarray(a) for a in (time, traces, carriers, doubt, restart)]
        arguments: Any = *data, *self._constants, *vars(state).values(), fresh_scratch()
        return run_filters(*arguments)

    @cached_property
    def _constants(self) -> tuple[Any, ...]:
        poles = np.exp(-1 / self.errors.time_constants)
        variances = in_blocks(self.errors.variances), in_blocks(self.size_variance)
        rates = 1 / self.growth_time, _RETHINKS / self.horizon, self.rivals
        roles = np.array(self.leading), np.array(self.lingering)
        return poles, *variances, self.transitions, *rates, *roles

    @property
    def independent_errors(self) -> Array:
        """(series,) about how many the horizon holds."""
        variances = self.errors.variances
        lasting = variances[:, 1:] @ self.errors.time_constants / variances.sum(axis=1)
        return self.horizon / (1 + 2 * lasting)

    @cached_property
    def transitions(self) -> Array:
        """The chance per row of going from one mode (the row) to another (the column)."""
        jump, creep = _JUMPS / self.rivals, _CREEPS / self.rivals
        rates = (
            np.array([[0, jump, creep], [_CLEARS, 0, _TURNS], [_CLEARS, _TURNS, 0]]) / self.horizon
        )
        rates[GROWING, STEADY] = 1 / self.growth_time
        return rates + np.diag(1 - rates.sum(axis=1))
