from dataclasses import replace

import numpy as np
import pytest
import scipy.signal
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

from faultbank import InputError
from faultbank.residuals.kalman import KalmanBank
from faultbank.systems.arx import Arx

INPUT_NOISE, OUTPUT_NOISE = np.array([0.02, 0.05]), 0.1
UNSTABLE = Arx.from_parameters(np.array([-1.1760, 2.1882, 0.0283, -0.0311, -0.3202, 0.3133]), 2)


def stable_model(order, rng, direct=False):
    b = rng.normal(size=(order + 1, 2))
    b[0] *= direct
    return Arx(-np.poly(rng.uniform(-0.8, 0.9, order))[1:], b)


def data(runs, rows, outputs, seed=0):
    rng = np.random.default_rng(seed)
    return rng.standard_normal((runs, rows, 2)), rng.standard_normal((runs, rows, outputs))


def by_statsmodels(model, u, y):
    system = model.to_state_space()
    peer = KalmanFilter(1, model.order, tolerance=0)
    peer.bind(y[:, None].copy())
    peer["design"], peer["transition"], peer["selection"] = system.C, system.A, np.eye(model.order)
    peer["state_cov"], peer["obs_cov"] = system.B * INPUT_NOISE @ system.B.T, [[OUTPUT_NOISE]]
    peer["state_intercept"] = system.B @ u.T
    peer.initialize_known(np.zeros(model.order), np.eye(model.order))
    result = peer.filter()
    return result.forecasts_error[0], result.forecasts_error_cov[0, 0]


@pytest.mark.parametrize("missing", [0.0, 0.1])
@pytest.mark.parametrize("orders", [(1,), (2, 2, 2), (4, 2, 3), (7,)])
def test_innovations_equal_statsmodels(orders, missing):
    rng = np.random.default_rng(1)
    models = [stable_model(order, rng) for order in orders]
    u, y = data(3, 400, len(models))
    y[:, 200:300][rng.random(y[:, 200:300].shape) < missing] = np.nan
    bank = KalmanBank.from_sensor_noise(models, INPUT_NOISE, np.full(len(models), OUTPUT_NOISE))
    state = bank.start(3)
    for j, order in enumerate(orders):
        state.P[..., j] = np.diag(np.arange(max(orders)) < order)
    found = bank.run(u, y, state)
    assert state.settled.any()
    for run, j in np.ndindex(3, len(models)):
        errors, variances = by_statsmodels(models[j], u[run], y[run, :, j])
        np.testing.assert_allclose(found.value[run, :, j], errors, rtol=0, atol=1e-8)
        np.testing.assert_allclose(found.variance[run, :, j], variances, rtol=1e-8)


@pytest.mark.parametrize(("order", "rows"), [(1, 100), (6, 100), (4, 40_000)])  # the last unrolls
def test_the_steady_arx_filter_gives_the_equation_error(order, rows):
    rng = np.random.default_rng(2)
    models = [stable_model(order, rng, direct=True) for _ in range(9)]
    models = [replace(model, offset=0.7) for model in models]
    u, y = data(3, rows, 9)
    found = KalmanBank.from_arx(models).steady.run(u, y)
    for j, model in enumerate(models):
        expected = scipy.signal.lfilter([1, *-model.a], 1, y[..., j]) - 0.7
        expected -= sum(scipy.signal.lfilter(model.b[:, q], 1, u[..., q]) for q in range(2))
        np.testing.assert_allclose(found[:, order:, j], expected[:, order:], atol=1e-10)


def test_a_filter_stays_bounded_on_an_unstable_model():
    bank = KalmanBank.from_sensor_noise([UNSTABLE], np.array([4e-4, 23e-4]), np.array([24e-4]))
    assert np.abs(UNSTABLE.poles).max() > 1.2
    assert np.abs(bank.run(*data(1, 5000, 1)).value).max() < 20


def test_covariances_survive_ten_million_steps_with_tiny_noise():
    model = stable_model(3, np.random.default_rng(3))
    bank = KalmanBank.from_sensor_noise([model], np.ones(2), np.array([1e-14]))
    state, (u, y) = bank.start(), data(1, 1_000_000, 1)
    y[:, ::7] = np.nan  # so that the covariance never settles
    for _ in range(10):
        assert (bank.run(u, y, state).variance > 0).all()
        P = state.P[0, :, :, 0]
        assert (P == P.T).all()
        assert np.linalg.eigvalsh(P).min() > 0


def test_data_of_the_wrong_shape_is_refused():
    with pytest.raises(InputError, match="The bank takes"):
        KalmanBank.from_arx([UNSTABLE]).run(*data(1, 10, 2))


def test_a_state_for_fewer_runs_is_refused():
    bank = KalmanBank.from_arx([UNSTABLE])
    with pytest.raises(InputError, match=r"start\(3\)"):
        bank.run(*data(3, 10, 1), bank.start())
