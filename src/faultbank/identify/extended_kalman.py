"""The extended Kalman filter on compiled equations.

    x⁻ = F(x, signals of the row before),    P⁻ = F' P F'ᵀ + Q
    e = y - h(x⁻, signals),    K = P⁻ Hᵀ (H P⁻ Hᵀ + R)⁻¹,    x = x⁻ + K e

R is diagonal, so the sensors are taken one after the other, and a missing one is just skipped.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from faultbank.core.kernels import inlined, kernel
from faultbank.core.numerics import Array
from faultbank.systems.equations import Equations, Machine, load, move, shaped, slope
from faultbank.systems.program import execute


class Filtered(NamedTuple):
    """Each is (time, outputs), but the last two, which are (time, states)."""

    innovations: Array  # NaN where the output or a signal is missing
    variances: Array
    surprises: Array  # each innovation less what the sensors before it have explained, and
    surprise_variances: Array  # its variance; together they give the likelihood
    remainders: Array  # what the corrected state leaves of each innovation
    states: Array
    corrections: Array


@dataclass
class ExtendedState:
    x: Array  # NaN before the first row
    P: Array
    signals: Array  # of the last row


@dataclass(frozen=True)
class ExtendedKalman:
    equations: Equations
    quantities: Array
    first: Array  # (states,) the mean at a start, and
    first_variance: Array
    process_variance: Array  # (states,) per unit of time, or per row for discrete equations
    sensor_variance: Array  # (outputs,) infinite for one that is only compared, and never used
    proportional: Array = field(
        default_factory=lambda: np.zeros(1)
    )  # R also has this times the prediction squared
    reach: Array | None = None  # (states,) how far each may be corrected away from `first`
    renewed: Array | None = None  # marks those whose variance is topped up to the first each row

    def start(self) -> ExtendedState:
        n = len(self.equations.states)
        return ExtendedState(
            np.full(n, np.nan), np.zeros((n, n)), np.zeros(len(self.equations.signals))
        )

    def run(
        self,
        signals: Array,
        outputs: Array,
        steps: Array | float = 1.0,
        state: ExtendedState | None = None,
    ) -> Filtered:
        """Filter (time, signals) and (time, outputs), advancing `state` in place.

        `steps` is the time since the row before. The filter starts anew where that is NaN, after a
        missing signal, and after the equations have given no number.
        """
        equations, now, rows = self.equations, state or self.start(), len(outputs)
        n, m = len(equations.states), len(equations.outputs)
        found = Filtered(*np.empty((5, rows, m)), *np.empty((2, rows, n)))
        by_state = self.first, self.first_variance, self.process_variance
        by_output = self.sensor_variance, self.proportional
        reach = np.inf if self.reach is None else self.reach
        renewed = 0.0 if self.renewed is None else self.renewed * self.first_variance
        _filter(
            equations.machine(),
            shaped("quantities", self.quantities, len(equations.quantities)),
            np.array([shaped("A state's setting", own, n) for own in (*by_state, reach, renewed)]),
            np.array([shaped("A sensor's setting", own, m) for own in by_output]),
            shaped("signals", signals, rows, len(equations.signals)),
            shaped("outputs", outputs, rows, m),
            shaped("steps", steps, rows),
            now.x.reshape(n),
            now.P.reshape(n, n),
            now.signals.reshape(len(equations.signals)),
            found,
        )
        return found


@kernel
def _filter(
    machine: Machine,
    quantities: Array,
    by_state: Array,
    by_output: Array,
    signals: Array,
    y: Array,
    steps: Array,
    x: Array,
    P: Array,
    last: Array,
    found: Filtered,
) -> None:
    n, m, first_signal = len(x), y.shape[1], len(x) + len(quantities)
    F, spare, H, PH, shift = np.empty((n, n)), np.empty((n, n)), np.empty((m, n)), x * 0, x * 0
    R = np.empty(m)
    load(machine, n, quantities)
    load(machine, first_signal, last)
    for t in range(len(y)):
        if n and not np.isnan(steps[t] + x[0]):
            move(machine, x, F, steps[t])
            _propagate(P, F, by_state[2], 1.0 if machine.discrete else steps[t], spare)
        health, unknown = steps[t], 0.0
        for i in range(n):
            health += x[i] + P[i, i]
        for i in range(n if not abs(health) < np.inf else 0):
            x[i] = by_state[0, i]
            for k in range(n):
                P[i, k] = by_state[1, i] * (i == k)
        for i in range(len(last)):
            machine.slots[machine.places[first_signal + i]] = last[i] = signals[t, i]
            unknown += 0 * last[i]
        load(machine, 0, x)
        execute(machine.readings, machine.slots)
        for j in range(m):
            predicted = machine.slots[machine.read[j]]
            error, R[j] = y[t, j] - predicted + unknown, by_output[0, j]
            R[j] += by_output[1, j] * predicted * predicted
            found.innovations[t, j] = error if abs(error) < np.inf else np.nan
            for i in range(n):
                H[j, i] = slope(machine, machine.read[m + j * n + i])
        _correct(P, H, R, PH, shift, found, t)
        for i in range(n):
            centre, reach = by_state[0, i], by_state[3, i]
            corrected = min(max(x[i] + shift[i], centre - reach), centre + reach)
            P[i, i] = max(P[i, i], by_state[4, i])
            found.corrections[t, i] = corrected - x[i]
            found.states[t, i] = x[i] = corrected + unknown


@inlined
def _propagate(P: Array, F: Array, Q: Array, elapsed: float, FP: Array) -> None:
    n = len(P)
    for i in range(n):
        for j in range(n):
            total = 0.0
            for k in range(n):
                total += F[i, k] * P[k, j]
            FP[i, j] = total
    for i in range(n):
        for j in range(i + 1):
            total = Q[i] * elapsed if i == j else 0.0
            for k in range(n):
                total += FP[i, k] * F[j, k]
            P[i, j] = P[j, i] = total


@inlined
def _correct(
    P: Array, H: Array, R: Array, PH: Array, shift: Array, found: Filtered, t: int
) -> None:
    """Update P for row t, and leave in `shift` what x is to be corrected by."""
    n, m = len(P), len(R)
    for j in range(m):
        found.variances[t, j] = _project(P, H, j, PH) + (R[j] if R[j] < np.inf else 0.0)
    for i in range(n):
        shift[i] = 0.0
    for j in range(m):
        surprise, variance = _left(found, t, H, j, shift), _project(P, H, j, PH) + R[j]
        found.surprises[t, j], found.surprise_variances[t, j] = surprise, variance
        if 0 < variance < np.inf and not np.isnan(surprise):
            for i in range(n):
                gain = PH[i] / variance
                shift[i] += gain * surprise
                for k in range(i + 1):
                    P[i, k] = P[k, i] = P[i, k] - gain * PH[k]
    for j in range(m):
        found.remainders[t, j] = _left(found, t, H, j, shift)


@inlined
def _project(P: Array, H: Array, j: int, PH: Array) -> float:
    """h P hᵀ for row j of H, leaving P hᵀ in `PH`."""
    variance = 0.0
    for i in range(len(P)):
        total = 0.0
        for k in range(len(P)):
            total += P[i, k] * H[j, k]
        PH[i] = total
        variance += H[j, i] * total
    return max(variance, 0.0)


@inlined
def _left(found: Filtered, t: int, H: Array, j: int, shift: Array) -> float:
    left = found.innovations[t, j]
    for i in range(len(shift)):
        left -= H[j, i] * shift[i]
    return left
