"""The recursive 2-D Kalman filter, with exact error covariances.

    x⁻(i, j) = A1 x̂(i, j-1) + A2 x̂(i-1, j) + the inputs' terms
    x̂(i, j)  = x⁻ + L (y - C x⁻),    L = P⁻ Cᵀ (C P⁻ Cᵀ + R)⁻¹

The errors of the two neighbours are correlated, so P⁻ cannot come from their own covariances.
Each cell hands an error down, A2 e + H2 w, and one across, A1 e + H1 w. The filter carries the
joint covariance of all that one time row hands down, and of the one being handed across.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from faultbank.core.errors import InputError
from faultbank.core.kernels import kernel
from faultbank.core.numerics import Array
from faultbank.systems.fornasini_marchesini import FornasiniMarchesini, as_covariance, over_grid
from faultbank.systems.state_space import as_matrix

WIDEST_FRONT = 4000  # positions x states
_CONVERGED = 1e-12


class Filtered(NamedTuple):
    innovations: Array  # (time, positions, outputs); NaN where the output is missing
    states: Array


@dataclass
class Kalman2dState:
    estimates: Array  # (positions, states) of the last row
    inputs: Array  # (1, positions, inputs) of the last row
    row: Array  # one value


@dataclass(frozen=True)
class Kalman2d:
    """Gains do not depend on data, so they are computed once. The last row serves ever after."""

    system: FornasiniMarchesini
    boundary_covariance: Array  # of each state in row 0 and column 0, all independent
    gain: Array  # (rows, positions, states, outputs)
    predicted: Array  # (rows, positions, states, states) P⁻
    innovation_covariance: Array  # (rows, positions, outputs, outputs)
    converged: bool

    @classmethod
    def design(
        cls,
        system: FornasiniMarchesini,
        positions: int,
        boundary_covariance: ArrayLike,
        rows: int = 5000,
    ) -> "Kalman2d":
        """Stops when the covariances have converged, or after `rows`."""
        n = len(system.A1)
        if positions * n > WIDEST_FRONT:
            raise InputError(
                f"{positions} positions of {n} states are too wide for the exact filter: their "
                f"product may be at most {WIDEST_FRONT}. Split the grid."
            )
        P0 = as_matrix(
            "boundary_covariance",
            as_covariance("boundary_covariance", boundary_covariance, n),
            (n, n),
        )
        varying = [len(noise) for noise in (system.Q, system.R) if noise.ndim == 4]
        rows = min([rows, *varying])
        front, found = np.zeros(((positions + 1) * n,) * 2), list[tuple[Array, Array, Array]]()
        for row in range(rows):
            found.append(advance_front(system, P0, front, row))
            change = np.abs(found[-1][1] - found[-2][1]) if row > 1 else np.inf
            size = np.sqrt(np.diagonal(found[-1][1], axis1=1, axis2=2))
            converged = not varying and np.all(
                change <= _CONVERGED * size[:, None] * size[..., None]
            )
            if converged:
                break
        gain, predicted, innovation = (np.array(series) for series in zip(*found, strict=True))
        return cls(system, P0, gain, predicted, innovation, bool(converged))

    def start(self) -> Kalman2dState:
        positions, states = self.gain.shape[1:3]
        inputs = np.zeros((1, positions, self.system.B0.shape[1]))
        return Kalman2dState(np.zeros((positions, states)), inputs, np.zeros(1, dtype=np.int64))

    def run(
        self,
        inputs: Array,
        outputs: Array,
        boundary: Array | None = None,
        state: Kalman2dState | None = None,
    ) -> Filtered:
        """Filter whole time rows, advancing `state` in place.

        `boundary` (time, positions, states) holds the means of row 0 and column 0; default zero.
        A missing output is skipped without a change of gains.
        """
        state, system = state or self.start(), self.system
        y, expected = np.ascontiguousarray(outputs, float), (self.gain.shape[1], len(system.C))
        if y.shape[1:] != expected or np.shape(inputs) != (*y.shape[:2], system.B0.shape[1]):
            raise InputError(
                f"The filter takes outputs (time, {expected[0]}, {expected[1]}) and inputs (time, "
                f"{expected[0]}, {system.B0.shape[1]}), and got {y.shape} and {np.shape(inputs)}."
            )
        first, extended = int(state.row[0]), np.concatenate([state.inputs, inputs])
        x = system.drive(extended)[1:]
        given = (
            np.zeros((1, 1, 1)) if boundary is None else as_matrix("boundary", boundary, x.shape)
        )
        x[:, 0] = given[:, 0]
        if first == 0:
            x[:1] = given[:1]
        e = np.empty_like(y)
        # A tuple's length is known when the kernel is compiled, so its small loops unroll.
        sizes = (0,) * len(system.A1), (0,) * len(system.C)
        _filter(
            *sizes,
            system.A1,
            system.A2,
            system.C,
            self.gain,
            max(first, 0),
            state.estimates,
            y,
            x,
            e,
        )
        state.inputs, state.row[0] = extended[-1:].copy(), first + len(y)
        return Filtered(e, x)


def advance_front(
    system: FornasiniMarchesini, P0: Array, front: Array, row: int
) -> tuple[Array, Array, Array]:
    """Take the front's covariance over one time row, in place; gives L, P⁻ and C P⁻ Cᵀ + R."""
    grid = 1, len(front) // len(P0) - 1
    Q, R = (noise_in_row(name, getattr(system, name), row, grid[1]) for name in "QR")
    handed, noise = np.vstack([system.A2, system.A1]), np.vstack([system.H2, system.H1])
    try:
        return _advance_front(handed, noise @ Q @ noise.T, system.C, R, P0, front, row == 0)
    except np.linalg.LinAlgError as error:
        raise InputError(
            "The 2-D filter has a singular innovation covariance. Give R > 0."
        ) from error


