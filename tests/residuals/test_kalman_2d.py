import numpy as np
import pytest
import scipy.linalg

from faultbank import InputError
from faultbank.residuals.glr_2d import WindowGlr
from faultbank.residuals.kalman_2d import Kalman2d
from tests.support import noisy_grid_system

P0 = np.array([[0.8, 0.1], [0.1, 0.5]])


def brute_force(s, rows, width):
    """Each error as a linear function of every boundary state and noise on the grid."""
    Q, R = (np.broadcast_to(noise, (rows, width, *noise.shape[-2:])) for noise in (s.Q, s.R))
    cells = list(np.ndindex(rows, width))
    joint = scipy.linalg.block_diag(*(block for c in cells for block in (P0, Q[c], R[c])))
    start, w, v = np.split(np.eye(len(joint)).reshape(rows, width, 5, -1), [2, 4], axis=2)
    error, predicted, innovation = {}, np.zeros((rows, width, 2, 2)), np.zeros(v.shape)
    for i, j in cells:
        prior = start[i, j]
        if i and j:
            prior = (
                s.A1 @ error[i, j - 1]
                + s.A2 @ error[i - 1, j]
                + s.H1 @ w[i, j - 1]
                + s.H2 @ w[i - 1, j]
            )
        predicted[i, j] = P = prior @ joint @ prior.T
        innovation[i, j] = s.C @ prior + v[i, j]
        error[i, j] = prior - P @ s.C.T @ np.linalg.solve(
            s.C @ P @ s.C.T + R[i, j], innovation[i, j]
        )
    return predicted, innovation, joint


def innovations(kalman, rows, rng, faults=None):
    grid = rows, kalman.gain.shape[1]
    u, boundary = rng.standard_normal((*grid, 1)), rng.multivariate_normal([0, 0], P0, grid)
    return kalman.run(u, kalman.system.simulate(u, faults, boundary, rng).outputs).innovations


@pytest.fixture(scope="module")
def kalman():
    return Kalman2d.design(noisy_grid_system(), 6, P0)


@pytest.mark.parametrize("varying", [False, True])
def test_covariances_equal_brute_force(varying):
    system, scale = noisy_grid_system(), np.random.default_rng(0).uniform(0.5, 2, (5, 4, 1, 1))
    if varying:
        system = noisy_grid_system(Q=system.Q * scale, R=system.R / scale)
    predicted, innovation, joint = brute_force(system, 5, 4)
    kalman = Kalman2d.design(system, 4, P0, rows=5)
    np.testing.assert_allclose(kalman.predicted, predicted, rtol=0, atol=1e-9)
    window = innovation[2:5, 1:3].reshape(6, -1)
    found = WindowGlr.design(kalman, (3, 2), row=2).covariance[1]
    np.testing.assert_allclose(found, window @ joint @ window.T, rtol=0, atol=1e-9)


def test_innovation_variance_is_as_predicted(kalman):
    found = innovations(kalman, 200_000, np.random.default_rng(1))[100:].var(axis=0)
    np.testing.assert_allclose(found, kalman.innovation_covariance[-1, :, 0], rtol=0.02)


def test_rows_one_at_a_time_equal_the_batch(kalman):
    u, y = np.random.default_rng(2).standard_normal((2, 40, 6, 1))
    state = kalman.start()
    rows = [kalman.run(u[i : i + 1], y[i : i + 1], state=state).innovations for i in range(40)]
    np.testing.assert_array_equal(np.concatenate(rows), kalman.run(u, y).innovations)


@pytest.mark.parametrize("constant", [True, False])
def test_the_calculated_threshold_keeps_its_rate(kalman, constant):
    glr = WindowGlr.design(kalman, (3, 3), constant)
    healthy = glr.test(innovations(kalman, 1_000_000, np.random.default_rng(3))).statistic
    apart = healthy[100::8, 2]  # nearly independent, so that the error is binomial
    for rate in (0.01, 0.001):
        found = (apart > glr.threshold(rate)[2]).mean()
        assert found == pytest.approx(rate, abs=3 * np.sqrt(rate / len(apart)))


def test_detection_follows_the_noncentral_chi_square_and_the_size_is_unbiased(kalman):
    glr, faults = WindowGlr.design(kalman, (3, 3)), np.zeros((10_000, 40, 6, 1))
    faults[:, 30:33, 2:5] = 1.2
    result = glr.test(
        innovations(kalman, 400_000, np.random.default_rng(4), faults.reshape(-1, 6, 1))
    )
    predicted = glr.detection_rate(np.array([1.2]), 0.01)[2]
    assert 0.2 < predicted < 0.8
    detected = result.statistic[30::40, 2] > glr.threshold(0.01)[2]
    assert detected.mean() == pytest.approx(predicted, abs=0.015)
    assert result.size[30::40, 2].mean() == pytest.approx(1.2, abs=0.03)


def test_limits_are_named(kalman):
    with pytest.raises(InputError, match="too wide"):
        Kalman2d.design(kalman.system, 2001, P0)
    with pytest.raises(InputError, match="does not fit a grid of 6"):
        WindowGlr.design(kalman, (2, 7))
