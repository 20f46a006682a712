"""The extended Kalman filter beside filterpy's, on a driven pendulum with two sensors."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg
from filterpy.kalman import ExtendedKalmanFilter

from benchmarks.timing import Row, best_time, speed_up
from faultbank.identify.extended_kalman import ExtendedKalman
from faultbank.systems.formulas import Formulas

STEP, ROWS = 0.1, 20_000
PROCESS, SENSORS = np.array([1e-5, 1e-3]), np.array([0.01, 0.04])


def rate(x: np.ndarray, torque: float) -> np.ndarray:
    return np.array([x[1], torque - 4 * np.sin(x[0]) - 0.5 * x[1]])


def reading(x: np.ndarray) -> np.ndarray:
    return np.array([np.sin(x[0]), x[1] * np.cos(x[0])])


def pendulum_log(rows: int) -> tuple[np.ndarray, np.ndarray]:
    rng, x, y = np.random.default_rng(0), np.array([0.5, 0.0]), []
    u = np.repeat(rng.uniform(-1, 1, rows), 15)[:rows]
    for torque in u:
        y.append(reading(x) + np.sqrt(SENSORS) * rng.standard_normal(2))
        x = x + STEP * rate(x, torque)
    return u[:, None], np.array(y)


def pendulum_filter(discrete: bool) -> ExtendedKalman:
    motion = {"a": "w", "w": "torque - 4 * sin(a) - 0.5 * w"}
    if discrete:
        motion = {name: f"{name} + {STEP} * ({text})" for name, text in motion.items()}
    outputs = {"sideways": "sin(a)", "speed": "w * cos(a)"}
    equations = Formulas(outputs, {"a": 0, "w": 0}, motion, discrete=discrete).compile()
    process = PROCESS if discrete else PROCESS / STEP
    return ExtendedKalman(equations, np.zeros(0), np.zeros(2), np.ones(2), process, SENSORS)


def by_filterpy(u: np.ndarray, y: np.ndarray, discrete: bool) -> np.ndarray:
    """In continuous time it takes the same exponential Euler step."""

    class Pendulum(ExtendedKalmanFilter):
        def predict_x(self, torque: float) -> None:
            J, f = np.array([[0, 1], [-4 * np.cos(self.x[0]), -0.5]]), rate(self.x, torque)
            if discrete:
                self.x, self.F = self.x + STEP * f, np.eye(2) + STEP * J
                return
            joined = np.zeros((3, 3))
            joined[:2, :2], joined[:2, 2] = STEP * J, STEP * f
            whole = scipy.linalg.expm(joined)
            self.x, self.F = self.x + whole[:2, 2], whole[:2, :2]

    def jacobian(x: np.ndarray) -> np.ndarray:
        return np.array([[np.cos(x[0]), 0], [-x[1] * np.sin(x[0]), np.cos(x[0])]])

    peer, states = Pendulum(2, 2), np.empty((len(y), 2))
    peer.x, peer.Q, peer.R = np.zeros(2), np.diag(PROCESS), np.diag(SENSORS)
    for t in range(len(y)):
        peer.update(y[t], jacobian, reading)
        states[t] = peer.x
        peer.predict(u[t, 0])
    return states


def extended_filters() -> Iterator[Row]:
    u, y = pendulum_log(ROWS)

    def row(discrete: bool) -> Row:
        kalman = pendulum_filter(discrete)
        expected = by_filterpy(u, y, discrete)
        np.testing.assert_allclose(kalman.run(u, y, STEP).states, expected, atol=1e-8)
        ours = best_time(lambda: kalman.run(u, y, STEP), 20)
        theirs = best_time(lambda: by_filterpy(u, y, discrete), 3)
        work = f"extended Kalman filter, {'`next`' if discrete else '`derivatives`'}"
        return speed_up(work, "filterpy", ours, theirs)

    yield from map(row, (True, False))
