from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from faultbank.evidence import filters
from faultbank.evidence.error_model import ErrorModel
from faultbank.evidence.filter_bank import FilterBank
from faultbank.evidence.filters import DEVIATION, ODDS, ONSET, SIZE, SLOPE

CONSTANTS = np.geomspace(3, 200, 4)
VARIANCES = np.array([0.03, 0.02, 0.0, 0.05, 0.1]) ** 2
BANK = FilterBank(ErrorModel(CONSTANTS, VARIANCES[None]), np.ones(1), 2400.0, 600.0, 1)


def healthy(rows, seed, variances=VARIANCES, constants=CONSTANTS):
    rng, poles = np.random.default_rng(seed), [0, *np.exp(-1 / constants)]
    parts = [
        lfilter([np.sqrt(v * (1 - p**2))], [1, -p], rng.standard_normal(rows + 2000))[2000:]
        for p, v in zip(poles, variances, strict=True)
    ]
    return np.sum(parts, axis=0)


def readings(directional, bank=BANK, regressor=1.0):
    ones = np.ones((len(directional), 1))
    time, restart = (
        np.arange(len(directional), dtype=float),
        np.arange(len(directional))[:, None] == 0,
    )
    regressors = ones * np.reshape(regressor, (-1, 1))
    return bank.advance(bank.start(), time, directional[:, None], regressors, ones, restart)[:, 0]


def test_a_standing_fault_is_sized_as_dense_gaussian_conditioning_does():
    """With an endless horizon no mode passes into another, and each is a plain Kalman filter."""
    regressor = 1 + 0.3 * np.sin(np.arange(150) / 9)
    directional = healthy(150, 0) + 0.3 * regressor
    directional[40:50] = np.nan
    said = readings(directional, replace(BANK, horizon=1e30, growth_time=1e30), regressor)[-1]

    rows = np.flatnonzero(~np.isnan(directional))
    lags = np.abs(rows[:, None] - rows)
    covariance = VARIANCES[0] * (lags == 0) + np.exp(-lags[..., None] / CONSTANTS) @ VARIANCES[1:]
    weights = np.linalg.solve(covariance, regressor[rows])
    variance = 1 / (1 + weights @ regressor[rows])
    assert said[filters.STEADY_SIZE] == pytest.approx(
        variance * weights @ directional[rows], rel=1e-8
    )
    assert said[DEVIATION] == pytest.approx(np.sqrt(variance), rel=1e-8)


def test_a_step_is_sized_better_than_its_level_shows_and_is_dropped_when_it_clears():
    rows, jump = np.arange(1500), ErrorModel.fit([healthy(2400, 9)[:, None]], 2400, 0).largest_jump
    bank = replace(BANK, errors=replace(BANK.errors, largest_jump=jump))
    for seed in range(5):
        said = readings(healthy(1500, seed) + 0.8 * ((rows >= 500) & (rows < 1000)), bank)
        assert (said[505:1000, ODDS] > 3).all()
        assert said[505, DEVIATION] < np.sqrt(VARIANCES.sum())
        assert abs(said[505, SIZE] - 0.8) < 3 * said[505, DEVIATION]
        assert said[999, ONSET] == pytest.approx(500, abs=2)
        assert (said[1005:1050, ODDS] < 0).all()


def test_a_smooth_healthy_error_does_not_become_a_fault_by_lasting():
    """Mixed before a row had weighed them, the modes left health no chance on such an error."""
    variances, constants = np.array([0.01, 0.05, 0.0, 0.2, 0.6]) ** 2, CONSTANTS * 5
    bank = replace(BANK, errors=ErrorModel(constants, variances[None]), horizon=7000.0)
    errors = [healthy(7000, seed, variances, constants) for seed in range(8)]

    def share_sure(**settings):
        own = replace(bank, settings=bank.settings._replace(upsets=0.0, tails=7, **settings))
        return np.mean([readings(error, own)[:, ODDS] > 5 for error in errors])

    assert share_sure() < 0.03
    assert share_sure(weighs_changes=False) > 0.3


