"""Compiled equations: stepping them through time, and simulating them.

A continuous model takes exponential Euler steps, x ← x + h φ(h J) f with φ(M) = (e^M - I) / M and
the Jacobian J. They are exact for a linear model, and stay stable on a stiff one. Signals are held
from one row to the next.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from faultbank.core.errors import InputError
from faultbank.core.kernels import inlined, kernel
from faultbank.core.numerics import Array
from faultbank.systems.program import Program, execute

MOST_SUBSTEPS = 32
_SMALL_NORM, _TAYLOR_TERMS = 0.125, 7  # the series of φ is then right to 1e-11
_MOST_HALVINGS = 80


class Machine(NamedTuple):
    """What the kernels need of the equations, and their room to work in."""

    places: Array
    slots: Array
    motion: Array
    moved: Array
    readings: Array
    read: Array
    discrete: bool
    substeps: int
    matrices: Array  # (4, states, states + 1)


class Simulated(NamedTuple):
    outputs: Array  # (time, outputs)
    states: Array


@dataclass(frozen=True)
class Equations:
    """Made by `Formulas.compile`. Each program gives its values, then their Jacobian by x."""

    states: tuple[str, ...]
    quantities: tuple[str, ...]
    signals: tuple[str, ...]
    outputs: tuple[str, ...]
    places: Array  # the slots of the states, the quantities and the signals
    slots: Array
    motion: Program
    readings: Program
    discrete: bool
    substeps: int  # in each row

    def __post_init__(self) -> None:
        n, slots = len(self.states), len(self.slots)
        counts = n + len(self.quantities) + len(self.signals), n, len(self.outputs)
        parts = Program(self.motion.code, self.places), self.motion, self.readings
        sizes = [len(part.results) for part in parts]
        if (
            sizes != [counts[0], counts[1] * (n + 1), counts[2] * (n + 1)]
            or self.slots.ndim != 1
            or not all(part.fits(slots) for part in parts)
            or not 1 <= self.substeps <= MOST_SUBSTEPS
        ):
            raise ValueError("the compiled equations do not fit together")

    def machine(self) -> Machine:
        n = len(self.states)
        return Machine(
            self.places,
            self.slots.astype(float),
            self.motion.code,
            self.motion.results,
            self.readings.code,
            self.readings.results,
            bool(self.discrete),
            1 if self.discrete else int(self.substeps),
            np.zeros((4, n, n + 1)),
        )

    def simulate(
        self,
        start: Array,
        quantities: Array,
        signals: Array,
        steps: Array | float = 1.0,
        pushes: Array | None = None,
        misreadings: Array | None = None,
    ) -> Simulated:
        """`quantities` may change from row to row, and `signals` is (time, signals).

        `steps` is the time since the row before; where it is NaN, the states start anew.
        `pushes` (time, states) add to the states. With `misreadings` (time, outputs), a signal that
        is also an output is not taken from `signals`, but is the simulated one plus those.
        """
        rows, n, m = len(signals), len(self.states), len(self.outputs)
        known = np.hstack(
            [
                shaped("quantities", quantities, rows, len(self.quantities)),
                shaped("signals", signals, rows, len(self.signals)),
            ]
        )
        looped = [
            (output, len(self.quantities) + self.signals.index(name))
            for output, name in enumerate(self.outputs)
            if name in self.signals and misreadings is not None
        ]
        found = Simulated(np.empty((rows, m)), np.empty((rows, n)))
        _simulate(
            self.machine(),
            shaped("start", start, n),
            known,
            shaped("steps", steps, rows),
            shaped("pushes", 0.0 if pushes is None else pushes, rows, n),
            np.array(looped, np.int64).reshape(-1, 2),
            shaped("misreadings", 0.0 if misreadings is None else misreadings, rows, m),
            *found,
        )
        return found


def shaped(name: str, values: Array | float, *shape: int) -> Array:
    """A contiguous copy of that shape: the kernels do not check their indices."""
    try:
        return np.array(np.broadcast_to(values, shape), dtype=float, order="C")
    except ValueError as error:
        raise InputError(f"{name} has shape {np.shape(values)}, and {shape} is needed.") from error


@inlined
def load(machine: Machine, first: int, values: Array) -> None:
    """Set the variables from number `first` on."""
    for i in range(len(values)):
        machine.slots[machine.places[first + i]] = values[i]


@inlined
def slope(machine: Machine, slot: int) -> float:
    """An entry of a Jacobian. Where it is infinite, as a root's is at 0, it is of no use."""
    value = machine.slots[slot]
    return value if abs(value) < np.inf else 0.0


