"""Any residual bank, run over a log that may have gaps."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from faultbank.core.numerics import Array
from faultbank.logs.log import Log
from faultbank.logs.sampling import Sampling, between
from faultbank.residuals.grid_banks import (
    GridState,
    IdentifiedGridBank,
    KalmanGridBank,
    ObserverGridBank,
)
from faultbank.residuals.physics_bank import PhysicsBank, PhysicsBankState
from faultbank.residuals.signal_bank import SignalBank, SignalBankState

Bank = SignalBank | PhysicsBank | IdentifiedGridBank | KalmanGridBank | ObserverGridBank


@dataclass
class BankState:
    filters: SignalBankState | PhysicsBankState | GridState
    last_time: Array  # one value, NaN before the first row

    @classmethod
    def start(cls, bank: Bank) -> "BankState":
        return cls(bank.start(), np.full(1, np.nan))


def run_bank(bank: Bank, sampling: Sampling, log: Log, state: BankState | None = None) -> Array:
    """(time, positions, channels + 1): the residuals, then the noise scale to expect of them."""
    state = state or BankState.start(bank)
    return observe(bank, sampling.breaks(log.time, state.last_time), log, state)[0]


def observe(bank: Bank, breaks: Array, log: Log, state: BankState) -> tuple[Array, Array]:
    """The residuals, and (time, positions, outputs) predictions that need no reading.

    A grid's bank has none of those. The filters start afresh at the `breaks`.
    """
    parts = []
    for rows in between(breaks):
        if breaks[rows.start]:
            state.filters = bank.start()
        filters: Any = state.filters
        if isinstance(bank, PhysicsBank):  # equations integrate over the time that really passed
            parts.append(bank.observe(filters, log.time[rows], log.values[rows]))
        elif isinstance(bank, SignalBank):
            parts.append(bank.observe(filters, log.values[rows]))
        else:
            residuals = bank.advance(filters, log.values[rows])
            parts.append((residuals, np.nan * residuals[:, :, :1]))
    state.last_time[:] = log.time[-len(state.last_time) :]
    residuals, predicted = parts[0] if len(parts) == 1 else map(np.vstack, zip(*parts, strict=True))
    return residuals, predicted