def test_a_ramps_slope_is_found():
    ramp = 0.003 * np.maximum(np.arange(1000) - 300, 0)
    slopes = [readings(healthy(1000, seed) + ramp)[-1, SLOPE] for seed in range(9)]
    assert np.median(slopes) == pytest.approx(0.003, rel=0.2)


@pytest.mark.parametrize("start", [1000, 2500])
def test_a_ramp_is_dated_from_its_foot_and_not_from_the_logs_first_row(start):
    ramp = 0.003 * np.maximum(np.arange(start + 500) - start, 0)
    onsets = [readings(healthy(len(ramp), seed) + ramp)[-1, ONSET] for seed in range(9)]
    assert np.median(onsets) == pytest.approx(start, abs=150)


@pytest.mark.parametrize("loudness", [30, 1e3, 1e6])
@pytest.mark.parametrize("pole", [-0.95, 0.0, 0.9])
def test_noise_far_beyond_the_model_does_not_run_away_with_the_size(loudness, pole):
    smooth = ErrorModel(CONSTANTS * 10, np.array([[0.005, 0, 0, 0.06, 0.17]]) ** 2)
    noise = lfilter([0.005], [1, -pole], np.random.default_rng(0).standard_normal(5000))
    directional = noise * np.where(np.arange(5000) % 1000 < 500, 1, loudness)
    said = readings(directional, replace(BANK, errors=smooth))
    assert np.isfinite(said).all()
    assert np.quantile(np.abs(said[:, SIZE]), 0.99) < 1 + 10 * np.abs(directional).max()


def test_the_error_model_recovers_planted_variances():
    planted = np.array([0.3, 0.0, 0.4, 0.0, 0.5]) ** 2
    records = [healthy(100_000, seed, planted)[:, None] for seed in range(4)]
    found = ErrorModel.fit(records, 20 * CONSTANTS[-1], np.zeros(1))
    np.testing.assert_allclose(found.time_constants[0], CONSTANTS)
    np.testing.assert_allclose(found.variances[0, :4], planted[:4], atol=0.015)
    assert found.variances[0, 4] == pytest.approx(planted[4], rel=0.05)


def test_smearing_goes_when_its_fault_clears():
    """The second fault's residual is too noisy to show the drop, and would hold on to the level."""
    rows, rough = np.arange(1400), np.array([1.0, 0.0, 0.0, 0.02, 0.05]) ** 2
    errors = ErrorModel(CONSTANTS, np.array([VARIANCES, rough]))
    fault = 1.5 * (rows < 1000)
    directional = np.column_stack([healthy(1400, 0) + fault, healthy(1400, 1, rough) + 0.5 * fault])
    ones, restart = np.ones(directional.shape), np.tile(rows[:, None] == 0, 2)

    def smearing(smeared):
        bank = FilterBank(errors, np.ones(2), 2400.0, 600.0, 2, smeared=(smeared,))
        return bank.advance(bank.start(), rows * 1.0, directional, ones, ones, restart)[:, 1, ODDS]

    held, dropped = smearing(False), smearing(True)
    np.testing.assert_array_equal(held[:1000], dropped[:1000])
    assert held[1002:1006].min() > 0 > dropped[1002:1100].max()


def test_series_that_share_a_block_do_not_touch_each_other():
    """Each position has its own gaps, restarts and step, so the lanes take different branches."""
    rng, rows, count = np.random.default_rng(0), 300, 7
    directional = np.column_stack(
        [healthy(rows, k) + k % 3 * (np.arange(rows) > 30 * k) for k in range(count)]
    )
    directional[rng.random(directional.shape) < 0.1] = np.nan
    restart, noise_scale = (
        rng.random(directional.shape) < 0.02,
        rng.uniform(1, 2, directional.shape),
    )

    def said(series):
        errors = ErrorModel(CONSTANTS, np.tile(VARIANCES, (len(series), 1)))
        bank = replace(BANK, errors=errors, size_variance=np.ones(len(series)))
        given = (
            own[:, series]
            for own in (directional, np.ones(directional.shape), noise_scale, restart)
        )
        return bank.advance(bank.start(), np.arange(float(rows)), *given)

    alone = np.hstack([said([k]) for k in range(count)])
    np.testing.assert_allclose(said(range(count)), alone, rtol=1e-9, atol=1e-12)
