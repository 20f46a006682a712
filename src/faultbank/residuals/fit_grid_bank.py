"""Choosing and building the residual bank of a 2-D plant."""

from collections.abc import Sequence

import numpy as np

from faultbank.core.errors import InputError
from faultbank.core.numerics import Array
from faultbank.identify.grid import fit_grid
from faultbank.identify.regressors import LAGS
from faultbank.residuals.bank_settings import BankSettings
from faultbank.residuals.finite_memory import observer_bank
from faultbank.residuals.folds import Folds, typical_length
from faultbank.residuals.grid_banks import IdentifiedGridBank, KalmanGridBank, ObserverGridBank
from faultbank.residuals.kalman_2d import Kalman2d
from faultbank.residuals.scaling import Scaling
from faultbank.systems.fornasini_marchesini import FornasiniMarchesini

GridBank = IdentifiedGridBank | KalmanGridBank | ObserverGridBank
Known = tuple[FornasiniMarchesini, Array, Array]  # a model, its nominal readings, and cov x(i, 0)

_TIME_CONSTANTS = np.array([4.0, 12.0])  # of the input filters, in rows


def fit_grid_banks(
    folds: Folds,
    inputs: int,
    positions: Sequence[float],
    settings: BankSettings,
    known: Known | None,
) -> list[GridBank]:
    """In the order of `fit_signal_banks`. A bank from `known` matrices is the same for all."""
    records, length = [record for fold in folds[:-1] for record in fold], typical_length(folds[:-1])
    scaling = Scaling.linear(np.vstack([r.reshape(-1, r.shape[2]) for r in records]))
    if settings.grid == "identified":
        constants = _TIME_CONSTANTS[(length / 10 >= _TIME_CONSTANTS) & (inputs > 0)]
        warm_up = max(LAGS - 1, int(2 * constants.max(initial=0)))
        standard = [[scaling(record) for record in fold] for fold in folds]
        models = fit_grid(standard, inputs, np.array(positions), constants, warm_up)
        return [IdentifiedGridBank(scaling, model, warm_up) for model in models]
    assert known is not None  # a study is checked for that
    system, nominal, boundary = known
    bank: GridBank
    if settings.grid == "kalman":
        kalman = Kalman2d.design(system, len(positions), boundary, rows=max(length, 200))
        bank = KalmanGridBank(scaling, nominal, kalman, system.is_stable, _warm_up(system, length))
    else:
        if settings.window[1] >= len(positions):
            raise InputError(f"bank.window is wider than the grid's {len(positions)} positions.")
        weights = np.array(settings.window_weights) if settings.window_weights else None
        bank = ObserverGridBank(
            scaling, nominal, tuple(observer_bank(system, settings.window, weights))
        )
    return [bank] * (len(folds) + 1)


def _warm_up(system: FornasiniMarchesini, length: int) -> int:
    """Rows until an error that is the same all along the grid has faded to a twentieth."""
    in_time = np.linalg.pinv(np.eye(len(system.A1)) - system.A1) @ system.A2
    radius = np.clip(np.abs(np.linalg.eigvals(in_time)).max(), 0.1, 0.999)
    return int(min(np.ceil(np.log(0.05) / np.log(radius)), length // 5))
