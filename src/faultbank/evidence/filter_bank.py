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
    FilterSettings,
    FilterState,
    fresh_scratch,
    in_blocks,
    run_filters,
)


@dataclass(frozen=True)
class FilterBank:
    errors: ErrorModel
    size_variance: Array  # (series,) of a fault, before anything is known
    horizon: float  # rows: the rates of `settings` are per horizon
    growth_time: float  # rows that a creeping fault takes to reach its size
    rivals: int  # faults that share those rates
    # The series run over positions, then faults, then each fault's projections. For each of those:
    leading: tuple[bool, ...] = (True,)  # whether it is steady enough to say that a fault cleared
    smeared: tuple[bool, ...] = (True,)  # whether it holds on to another fault's smearing
    settings: FilterSettings = FilterSettings()

    def start(self) -> FilterState:
        return FilterState.start(
            self.errors, self.size_variance, self.settings.standing / self.rivals
        )

    def advance(
        self,
        state: FilterState,
        time: Array,
        directional: Array,
        regressors: Array,
        noise_scale: Array,
        restart: Array,
    ) -> Array:
        """(time, series) -> (time, series, READINGS).

        `noise_scale` multiplies the error's noise. Where `restart` is set, the error owes nothing
        to the row before, while a fault carries over.
        """
        data = [
            np.ascontiguousarray(a) for a in (time, directional, regressors, noise_scale, restart)
        ]
        arguments: Any = *data, *self._constants, tuple(vars(state).values()), fresh_scratch()
        return run_filters(*arguments)

    @cached_property
    def _constants(self) -> tuple[Any, ...]:
        poles = np.exp(-1 / self.errors.time_constants) * np.ones((len(self.size_variance), 1))
        jumps = self.errors.largest_jump + 0 * self.size_variance
        variances = map(in_blocks, (self.errors.variances, self.size_variance, jumps**2))
        rates = 1 / self.growth_time, self.settings.reinitialisations / self.horizon, self.rivals
        roles = np.array(self.leading), np.array(self.smeared)
        return in_blocks(poles), *variances, self.transitions, *rates, *roles, self.settings

    @property
    def independent_errors(self) -> Array:
        """(series,) about how many the horizon holds."""
        variances = self.errors.variances
        weighted = (variances[:, 1:] * self.errors.time_constants).sum(axis=1)
        correlation_time = weighted / variances.sum(axis=1)
        return self.horizon / (1 + 2 * correlation_time)

    @cached_property
    def transitions(self) -> Array:
        """The chance per row of going from one mode (the row) to another (the column)."""
        jumps, creeps, clears, turns = self.settings[:4]
        beginning = [0, jumps / self.rivals, creeps / self.rivals]
        rates = np.array([beginning, [clears, 0, turns], [clears, turns, 0]]) / self.horizon
        rates[GROWING, STEADY] = 1 / self.growth_time
        return rates + np.diag(1 - rates.sum(axis=1))
