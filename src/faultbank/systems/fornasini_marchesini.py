"""2-D systems over time i and position j. Arrays are (time, positions, ·)."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from faultbank.core.errors import InputError
from faultbank.core.kernels import kernel
from faultbank.core.numerics import Array
from faultbank.systems.state_space import as_matrix

_ANGLES = np.exp(1j * np.linspace(0, np.pi, 721))


class Trajectory(NamedTuple):
    states: Array
    outputs: Array


@dataclass(frozen=True)
class FornasiniMarchesini:
    """x(i, j) = A1 x(i, j-1) + A2 x(i-1, j) + B0 u(i-1, j-1) + B1 u(i, j-1) + B2 u(i-1, j)
              + F1 f(i, j-1) + F2 f(i-1, j) + H1 w(i, j-1) + H2 w(i-1, j)
    y(i, j) = C x(i, j) + Kf f(i, j) + v(i, j)

    The states in row 0 and in column 0 are boundary conditions. cov w = Q and cov v = R, each
    one matrix, or (positions, ·, ·), or (time, positions, ·, ·). Make one with `of`.
    """

    A1: Array
    A2: Array
    C: Array
    B0: Array
    B1: Array
    B2: Array
    F1: Array
    F2: Array
    Kf: Array
    H1: Array
    H2: Array
    Q: Array
    R: Array

    @classmethod
    def of(cls, A1: ArrayLike, A2: ArrayLike, C: ArrayLike, **others: Any) -> "FornasiniMarchesini":
        """Checks every shape. A matrix that is left out is zero."""
        given = {name: value for name, value in others.items() if value is not None}
        n, outputs = len(A1), len(C)  # type: ignore[arg-type]

        def columns(*names: str) -> int:
            present = [given[name] for name in names if name in given]
            return len(np.atleast_1d(present[0][0])) if present else 0

        inputs, faults, noises = (
            columns("B0", "B1", "B2"),
            columns("F1", "F2", "Kf"),
            columns("H1", "H2"),
        )
        shapes = dict.fromkeys(("B0", "B1", "B2"), (n, inputs))
        shapes |= {"F1": (n, faults), "F2": (n, faults), "Kf": (outputs, faults)}
        shapes |= {"H1": (n, noises), "H2": (n, noises)}
        if unknown := set(given) - {*shapes, "Q", "R"}:
            raise InputError(f"A Fornasini-Marchesini model has no matrix {', '.join(unknown)}.")
        return cls(
            as_matrix("A1", A1, (n, n)),
            as_matrix("A2", A2, (n, n)),
            as_matrix("C", C, (outputs, n)),
            **{
                k: as_matrix(k, given.get(k, np.zeros(shape)), shape) for k, shape in shapes.items()
            },
            Q=as_covariance("Q", given.get("Q", np.zeros((noises, noises))), noises),
            R=as_covariance("R", given.get("R", np.zeros((outputs, outputs))), outputs),
        )

    def transitions(self, rows: int, positions: int) -> Array:
        """Φ[i, j] = A1 Φ[i, j-1] + A2 Φ[i-1, j], Φ[0, 0] = I: from a cell onwards."""
        padded = np.zeros((rows + 1, positions + 1, *self.A1.shape))
        for i, j in np.ndindex(rows, positions):
            carried = self.A1 @ padded[i + 1, j] + self.A2 @ padded[i, j + 1]
            padded[i + 1, j + 1] = carried if i or j else np.eye(len(self.A1))
        return padded[1:, 1:]

    def transfer(self, z1: complex, z2: complex) -> Array:
        """C (I - A1 z1 - A2 z2)⁻¹ (B0 z1 z2 + B1 z1 + B2 z2); z1 shifts position, z2 time."""
        drive = self.B0 * z1 * z2 + self.B1 * z1 + self.B2 * z2
        return self.C @ np.linalg.solve(np.eye(len(self.A1)) - self.A1 * z1 - self.A2 * z2, drive)

    @property
    def spectral_radius(self) -> float:
        """The largest over ω of that of A1 + e^{jω} A2."""
        return float(np.abs(np.linalg.eigvals(self.A1 + _ANGLES[:, None, None] * self.A2)).max())

    @property
    def is_stable(self) -> bool:
        """On a grid of any width. An unstable model may still be bounded on a narrow strip."""
        return self.spectral_radius < 1

    @property
    def is_reconstructible(self) -> bool:
        """Whether (C, r A1 + s A2) is reconstructible, tried on a fine grid of directions r : s.

        Every mode that C does not see must then be at zero.
        """
        tilt = np.linspace(0, np.pi, 181)
        ratios = [*zip(np.cos(tilt), np.sin(tilt), strict=True), *((1.0, z) for z in _ANGLES[::8])]
        for r, s in ratios:
            powers = [
                np.linalg.matrix_power(r * self.A1 + s * self.A2, k)
                for k in range(len(self.A1) + 1)
            ]
            seen = np.vstack([self.C @ power for power in powers[:-1]])
            hidden = np.eye(len(self.A1)) - np.linalg.pinv(seen, rcond=1e-10) @ seen
            if np.linalg.norm(powers[-1] @ hidden) > 1e-8 * (np.linalg.norm(powers[-1]) + 1e-4):
                return False
        return True

    def drive(self, inputs: Array) -> Array:
        """What the inputs add to each state."""
        if np.ndim(inputs) != 3 or inputs.shape[2] != self.B0.shape[1]:
            raise InputError(
                f"The inputs must be (time, positions, {self.B0.shape[1]}), not {np.shape(inputs)}."
            )
        return _spread(np.ascontiguousarray(inputs, float), self.B0, self.B1, self.B2)

    def simulate(
        self,
        inputs: Array,
        faults: Array | None = None,
        boundary: Array | None = None,
        rng: np.random.Generator | None = None,
    ) -> Trajectory:
        """Of `boundary` (time, positions, states) row 0 and column 0 count. No rng, no noise."""
        x, grid = self.drive(inputs), inputs.shape[:2]
        added = np.zeros((*grid, len(self.C)))
        if faults is not None:
            faults = as_matrix("faults", faults, (*grid, self.Kf.shape[1]))
            x += _spread(faults, 0 * self.F1, self.F1, self.F2)
            added += faults @ self.Kf.T
        if rng is not None:
            x += _spread(
                _draw(over_grid("Q", self.Q, grid), grid, rng), 0 * self.H1, self.H1, self.H2
            )
            added += _draw(over_grid("R", self.R, grid), grid, rng)
        if boundary is not None:
            boundary = as_matrix("boundary", boundary, x.shape)
            x[0], x[:, 0] = boundary[0], boundary[:, 0]
        _propagate(self.A1, self.A2, x)
        return Trajectory(x, x @ self.C.T + added)


def roesser(
    A: ArrayLike, B: ArrayLike, C: ArrayLike, horizontal: int, **others: Any
) -> FornasiniMarchesini:
    """[xh(i, j+1); xv(i+1, j)] = A [xh; xv](i, j) + B u(i, j),  y = C [xh; xv].

    The first `horizontal` states move along positions, and the rest through time.
    """
    states = len(A)  # type: ignore[arg-type]
    if not 0 <= horizontal <= states:
        raise InputError(f"horizontal is {horizontal}, and the model has {states} states.")
    across = (np.arange(states) < horizontal)[:, None]
    a, b = as_matrix("A", A, (states, states)), as_matrix("B", B, (states, np.shape(B)[-1]))
    return FornasiniMarchesini.of(
        a * across, a * ~across, C, B1=b * across, B2=b * ~across, **others
    )


def as_covariance(name: str, value: ArrayLike, size: int) -> Array:
    """One matrix, or one for each position or cell."""
    try:
        leading = np.shape(value)[:-2][:2]
    except ValueError:
        leading = ()
    matrix = as_matrix(name, value, (*leading, size, size))
    if size:
        scale = np.sqrt(np.abs(np.diagonal(matrix, axis1=-1, axis2=-2))) + 1e-150
        unit = matrix / scale[..., None] / scale[..., None, :]
        if np.abs(unit - np.swapaxes(unit, -1, -2)).max() > 1e-9:
            raise InputError(f"{name} is not a covariance: it is not symmetric.")
        if np.linalg.eigvalsh(unit).min() < -1e-9:
            raise InputError(f"{name} is not a covariance: it has a negative eigenvalue.")
    return matrix


def over_grid(name: str, covariance: Array, grid: tuple[int, ...]) -> Array:
    """As (1 or time, positions, ·, ·)."""
    full = covariance[(None,) * (4 - covariance.ndim)]
    if 1 < len(full) < grid[0] or full.shape[1] not in (1, grid[1]):
        raise InputError(f"{name} is given over {covariance.shape[:-2]}, and the grid is {grid}.")
    full = full[: grid[0]]
    return np.ascontiguousarray(np.broadcast_to(full, (len(full), grid[1], *full.shape[2:])))


def square_root(covariance: Array) -> Array:
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0))[..., None, :]


def _draw(covariance: Array, grid: tuple[int, ...], rng: np.random.Generator) -> Array:
    white = rng.standard_normal((*grid, covariance.shape[-1]))
    return np.einsum("...ab,...b->...a", square_root(covariance), white)


@kernel
def _spread(u: Array, diagonal: Array, left: Array, above: Array) -> Array:
    x = np.zeros((u.shape[0], u.shape[1], len(left)))
    for i in range(1, u.shape[0]):
        for j in range(1, u.shape[1]):
            for a in range(len(left)):
                for q in range(u.shape[2]):
                    x[i, j, a] += diagonal[a, q] * u[i - 1, j - 1, q] + left[a, q] * u[i, j - 1, q]
                    x[i, j, a] += above[a, q] * u[i - 1, j, q]
    return x


@kernel
def _propagate(A1: Array, A2: Array, x: Array) -> None:
    for i in range(1, x.shape[0]):
        for j in range(1, x.shape[1]):
            for a in range(len(A1)):
                for b in range(len(A1)):
                    x[i, j, a] += A1[a, b] * x[i, j - 1, b] + A2[a, b] * x[i - 1, j, b]
