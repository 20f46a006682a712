"""Random courses over time, each of about unit variance: what drives and disturbs a plant."""

import numpy as np
import scipy.signal

from faultbank.core.numerics import Array
from faultbank.plants.plant import random_levels


def log_uniform(low: float, high: float, rng: np.random.Generator) -> float:
    return float(low * (high / low) ** rng.random())


def lagged(values: Array, time_constant: float, dead_time: int = 0) -> Array:
    """Through a first-order lag and a delay, in rows, from rest at the first value."""
    pole = np.exp(-1 / time_constant)
    delayed = np.r_[np.zeros(dead_time), values - values[0]][: len(values)]
    return values[0] + scipy.signal.lfilter([1 - pole], [1, -pole], delayed)


def wandering(rows: int, time_constant: float, rng: np.random.Generator) -> Array:
    """Stationary AR(1) noise. Half the time it is smoothed, as mass and heat smooth it."""
    pole, white = np.exp(-1 / time_constant), rng.standard_normal(rows)
    white[1:] *= np.sqrt(1 - pole**2)
    course = scipy.signal.lfilter([1], [1, -pole], white)
    smoothing = time_constant * log_uniform(0.01, 0.5, rng)
    return lagged(course, smoothing) if rng.random() < 0.5 else course


def steps(rows: int, hold: float, rng: np.random.Generator) -> Array:
    return np.sqrt(3) * random_levels(rows, 1, hold, rng)[:, 0]


def switching(rows: int, hold: float, rng: np.random.Generator) -> Array:
    """0 or 1. It may be on for a small share of the time."""
    return (steps(rows, hold, rng) > rng.uniform(-0.5, 1.2)).astype(float)


def daily(rows: int, day: float, rng: np.random.Generator) -> Array:
    """A cycle whose height varies. Like sunshine, it may rest at zero for half of it."""
    wave = np.sin(2 * np.pi * (np.arange(rows) / day + rng.random()))
    wave = 2 * wave.clip(min=0) if rng.random() < 0.4 else wave
    return wave * (1.3 + 0.35 * wandering(rows, 2 * day, rng))


def upsets(rows: int, count: float, length: float, rng: np.random.Generator) -> Array:
    """About `count` pulses that die away over `length` rows."""
    impulses = (rng.random(rows) < count / rows) * rng.standard_t(5, rows)
    impulses[0] = 0
    return 3 * length * lagged(lagged(impulses, length), length * log_uniform(0.05, 1, rng))
