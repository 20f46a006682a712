"""Banks of single-output filters: observers with a fixed gain, and Kalman filters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from faultbank.core.errors import InputError
from faultbank.core.lazy import scipy
from faultbank.core.numerics import Array, across_runs
from faultbank.residuals.kalman_kernels import run_fixed, run_riccati, run_unrolled
from faultbank.systems.arx import Arx

_WORTH_UNROLLING = 1_000_000  # filter steps; compiling for a new shape takes a second or two
_LARGEST_UNROLLED = 800  # inputs x order x outputs
_DIFFUSE = 1e6  # starting covariance, in units of a filter's noise variance


@dataclass(frozen=True)
class ObserverBank:
    """For each output:  e = y - C x - D u,  x ← A x + B u + K e.  With K = 0 it runs free.

    Every model is padded to the highest order, in observer canonical form.
    """

    a: Array  # (order, outputs): the first column of each A
    B: Array  # (inputs, order, outputs)
    D: Array  # (inputs, outputs)
    gain: Array  # (order, outputs)
    level: Array  # (outputs,) the output at rest when all inputs are zero

    @classmethod
    def from_arx(cls, models: Sequence[Arx]) -> "ObserverBank":
        order, inputs = max(model.order for model in models), models[0].b.shape[1]
        a, B = np.zeros((order, len(models))), np.zeros((inputs, order, len(models)))
        for j, model in enumerate(models):
            a[: model.order, j] = model.a
            B[:, : model.order, j] = model.to_state_space().B.T
        D = np.column_stack([model.b[0] for model in models])
        level = np.array([model.offset for model in models]) / _away_from_zero(1 - a.sum(axis=0))
        return cls(a, B, D, np.zeros_like(a), level)

    def at_rest(self, inputs: Array) -> Array:
        """The state (runs, order, outputs) in equilibrium with inputs (runs, inputs)."""
        drive = np.einsum("rq,qij->rij", inputs, self.B)
        first = drive.sum(axis=1, keepdims=True) / _away_from_zero(1 - self.a.sum(axis=0))
        return np.ascontiguousarray(np.cumsum((self.a * first + drive)[:, ::-1], axis=1)[:, ::-1])

    def run(
        self, inputs: Array, outputs: Array, state: Array | None = None, out: Array | None = None
    ) -> Array:
        """Residuals (runs, time, outputs). `state` starts at rest, and is advanced in place.

        For many runs, reusing an array as `out` saves the cost of fresh memory.
        """
        u, y = self.checked(inputs, outputs)
        x = self.at_rest(u[:, 0]) if state is None else state
        e = np.empty_like(y) if out is None else out
        if e.shape != y.shape or x.shape != (len(y), *self.a.shape):
            raise InputError(f"For outputs {y.shape}, state {x.shape} or out {e.shape} is wrong.")
        if y.size >= _WORTH_UNROLLING and 0 < self.B.size <= _LARGEST_UNROLLED:
            shape = tuple((0.0,) * size for size in (len(self.a), *self.D.shape))
            flat = np.concatenate([self.a, self.gain, self.B, self.D, self.level], axis=None)
            work = partial(run_unrolled, shape, flat)
        else:
            work, y = partial(run_fixed, self.a, self.B, self.D, self.gain), y - self.level
        across_runs(lambda part: work(u[part], y[part], x[part], e[part]), len(y))
        return e

    def checked(self, inputs: Array, outputs: Array) -> tuple[Array, Array]:
        """Contiguous data of the right shapes: the kernels do not check their indices."""
        u, y = (np.ascontiguousarray(array, dtype=float) for array in (inputs, outputs))
        if y.ndim != 3 or y.shape[2] != len(self.level) or u.shape != (*y.shape[:2], len(self.D)):
            raise InputError(
                f"The bank takes inputs (runs, time, {len(self.D)}) and outputs (runs, time, "
                f"{len(self.level)}), and got {u.shape} and {y.shape}."
            )
        return u, y


@dataclass
class KalmanState:
    x: Array  # (runs, order, outputs)
    P: Array  # (runs, order, order, outputs)
    settled: Array  # (runs,)


class Innovations(NamedTuple):
    value: Array  # (runs, time, outputs); NaN where the output is missing
    variance: Array


@dataclass(frozen=True)
class KalmanBank:
    """x(t+1) = A x + B u + w,  y = C x + D u + v,  with cov([w, v]) = `noise` for each output."""

    steady: ObserverBank  # with the gain that the Riccati equation converges to
    noise: Array  # (order + 1, order + 1, outputs)
    variance: Array  # (outputs,) of the steady innovation

    @classmethod
    def from_arx(cls, models: Sequence[Arx]) -> "KalmanBank":
        """The equation error is the only noise: w = a ε and v = ε."""
        system = ObserverBank.from_arx(models)
        entry = np.vstack([system.a, np.ones(len(models))])
        variance = np.array([model.variance for model in models])
        noise = entry[:, None] * entry[None, :] * variance
        return cls(replace(system, gain=system.a.copy()), noise, variance)

    @classmethod
    def from_sensor_noise(
        cls, models: Sequence[Arx], input_variance: Array, output_variance: Array
    ) -> "KalmanBank":
        """Noise on the measured inputs and outputs: Q = B Σu Bᵀ and R = σy² + D Σu Dᵀ."""
        system = ObserverBank.from_arx(models)
        entry = np.concatenate([system.B, system.D[:, None]], axis=1)
        noise = np.einsum("qij,qkj,q->ikj", entry, entry, input_variance)
        noise[-1, -1] += output_variance
        gains, variances = zip(*map(_steady_gain, system.a.T, noise.T), strict=True)
        steady = replace(system, gain=np.column_stack(gains))
        return cls(steady, np.ascontiguousarray(noise), np.array(variances))

    def start(self, runs: int = 1) -> KalmanState:
        """A state that knows next to nothing, so the first innovations carry little weight."""
        order, width = self.steady.a.shape
        P = np.tile(np.eye(order)[:, :, None] * (_DIFFUSE * self.variance), (runs, 1, 1, 1))
        return KalmanState(np.zeros((runs, order, width)), P, np.zeros(runs, dtype=bool))

    def run(self, inputs: Array, outputs: Array, state: KalmanState | None = None) -> Innovations:
        """Filter (runs, time, signals) with the time-varying gain, advancing `state` in place."""
        u, y = self.steady.checked(inputs, outputs)
        y = y - self.steady.level if self.steady.level.any() else y
        now = self.start(len(y)) if state is None else state
        if now.x.shape != (len(y), *self.steady.a.shape):
            raise InputError(
                f"For outputs {y.shape}, the state {now.x.shape} is wrong. Make one with this "
                f"bank's start({len(y)})."
            )
        e, F = np.empty_like(y), np.empty_like(y)
        system = self.steady.a, self.steady.B, self.steady.D, self.noise
        by_run = u, y, now.x, now.P, now.settled, e, F
        across_runs(lambda part: run_riccati(*system, *(item[part] for item in by_run)), len(y))
        return Innovations(e, F)


def _steady_gain(a: Array, noise: Array) -> tuple[Array, float]:
    order = len(a)
    A, C = np.eye(order, k=1), np.eye(1, order)
    A[:, 0] = a
    scale = noise.trace()
    Q, S, R = noise[:-1, :-1] / scale, noise[:-1, -1:] / scale, noise[-1:, -1:] / scale
    P = scipy.linalg.solve_discrete_are(A.T, C.T, (Q + Q.T) / 2, R, s=S)
    F = P[0, 0] + R[0, 0]
    return (A @ P[:, 0] + S[:, 0]) / F, float(F * scale)


def _away_from_zero(values: Array) -> Array:
    """An integrator has no equilibrium; treat it as a very slow lag."""
    return np.where(np.abs(values) < 1e-9, 1e-9, values)
