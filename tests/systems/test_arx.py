import control
import numpy as np
import pytest
import scipy.signal

from faultbank import InputError
from faultbank.systems.arx import Arx
from faultbank.systems.state_space import StateSpace


def test_state_space_form_follows_the_difference_equation():
    model = Arx(np.array([1.2, -0.5]), np.array([[0.3, 0.0], [1.0, -0.2], [0.4, 0.7]]))
    u = np.random.default_rng(0).standard_normal((200, 2))
    expected = sum(scipy.signal.lfilter(model.b[:, q], [1, -1.2, 0.5], u[:, q]) for q in range(2))
    np.testing.assert_allclose(model.to_state_space().simulate(u)[:, 0], expected, atol=1e-12)


def test_simulation_equals_python_control():
    rng = np.random.default_rng(1)
    matrices = (
        0.3 * rng.normal(size=(3, 3)),
        *(rng.normal(size=s) for s in ((3, 2), (2, 3), (2, 2))),
    )
    u = rng.standard_normal((50, 2))
    expected = control.forced_response(control.ss(*matrices, 1), np.arange(50), u.T).outputs.T
    np.testing.assert_allclose(StateSpace(*matrices).simulate(u), expected, atol=1e-12)


def test_parameters_run_oldest_lag_first():
    model = Arx.from_parameters(np.arange(1.0, 7), inputs=2)
    assert model.a.tolist() == [2, 1]
    assert model.b.tolist() == [[0, 0], [4, 6], [3, 5]]
    assert model.parameters.tolist() == [1, 2, 3, 4, 5, 6]


def test_an_unstable_pole_is_mirrored():
    model = Arx(np.array([1.75, -0.625]), np.ones((3, 1)))  # poles 1.25 and 0.5
    assert not model.is_stable
    np.testing.assert_allclose(np.sort(model.stabilised().poles), [0.5, 0.8])
    gains = [m.b.sum() / (1 - m.a.sum()) for m in (model, model.stabilised())]
    assert gains[0] == pytest.approx(gains[1])


def test_a_matrix_of_the_wrong_shape_is_named():
    with pytest.raises(InputError, match=r"C has shape \(1, 3\)"):
        StateSpace(np.eye(2), np.ones((2, 1)), np.ones((1, 3)), np.zeros((1, 1)))
