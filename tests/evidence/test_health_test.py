import numpy as np
import pytest

from faultbank.evidence.health_test import LAGS, HealthTest, lagged_covariance

WIDTH = 3


@pytest.fixture
def test():
    """Of three residuals. The first may have a bias, and the last a gain."""
    mixing = np.random.default_rng(0).normal(size=(LAGS * WIDTH, 2 * LAGS * WIDTH))
    none, shifts = np.zeros(0, int), (np.array([0, 2]), np.array([-1, 2]))
    covariance, far = mixing @ mixing.T, np.array([4.0, 5.0, 10.0])
    return HealthTest(none, none, none, np.arange(WIDTH), *shifts, covariance, far, slack=0.0)


def test_the_shewhart_chart_needs_two_outputs_beyond_their_limits(test):
    residuals = np.array([[400, 1, -2, 1], [-8, 1, 15, 1], [8, np.nan, 5, 1], [8, 10, 20, 4]])
    rows = test.rows(np.ones((4, WIDTH)), residuals)
    far = test.advance(test.start(), rows, np.ones(4, bool)).far
    np.testing.assert_allclose(far, [0.2, 1.5, 0.5, 0.5])


def test_the_misfit_is_that_of_generalised_least_squares_on_what_is_present(test):
    rng = np.random.default_rng(1)
    values, residuals = rng.uniform(1, 2, (40, WIDTH)), rng.normal(0, 4, (40, WIDTH))
    residuals[rng.random(residuals.shape) < 0.15] = np.nan
    adjacent = np.arange(40) % 25 > 0
    rows = test.rows(values, np.column_stack([residuals, np.ones(40)]))
    found = test.misfits(rows, adjacent, test.start().last)

    for t in np.flatnonzero(~np.isnan(residuals).all(axis=1)):
        lags = [t - lag if lag <= t % 25 else None for lag in range(LAGS)]
        v = np.hstack([np.full(WIDTH, np.nan) if at is None else residuals[at] for at in lags])
        gain = [0 if at is None else values[at, 2] for at in lags]
        present = ~np.isnan(v)
        white = np.linalg.inv(np.linalg.cholesky(test.covariance[np.ix_(present, present)]))
        for column, d in enumerate([np.tile([1, 0, 0], LAGS), np.kron(gain, [0, 0, 1]), 0 * v]):
            design, target = white @ d[present, None], white @ v[present]
            left = target - design @ np.linalg.lstsq(design, target)[0]
            assert found[t, column] == pytest.approx(np.log1p(left @ left / present.sum()))


def test_the_covariance_of_noise_and_an_offset_is_that_of_a_sample():
    rng = np.random.default_rng(0)
    offsets = rng.normal(size=(200_000, 1, 1)) * [1.0, -2.0]
    v = (offsets + rng.normal(size=(200_000, LAGS, 2)) * [0.5, 1.0]).reshape(-1, 2 * LAGS)
    expected = lagged_covariance(np.diag([0.25, 1.0]), np.outer([1, -2], [1, -2]))
    np.testing.assert_allclose(np.cov(v.T), expected, atol=0.05)
