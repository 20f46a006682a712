import numpy as np
import pytest
from scipy.signal import lfilter

from faultbank.identify.arx import fit_arx
from faultbank.identify.frisch import fit_frisch, singularity_surface
from faultbank.residuals.kalman import KalmanBank
from faultbank.systems.arx import Arx

TRUE = [
    Arx.from_parameters(np.array([-0.5, 1.2, 0.4, 1.0, 0.6, -0.5]), 2),
    Arx.from_parameters(np.array([-0.3, 0.4, -0.7, 0.5, 0.3, 0.9]), 2),
]


def at_ten_decibels(seed):
    rng = np.random.default_rng(seed)
    u = lfilter([1], [1, -0.7], rng.standard_normal((20_000, 2)), axis=0) * [1, 2]
    clean = np.hstack([u, *(model.to_state_space().simulate(u) for model in TRUE)])
    variances = clean.var(axis=0) / 10
    noisy = clean + np.sqrt(variances) * rng.standard_normal(clean.shape)
    return noisy[:, :2], noisy[:, 2:], variances


@pytest.mark.parametrize("seed", range(3))
def test_variances_and_parameters_are_recovered(seed):
    u, y, variances = at_ten_decibels(seed)
    fit = fit_frisch(u, y, 2)
    np.testing.assert_allclose(np.r_[fit.input_variance, fit.output_variance], variances, rtol=0.15)
    for true, found, plain in zip(
        TRUE, fit.models, fit_arx(u, y, order=2, direct=False), strict=True
    ):
        errors = [np.linalg.norm(model.parameters - true.parameters) for model in (found, plain)]
        assert errors[0] <= errors[1] / 3


def test_the_surface_passes_through_the_true_variances():
    u, y, variances = at_ten_decibels(0)
    surface = singularity_surface(u, y[:, 0], 2, variances[:2])
    assert np.interp(1.0, *surface.T) == pytest.approx(variances[2], rel=0.05)


def test_its_kalman_filter_predicts_the_innovation_variance():
    u, y, _ = at_ten_decibels(1)
    bank = KalmanBank.from_sensor_noise(*fit_frisch(u, y, 2))
    np.testing.assert_allclose(
        bank.run(u[None], y[None]).value[0, 50:].var(axis=0), bank.variance, rtol=0.05
    )
