import numpy as np
import pytest

from faultbank import InputError
from faultbank.residuals.observer import place_poles, pole_cost
from faultbank.systems.arx import Arx

MODEL = Arx(np.array([1.3, -0.4]), np.array([[0.0], [1.0], [0.5]]))


@pytest.mark.parametrize("poles", [[0.2, 0.6], [0.3 + 0.4j, 0.3 - 0.4j]])
def test_the_error_dynamics_get_the_poles(poles):
    system, gain = MODEL.to_state_space(), place_poles([MODEL], [poles]).gain
    np.testing.assert_allclose(
        np.sort(np.linalg.eigvals(system.A - gain @ system.C)), np.sort(poles)
    )


def test_the_cost_has_its_closed_form():
    """For a first-order model the residual is (1 - a/z) / (1 - p/z) times the sensor's error."""
    a, poles = 0.8, np.array([0.0, 0.5, 0.9])
    u, noise = np.zeros((4, 50_000, 1)), np.random.default_rng(0).standard_normal((4, 50_000, 1))
    cost = pole_cost([Arx(np.array([a]), np.ones((2, 1)))], (u, noise), (u, u + 1), poles)
    expected = (1 + (poles - a) ** 2 / (1 - poles**2)) / ((1 - a) / (1 - poles)) ** 2
    np.testing.assert_allclose(cost[:, 0], expected, rtol=0.02)


def test_an_unstable_pole_is_refused():
    with pytest.raises(InputError, match="inside the unit circle"):
        place_poles([MODEL], [[1.0]])
