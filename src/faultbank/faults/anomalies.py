"""Disturbances like no taught fault, from which the network learns to say `unknown`."""

import numpy as np
import scipy.signal

from faultbank.core.numerics import Array

_LASTING = 0.6  # the share that never end
_SPAN = 8.0  # the largest anomaly, in multiples of the smallest


def wandering(shape: tuple[int, ...], memory: float, rng: np.random.Generator) -> Array:
    """Stationary AR(1) noise of unit variance along the first axis."""
    pole, white = 1 - 1 / memory, rng.standard_normal(shape)
    white[1:] *= np.sqrt(1 - pole**2)
    return np.asarray(scipy.signal.lfilter([1], [1, -pole], white, axis=0))


def anomaly(
    shape: tuple[int, int],
    level: Array,
    noise: Array | None,
    memory: float,
    alone: bool,
    offsets_are_taught: bool,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """What to add to the outputs (time, positions, outputs), and the cells that it covers.

    It is a shift of several outputs, a swing to one side or both within about
    `memory` rows, or more noise. `level` and `noise` (outputs,) are the least that count;
    `noise` is None where it is a taught fault. Where pairs of faults are taught, it must be
    `alone` on one output, or it would look like them. Likewise one output shifts by itself only
    where no offsets are taught.
    """
    (rows, positions), outputs = shape, len(level)
    shifts = not offsets_are_taught or (outputs > 1 and not alone)
    possible = {"swing": True, "noise": noise is not None, "shift": shifts}
    kind = rng.choice([name for name in possible if possible[name]])
    beyond_one = kind == "shift" and offsets_are_taught
    count = 1 if alone else min(beyond_one + rng.geometric(0.5), outputs)
    weights = np.zeros(outputs)
    weights[rng.choice(outputs, count, replace=False)] = rng.choice([-1, 1], count)
    weights *= rng.uniform(0.5, 1, outputs) * _SPAN ** rng.random()
    if kind == "shift":
        unsteadiness = 0.5 * (rng.random() < 0.3)
        added = (1 + unsteadiness * wandering((rows, 1), memory, rng)) * weights * level
    elif kind == "swing":
        course = wandering((rows, 1), memory ** np.sqrt(rng.random()), rng) + rng.uniform(0, 2)
        added = (course.clip(min=0) if rng.random() < 0.5 else course) * weights * level
    else:
        assert noise is not None
        added = rng.standard_normal((rows, outputs)) * weights * noise

    onset = int(rng.uniform(0, 0.4) * rows)
    end = rows if rng.random() < _LASTING else int(rng.uniform(0.6, 0.9) * rows)
    first = int(rng.integers(positions))
    covered = np.zeros(shape, dtype=bool)
    covered[onset:end, first : first + rng.integers(1, 4)] = True
    return covered[:, :, None] * added[:, None], covered
