from typing import get_args

import numpy as np
import pytest
from scipy.signal import lfilter

from faultbank import DataWarning
from faultbank.residuals.bank_settings import BankSettings, Kind
from faultbank.residuals.fit_signal_bank import fit_signal_banks
from tests.support import INPUTS, OUTPUTS, tank_log


def residuals(bank, record):
    return bank.advance(bank.start(), record[:, None])[:, 0, :-1]


def curved(seed):
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.uniform(0, 2, 40), 25)
    return np.column_stack(
        [u, lfilter([0, 0.4], [1, -0.6], u**2) + 0.01 * rng.standard_normal(1000)]
    )


def free_run_error(**settings):
    fitted = fit_signal_banks(
        [*([curved(seed)] for seed in range(4)), []], "uy", 1, BankSettings(**settings)
    )
    return np.nanstd(residuals(fitted.banks[-1], curved(9))[50:, 1])


def test_nonlinear_terms_and_operating_points_each_follow_a_curved_plant():
    linear = free_run_error(nonlinear=False)
    assert free_run_error() < linear / 10
    assert free_run_error(operating_points=5, schedule="u") < linear / 5


@pytest.fixture(scope="module")
def folds():
    return [*([tank_log(600, seed).to_numpy()[:, 1:]] for seed in range(4)), []]


def test_a_linear_plant_gets_a_linear_model(folds):
    assert not any(fit_signal_banks(folds, INPUTS + OUTPUTS, 2, BankSettings()).nonlinear)


@pytest.mark.parametrize("method", ["least-squares", "frisch"])
def test_every_kind_of_residual_sees_a_bias_and_streams(folds, method):
    record = tank_log(600, 9).to_numpy()[:, 1:]
    record[300:, 2] += 1
    settings = BankSettings(residuals=get_args(Kind), method=method)
    bank = fit_signal_banks(folds, INPUTS + OUTPUTS, 2, settings, [record]).banks[-1]
    whole, state = residuals(bank, record), bank.start()
    pieces = [bank.advance(state, piece[:, None]) for piece in np.array_split(record, 37)]
    np.testing.assert_allclose(np.concatenate(pieces)[:, 0, :-1], whole, atol=1e-9)
    own = np.abs(whole[:, ::3])
    assert (own[300:].max(axis=0) > 2 * own[150:300].max(axis=0)).all()


def test_a_fold_has_no_say_in_its_own_weights(folds):
    settings = BankSettings(order=2, nonlinear=False)
    shifted = [[folds[0][0] + [0, 0, 0.3, 0, 0]], *folds[1:]]
    banks = fit_signal_banks(shifted, INPUTS + OUTPUTS, 2, settings).banks
    error = np.nanmean(residuals(banks[0], shifted[0][0])[50:, 3]) * banks[0].scaling.scale[2]
    assert error == pytest.approx(0.3, abs=0.01)


def test_an_unstable_model_is_named_and_runs_free_within_bounds():
    def held_by_feedback(seed):
        rng, record = np.random.default_rng(seed), np.zeros((800, 2))
        for t in range(1, 800):
            record[t, 1] = 1.1 * record[t - 1, 1] + record[t - 1, 0] + 0.01 * rng.normal()
            record[t, 0] = -0.5 * record[t, 1] + rng.normal()
        return record

    with pytest.warns(DataWarning, match="model of y is unstable"):
        fitted = fit_signal_banks(
            [*([held_by_feedback(s)] for s in range(4)), []], "uy", 1, BankSettings()
        )
    assert np.abs(residuals(fitted.banks[-1], held_by_feedback(5))[300:]).max() < 20
