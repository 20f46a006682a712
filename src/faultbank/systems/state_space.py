"""Linear time-invariant systems in state-space form."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from faultbank.core.errors import InputError
from faultbank.core.kernels import kernel
from faultbank.core.numerics import Array


@dataclass(frozen=True)
class StateSpace:
    """x(t+1) = A x(t) + B u(t),  y(t) = C x(t) + D u(t)."""

    A: Array
    B: Array
    C: Array
    D: Array

    def __post_init__(self) -> None:
        states, inputs, outputs = len(self.A), np.shape(self.B)[-1], len(self.C)
        shapes = (states, states), (states, inputs), (outputs, states), (outputs, inputs)
        for name, shape in zip("ABCD", shapes, strict=True):
            object.__setattr__(self, name, as_matrix(name, getattr(self, name), shape))

    @property
    def poles(self) -> Array:
        return np.linalg.eigvals(self.A)

    def simulate(self, inputs: Array, disturbance: Array | None = None) -> Array:
        """Outputs (time, outputs) from rest; `disturbance` (time, states) adds to x(t+1)."""
        drive = inputs @ self.B.T + (0.0 if disturbance is None else disturbance)
        return _states(self.A, drive) @ self.C.T + inputs @ self.D.T


def as_matrix(name: str, value: ArrayLike, shape: tuple[int, ...]) -> Array:
    try:
        matrix = np.array(value, dtype=float)
    except ValueError as error:
        raise InputError(f"{name} is not a matrix: its rows differ in length.") from error
    if matrix.shape != shape:
        raise InputError(f"{name} has shape {matrix.shape}, and the other matrices need {shape}.")
    if not np.isfinite(matrix).all():
        raise InputError(f"{name} holds a value that is not a finite number.")
    return matrix


@kernel
def _states(A: Array, drive: Array) -> Array:
    x = np.zeros_like(drive)
    for t in range(1, len(x)):
        for i in range(len(A)):
            x[t, i] = drive[t - 1, i]
            for j in range(len(A)):
                x[t, i] += A[i, j] * x[t - 1, j]
    return x
