"""The Kalman filter as an estimator of ARX parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from faultbank.core.errors import InputError
from faultbank.core.kernels import kernel
from faultbank.core.numerics import Array
from faultbank.systems.arx import Arx


@dataclass
class TrackerState:
    theta: Array  # (outputs, parameters): a, then b row by row
    P: Array
    regressors: Array  # (outputs, parameters), NaN until the lags are filled


class Tracked(NamedTuple):
    parameters: Array  # (time, outputs, parameters)
    drift: Array  # (time, outputs): φᵀ(θ - θ₀), what the moved parameters add to the prediction


@dataclass(frozen=True)
class ParameterTracker:
    """θ(t+1) = θ(t) + ω(t),  y(t) = φ(t)ᵀ θ(t) + ε(t),  with φ the ARX regressors."""

    nominal: Array  # (outputs, parameters)
    wander: Array  # (outputs, parameters, parameters): the covariance of ω
    variance: Array  # (outputs,) of ε
    order: int
    memory: float

    @classmethod
    def of(
        cls, models: Sequence[Arx], inputs: Array, outputs: Array, memory: float = 100.0
    ) -> "ParameterTracker":
        """A tracker that follows a change in about `memory` rows. Offsets need a constant input.

        cov ω is the least-squares covariance of θ for one row, σ² E[φφᵀ]⁻¹, divided by memory²;
        the healthy `inputs` and `outputs` (time, signals) give the expectation.
        """
        order = max(model.order for model in models)
        nominal, wander = [], []
        for model, y in zip(models, outputs.T, strict=True):
            spare = order - model.order
            b = np.pad(model.b, ((0, spare), (0, 0)))
            nominal.append(np.r_[model.a, np.zeros(spare), b.ravel()])
            past = [y[order - lag : len(y) - lag] for lag in range(1, order + 1)]
            past += [inputs[order - lag : len(y) - lag] for lag in range(order + 1)]
            phi = np.column_stack(past)
            phi = phi[~np.isnan(phi).any(axis=1)]
            size = np.sqrt(np.mean(phi**2, axis=0))
            size[size == 0] = 1.0  # the parameters of an input that stays at 0 then stay put
            spread = np.linalg.pinv((phi / size).T @ (phi / size) / len(phi), 1e-9, hermitian=True)
            wander.append(model.variance * spread / np.outer(size, size) / memory**2)
        variance = np.array([model.variance for model in models])
        return cls(np.array(nominal), np.array(wander), variance, order, memory)

    def start(self) -> TrackerState:
        unseen = np.full_like(self.nominal, np.nan)
        return TrackerState(self.nominal.copy(), self.wander * self.memory, unseen)

    def advance(self, state: TrackerState, inputs: Array, outputs: Array) -> Tracked:
        """Follow (time, inputs) and (time, outputs). A row with a missing regressor is skipped."""
        u, y = np.ascontiguousarray(inputs, float), np.ascontiguousarray(outputs, float)
        if self.nominal.shape != (y.shape[1], self.order + (self.order + 1) * u.shape[1]):
            raise InputError("The tracker was built for other numbers of inputs and outputs.")
        if len(u) != len(y):  # the kernel does not check its indices
            raise InputError(f"The inputs have {len(u)} rows, and the outputs {len(y)}.")
        model = self.nominal, self.wander, self.variance, self.order
        return Tracked(*_track(*model, u, y, state.theta, state.P, state.regressors))


@kernel
def _track(
    nominal: Array,
    Q: Array,
    R: Array,
    order: int,
    u: Array,
    y: Array,
    theta: Array,
    P: Array,
    regressors: Array,
) -> tuple[Array, Array]:
    size, inputs = theta.shape[1], u.shape[1]
    history, drift = np.empty((*y.shape, size)), np.empty(y.shape)
    Pphi = np.empty(size)
    for j in range(y.shape[1]):
        phi = regressors[j]
        for t in range(len(y)):
            for i in range(size - 1, order - 1, -1):
                phi[i] = phi[i - inputs] if i - inputs >= order else u[t, i - order]
            error, F, drift[t, j] = y[t, j], R[j], 0.0
            for i in range(size):
                error -= phi[i] * theta[j, i]
                drift[t, j] += phi[i] * (theta[j, i] - nominal[j, i])
                Pphi[i] = 0.0
                for k in range(size):
                    Pphi[i] += P[j, i, k] * phi[k]
                F += phi[i] * Pphi[i]
            if not np.isnan(error):
                for i in range(size):
                    theta[j, i] += Pphi[i] * error / F
                    for k in range(size):
                        P[j, i, k] += Q[j, i, k] - Pphi[i] * Pphi[k] / F
            for i in range(size):
                history[t, j, i] = theta[j, i]
            for i in range(order - 1, -1, -1):
                phi[i] = phi[i - 1] if i else y[t, j]
    return history, drift
