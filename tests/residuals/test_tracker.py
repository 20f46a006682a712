import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from scipy.signal import lfilter

from faultbank import InputError
from faultbank.residuals.tracker import ParameterTracker
from faultbank.systems.arx import Arx


@pytest.fixture(scope="module")
def gain_doubles():
    rng = np.random.default_rng(0)
    u, gain = rng.standard_normal(3000), np.repeat([1.0, 2.0], 1500)
    y = lfilter([1], [1, -0.7], gain * np.r_[0, u[:-1]] + 0.1 * rng.standard_normal(3000))
    model = Arx(np.array([0.7]), np.array([[0.0], [1.0]]), variance=0.01)
    tracker = ParameterTracker.of([model], u[:1500, None], y[:1500, None])
    return u, y, tracker, tracker.advance(tracker.start(), u[:, None], y[:, None])


def test_it_follows_a_planted_change(gain_doubles):
    *_, tracked = gain_doubles
    np.testing.assert_allclose(
        tracked.parameters[[1400, -1], 0], [[0.7, 0, 1], [0.7, 0, 2]], atol=0.03
    )
    assert tracked.drift[2000:].std() > 20 * tracked.drift[1:1500].std()


def test_it_equals_filterpy(gain_doubles):
    u, y, tracker, tracked = gain_doubles
    peer, start = KalmanFilter(3, 1), tracker.start()
    peer.x, peer.P, peer.Q, peer.R = start.theta[0], start.P[0], tracker.wander[0], 0.01
    for t in range(1, 200):
        peer.update(y[t], H=np.array([[y[t - 1], u[t], u[t - 1]]]))
        peer.predict()
    np.testing.assert_allclose(tracked.parameters[199, 0], peer.x, atol=1e-10)


def test_inputs_shorter_than_the_outputs_are_refused(gain_doubles):
    u, y, tracker, _ = gain_doubles
    with pytest.raises(InputError, match="2990 rows"):
        tracker.advance(tracker.start(), u[:-10, None], y[:, None])


def test_an_input_that_stays_at_zero_changes_nothing(gain_doubles):
    u, y, _, tracked = gain_doubles
    inputs = np.column_stack([u, 0 * u])
    model = Arx(np.array([0.7]), np.array([[0.0, 0.0], [1.0, 0.0]]), variance=0.01)
    tracker = ParameterTracker.of([model], inputs[:1500], y[:1500, None])
    drift = tracker.advance(tracker.start(), inputs, y[:, None]).drift
    np.testing.assert_allclose(drift, tracked.drift, atol=1e-9)
