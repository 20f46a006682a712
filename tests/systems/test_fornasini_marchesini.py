import numpy as np
import pytest

from faultbank import InputError
from faultbank.plants.grid import ThreeSensor
from faultbank.systems.fornasini_marchesini import FornasiniMarchesini, roesser
from tests.support import noisy_grid_system


def test_simulation_equals_a_plain_loop():
    rng, s = np.random.default_rng(0), noisy_grid_system(B0=[[0.3], [-0.1]])
    u, f, x = (rng.standard_normal((6, 5, n)) for n in (1, 1, 2))
    simulated = s.simulate(u, f, x)
    for i in range(1, 6):
        for j in range(1, 5):
            x[i, j] = s.A1 @ x[i, j - 1] + s.A2 @ x[i - 1, j] + s.B0 @ u[i - 1, j - 1]
            x[i, j] += (
                s.B1 @ u[i, j - 1] + s.B2 @ u[i - 1, j] + s.F1 @ f[i, j - 1] + s.F2 @ f[i - 1, j]
            )
    np.testing.assert_allclose(simulated.outputs, x @ s.C.T + f @ s.Kf.T, atol=1e-12)


def test_scalar_transitions_are_binomial():
    transitions = FornasiniMarchesini.of([[0.5]], [[0.3]], [[1]]).transitions(3, 4)
    assert transitions[2, 3, 0, 0] == pytest.approx(10 * 0.5**3 * 0.3**2)


def test_the_transfer_function_sums_the_impulse_response():
    system, u = noisy_grid_system(B0=[[0.3], [-0.1]]), np.zeros((60, 60, 1))
    u[1, 1] = 1
    response, z1, z2 = system.simulate(u).outputs[1:, 1:, 0], 0.7j, -0.6
    total = z2 ** np.arange(59) @ response @ z1 ** np.arange(59)
    assert system.transfer(z1, z2)[0, 0] == pytest.approx(total)


def test_a_roesser_model_keeps_its_behaviour():
    rng = np.random.default_rng(2)
    A, B, C = 0.4 * rng.normal(size=(3, 3)), rng.normal(size=(3, 1)), rng.normal(size=(1, 3))
    u, x = rng.normal(size=(5, 5, 1)), np.zeros((6, 6, 3))
    u[0] = u[:, 0] = 0
    for i, j in np.ndindex(5, 5):
        following = A @ x[i, j] + B @ u[i, j]
        x[i, j + 1, :1], x[i + 1, j, 1:] = following[:1], following[1:]
    np.testing.assert_allclose(roesser(A, B, C, 1).simulate(u).outputs, x[:5, :5] @ C.T, atol=1e-12)


def test_stability():
    assert FornasiniMarchesini.of([[0.5]], [[-0.49]], [[1]]).is_stable
    assert not FornasiniMarchesini.of([[0.5]], [[-0.51]], [[1]]).is_stable
    assert ThreeSensor().system.spectral_radius == pytest.approx(1.23, abs=0.01)


@pytest.mark.parametrize(("hidden_pole", "expected"), [(0.0, True), (0.5, False)])
def test_a_hidden_state_must_die_out_to_be_reconstructible(hidden_pole, expected):
    system = FornasiniMarchesini.of(np.diag([0.3, hidden_pole]), np.diag([0.2, 0]), [[1, 0]])
    assert system.is_reconstructible == expected


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A2": np.eye(3)}, "A2 has shape"),
        ({"Q": [[1, 2], [0, 1]]}, "Q is not a covariance: it is not symmetric"),
        ({"R": [[-1e-12]]}, "R is not a covariance: it has a negative eigenvalue"),
        ({"H1": [[1, 0], [1]]}, "H1 is not a matrix"),
    ],
)
def test_bad_matrices_are_named(change, message):
    with pytest.raises(InputError, match=message):
        noisy_grid_system(**change)