def noise_in_row(name: str, covariance: Array, row: int, positions: int) -> Array:
    now = covariance[min(row, len(covariance) - 1)] if covariance.ndim == 4 else covariance
    return over_grid(name, now, (1, positions))[0]


@kernel
def _advance_front(
    handed: Array, fresh: Array, C: Array, R: Array, P0: Array, front: Array, first_row: bool
) -> tuple[Array, Array, Array]:
    n, positions, size = len(P0), len(R), len(front)
    gains, predicted, S = (
        np.empty((positions, n, len(C))),
        np.empty((positions, n, n)),
        np.empty_like(R),
    )
    across, with_all = size - n, np.zeros((n, size))
    for j in range(positions):
        P, down = P0.copy(), j * n
        with_all[:] = 0.0  # the covariance of e⁻ with the whole front
        if j and not first_row:
            for a in range(n):
                for k in range(size):
                    with_all[a, k] = front[down + a, k] + front[across + a, k]
                for b in range(n):
                    P[a, b] = with_all[a, down + b] + with_all[a, across + b]
        innovation = _product(_product(C, P), C.T) + R[j]
        L = _product(_product(P, C.T), np.linalg.inv(innovation))
        # Joseph form: both errors handed on are G e⁻ - K v + H w.
        G, K = _product(handed, np.eye(n) - _product(L, C)), _product(handed, L)
        own = _product(_product(G, P), G.T) + _product(_product(K, R[j]), K.T) + fresh[j]
        others = _product(G, with_all)
        for a in range(2 * n):
            at = down + a if a < n else across + a - n
            for k in range(size):
                front[at, k] = front[k, at] = others[a, k]
        for a in range(2 * n):
            for b in range(2 * n):
                at, to = (
                    (down + a if a < n else across + a - n),
                    (down + b if b < n else across + b - n),
                )
                front[at, to] = (own[a, b] + own[b, a]) / 2
        gains[j], predicted[j], S[j] = L, P, innovation
    return gains, predicted, S


@kernel
def _product(left: Array, right: Array) -> Array:
    """For matrices too small to repay a call to BLAS."""
    product = np.zeros((left.shape[0], right.shape[1]))
    for a in range(left.shape[0]):
        for b in range(left.shape[1]):
            for k in range(right.shape[1]):
                product[a, k] += left[a, b] * right[b, k]
    return product


@kernel
def _filter(
    states: tuple[int, ...],
    outputs: tuple[int, ...],
    A1: Array,
    A2: Array,
    C: Array,
    gain: Array,
    first: int,
    last: Array,
    y: Array,
    x: Array,
    e: Array,
) -> None:
    """`x` comes in as the inputs' terms and boundary means, and leaves as the estimates."""
    n, m = len(states), len(outputs)
    for i in range(len(y)):
        L = gain[min(first + i, len(gain) - 1)]
        for j in range(y.shape[1]):
            if j and first + i:
                for a in range(n):
                    total = x[i, j, a]
                    for b in range(n):
                        total += A1[a, b] * last[j - 1, b] + A2[a, b] * last[j, b]
                    x[i, j, a] = total
            for q in range(m):
                error = y[i, j, q]
                for b in range(n):
                    error -= C[q, b] * x[i, j, b]
                e[i, j, q] = error
            for a in range(n):
                total = x[i, j, a]
                for q in range(m):
                    total += 0.0 if np.isnan(e[i, j, q]) else L[j, a, q] * e[i, j, q]
                last[j, a] = x[i, j, a] = total
