"""Sensor faults and harmless drift, applied to readings."""

import numpy as np

from faultbank.core.numerics import Array
from faultbank.faults.catalogue import Episode, Fault

DRIFT_VARIANCE = 1 / 9  # of what `drifted` adds, over the square of its largest


def inject(values: Array, fault: Fault, episode: Episode, rng: np.random.Generator) -> Array:
    """A copy of (time, positions, signals) as the faulty sensor would have logged it."""
    faulty = values.copy()
    reading = faulty[:, :, fault.signal]
    size = episode.profile(*reading.shape)
    if fault.kind == "bias":
        reading += size
    elif fault.kind == "gain":
        reading *= 1 + size
    elif fault.kind == "noise":
        reading += size * rng.standard_normal(size.shape)
    else:
        reading[episode.cells] = reading[episode.cells][0]
    return faulty


def drifted(values: Array, offset: Array, gain: Array, rng: np.random.Generator) -> Array:
    """Every sensor slightly off, by at most `offset` and `gain` (signals,).

    Each run draws how far its sensors have drifted overall, so nearly clean runs occur too.
    """
    amount = rng.random() * rng.uniform(-1, 1, values.shape[1:])
    return values * (1 + amount * gain) + amount * offset
