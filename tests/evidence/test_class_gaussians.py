import numpy as np
import pytest
import scipy.stats

from faultbank.evidence.drift import drift_covariance
from faultbank.evidence.gaussians import Gaussians, mean_and_covariance, products
from faultbank.evidence.summaries import Summariser


def test_class_densities_are_those_of_scipy():
    rng = np.random.default_rng(0)
    classes = [rng.standard_normal((300, 4)) @ rng.standard_normal((4, 4)) + k for k in range(3)]
    fitted = Gaussians.of(*mean_and_covariance(np.array([*map(products, classes)])))
    points = rng.standard_normal((20, 4))
    expected = [
        scipy.stats.multivariate_normal(own.mean(axis=0), np.cov(own.T, ddof=0)).logpdf(points)
        for own in classes
    ]
    deviances = fitted.ranked(points)[1] + fitted.constant + 4 * np.log(2 * np.pi)
    np.testing.assert_allclose(deviances.T, -2 * np.array(expected), rtol=1e-4)


def test_summaries_tell_a_level_a_variance_and_dynamics_apart():
    white = np.random.default_rng(0).standard_normal((40_001, 1, 1))
    cases = {
        "level": white[1:] + 0.5,
        "variance": 2 * white[1:],
        "dynamics": (white[1:] - white[:-1]) / np.sqrt(2),
    }
    ones, healthy_power = np.ones((1, 1)), np.array([[2.0, 1.0]])
    summariser = Summariser(np.array([0]), (2000.0,), 0 * ones, ones, healthy_power)
    expected = {"level": (0.5, 1, 1), "variance": (0, 4, 4), "dynamics": (0, 1.5, 1)}
    for name, series in cases.items():
        level, *powers = summariser.advance(summariser.start(), series).summaries[0, -1, 0]
        assert (level, *np.exp(powers)) == pytest.approx(expected[name], rel=0.1, abs=0.1)


def test_only_an_error_that_does_not_average_out_is_expected_to_drift():
    errors = np.random.default_rng(0).standard_normal((4000, 1, 2))
    errors[:, 0, 1] = 0.1 * errors[:, 0, 1] + np.linspace(-1.7, 1.7, 4000)
    steady, warming = np.sqrt(np.diagonal(drift_covariance(errors)[0]))
    assert steady < 0.01
    assert warming > 3.4  # as far again as it went in the log
