"""Any residual bank, run over a log that may have gaps."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from faultbank.core.numerics import Array
from faultbank.format1.signal_bank import SignalBank, SignalBankState
from faultbank.logs.log import Log
from faultbank.logs.sampling import Sampling, between
from faultbank.residuals.grid_banks import (
    GridState,
    IdentifiedGridBank,
    KalmanGridBank,
    ObserverGridBank,
)

Bank = SignalBank | IdentifiedGridBank | KalmanGridBank | ObserverGridBank


@dataclass
class BankState:
    filters: SignalBankState | GridState
    last_time: Array  # one value, NaN before the first row

    @classmethod
    def start(cls, bank: Bank) -> "BankState":
        return cls(bank.start(), np.full(1, np.nan))


def run_bank(bank: Bank, sampling: Sampling, log: Log, state: BankState | None = None) -> Array:
    """(time, positions, channels + 1): the residuals, then the spread to expect of them.

    The filters start afresh after each gap in time.
    """
    state = state or BankState.start(bank)
    breaks = sampling.breaks(log.time, state.last_time[0])
    parts = []
    for rows in between(breaks):
        if breaks[rows.start]:
            state.filters = bank.start()
        filters: Any = state.filters
        parts.append(bank.advance(filters, log.values[rows]))
    state.last_time[0] = log.time[-1]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)