@inlined
def move(machine: Machine, x: Array, F: Array, elapsed: float) -> None:
    """Take x to the next row, under the variables that are loaded. F becomes its Jacobian."""
    n, slots, moved = len(x), machine.slots, machine.moved
    if machine.discrete:
        load(machine, 0, x)
        execute(machine.motion, slots)
        for i in range(n):
            x[i] = slots[moved[i]]
            for j in range(n):
                F[i, j] = slope(machine, moved[n + i * n + j])
        return
    M, D, spare = machine.matrices[0], machine.matrices[1], machine.matrices[2]
    step = elapsed / machine.substeps
    for substep in range(machine.substeps):
        load(machine, 0, x)
        execute(machine.motion, slots)
        for i in range(n):
            M[i, n] = step * slots[moved[i]]
            for j in range(n):
                M[i, j] = step * slope(machine, moved[n + i * n + j])
        _exponential_less_one(M, D, spare)
        for i in range(n):
            x[i] += D[i, n]
            for j in range(n):
                spare[i, j] = F[i, j] if substep else 1.0 * (i == j)
        for i in range(n):
            for j in range(n):
                total = spare[i, j]
                for k in range(n):
                    total += D[i, k] * spare[k, j]
                F[i, j] = total


@inlined
def _exponential_less_one(M: Array, D: Array, spare: Array) -> None:
    """D = e^M - I for M = [h J, h f] with a row of zeros below, by scaling and squaring."""
    n, norm, scale, halvings = len(M), 0.0, 1.0, 0
    for i in range(n):
        total = 0.0
        for j in range(n):
            total += abs(M[i, j])
        norm = max(norm, total)
    while norm * scale > _SMALL_NORM and halvings < _MOST_HALVINGS:
        scale, halvings = scale / 2, halvings + 1
    for i in range(n):
        for j in range(n + 1):
            D[i, j] = M[i, j] * scale / _TAYLOR_TERMS
    for term in range(_TAYLOR_TERMS - 1, 0, -1):  # Horner: D ← M (I + D) / term
        _multiply_add(M, D, 1.0, scale / term, spare)
    for _ in range(halvings):  # D ← D (2 I + D)
        _multiply_add(D, D, 2.0, 1.0, spare)


@inlined
def _multiply_add(A: Array, D: Array, diagonal: float, factor: float, spare: Array) -> None:
    """D ← factor A (diagonal I + D)"""
    n = len(A)
    for i in range(n):
        for j in range(n + 1):
            total = diagonal * A[i, j]
            for k in range(n):
                total += A[i, k] * D[k, j]
            spare[i, j] = factor * total
    for i in range(n):
        for j in range(n + 1):
            D[i, j] = spare[i, j]


@kernel
def _simulate(
    machine: Machine,
    start: Array,
    known: Array,
    steps: Array,
    pushes: Array,
    looped: Array,
    misreadings: Array,
    outputs: Array,
    states: Array,
) -> None:
    n, slots = len(start), machine.slots
    x, F = start.copy(), machine.matrices[3]
    for t in range(len(known)):
        if t and not np.isnan(steps[t]):
            move(machine, x, F, steps[t])
        for i in range(n):
            states[t, i] = x[i] = (start[i] if np.isnan(steps[t]) else x[i]) + pushes[t, i]
        load(machine, 0, x)
        load(machine, n, known[t])
        for _ in range(1 + len(looped)):  # an output may read another
            execute(machine.readings, slots)
            for k in range(len(looped)):
                output, place = looped[k, 0], machine.places[n + looped[k, 1]]
                slots[place] = slots[machine.read[output]] + misreadings[t, output]
        for j in range(outputs.shape[1]):
            outputs[t, j] = slots[machine.read[j]]
