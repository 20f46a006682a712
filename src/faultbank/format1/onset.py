"""When a fault began: the maximum-likelihood change point of its trace."""

from dataclasses import dataclass

import numpy as np

from faultbank.core.kernels import kernel
from faultbank.core.numerics import Array

_REVISED_FOR = 40  # rows after a fault is named; then the estimate stands


@dataclass
class OnsetState:
    traces: Array  # (rows, positions, faults) a ring of the latest rows
    times: Array
    cursor: Array
    latched: Array  # (positions, 3): the fault, the rows since it was named, its onset

    @classmethod
    def start(cls, rows: int, positions: int, faults: int) -> "OnsetState":
        latched = np.tile([-1.0, 0.0, np.nan], (positions, 1))
        cursor = np.zeros(1, dtype=np.int64)
        return cls(np.zeros((rows, positions, faults)), np.full(rows, np.nan), cursor, latched)

    def advance(self, time: Array, trace: Array, fault: Array) -> Array:
        """`fault` (time, positions) is an index, -1 for health or -2 for an unknown fault."""
        state = self.traces, self.times, self.cursor, self.latched
        return _onsets(np.ascontiguousarray(time), np.ascontiguousarray(trace), fault, *state)


@kernel
def _onsets(
    time: Array,
    trace: Array,
    fault: Array,
    traces: Array,
    times: Array,
    cursor: Array,
    latched: Array,
) -> Array:
    onsets = np.empty(fault.shape)
    at = cursor[0] % len(times)
    for t in range(len(time)):
        at = (at + 1) % len(times)
        times[at] = time[t]
        for p in range(fault.shape[1]):
            for f in range(trace.shape[2]):
                traces[at, p, f] = trace[t, p, f]
            named = fault[t, p]
            latched[p, 1] = latched[p, 1] + 1 if named == latched[p, 0] else 0
            latched[p, 0] = named
            if named == -1:
                latched[p, 2] = np.nan
            elif named >= 0 and latched[p, 1] < min(_REVISED_FOR, len(times) // 2):
                age = _age(traces, times, at, p, named)
                # A fault older than the ring keeps the onset that it was given before.
                if age < 0.9 * len(times) or np.isnan(latched[p, 2]):
                    latched[p, 2] = times[(at - age) % len(times)]
            elif np.isnan(latched[p, 2]):
                latched[p, 2] = time[t]
            onsets[t, p] = latched[p, 2]
    cursor[0] = at
    return onsets


@kernel
def _age(traces: Array, times: Array, at: int, position: int, fault: int) -> int:
    """The n - 1 that maximises (Σ w x)² / Σ w² over the last n rows, w a step or a ramp."""
    step = ramp = best = 0.0
    age = 0
    for back in range(len(times)):
        row = (at - back) % len(times)
        if np.isnan(times[row]):
            break
        n = back + 1
        step += traces[row, position, fault]
        ramp += step
        likelihood = max(step**2 / n, ramp**2 / (n * (n + 1) * (2 * n + 1) / 6))
        if likelihood > best:
            best, age = likelihood, back
    return age
