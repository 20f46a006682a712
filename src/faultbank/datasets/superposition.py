"""The effect of a parameter fault by a study's equations, superposed on a healthy log."""

import numpy as np

from faultbank.core.errors import InputError, listing
from faultbank.core.numerics import Array
from faultbank.datasets.physics import Physics, gapless
from faultbank.faults.anomalies import wandering
from faultbank.faults.catalogue import changed
from faultbank.logs.log import Log

_SIDE_EFFECT = 0.7  # on an output that the equations leave out, relative to that on their own
_MOST_TAKEN = 1.2  # the share of the effect that an output which they read may take on itself
_WEAK = 0.17  # a gain so small that the output would have to move absurdly far for that
_NUDGE = 0.01  # deviations: the step of a finite difference


def effect_of(
    physics: Physics, log: Log, sizes: dict[str, Array], shifts: Array | float = 0.0
) -> tuple[Array, Array]:
    """How the outputs of the equations and their states move, each (time, ·), when quantities
    change by `sizes` (time,), and the true signals by `shifts` (time, signals).

    Both simulations get the filter's corrections, so the effect is that at the states which
    the plant really went through.
    """
    kalman, names = physics.box.kalman, list(physics.formulas.quantities)
    known = gapless(log.values[:, 0])
    steps, signals, outputs = physics.record(Log(log.time, known[:, None]))
    corrections = np.nan_to_num(kalman.run(signals, outputs, steps).corrections)
    quantities = np.tile(kalman.quantities, (len(log), 1))
    sound = kalman.equations.simulate(kalman.first, quantities, signals, steps, corrections)
    for name, size in sizes.items():
        at = names.index(name)
        quantities[:, at] = changed(quantities[:, at], size, physics.formulas.quantities[name])
    signals = physics.record(Log(log.time, (known + shifts)[:, None])).signals
    faulty = kalman.equations.simulate(
        kalman.first, quantities, signals, steps, corrections, outputs - sound.outputs
    )
    moved = faulty.outputs - sound.outputs
    if (~np.isfinite(moved) & np.isfinite(sound.outputs)).any():
        raise InputError(
            f"The equations give no number under a fault of {listing(sizes) or 'a sensor'}. "
            "Make the fault smaller, or guard roots and logarithms as in sqrt(max(x, 0))."
        )
    return np.nan_to_num(moved), np.nan_to_num(faulty.states - sound.states)


def with_parameter_faults(
    physics: Physics, log: Log, sizes: dict[str, Array], scale: Array, rng: np.random.Generator
) -> Array:
    """The log's values with the effect of parameter faults, whose `sizes` go by quantity.

    What a fault does to outputs that the equations leave out is not known. Each run therefore
    moves those at random in step with it, and an estimator learns to rest nothing on them.
    Where the equations read such an output, it may be the one that gives way: a leak need not
    lower the measured flow, and may raise the pressure instead.
    """
    covered, effect = physics.covered, effect_of(physics, log, sizes)[0]
    others = [k for k in range(len(physics.layout.inputs), len(scale)) if k not in covered]
    shifts = np.zeros((len(log), len(scale)))
    if others:
        relative = effect / scale[covered]
        shown = (relative**2).sum(axis=0).argmax()
        gains = np.array([_gain(physics, log, k, scale)[shown] for k in others])
        weights = _SIDE_EFFECT * rng.standard_normal(len(others))
        weights -= rng.uniform(0, _MOST_TAKEN, len(others)) * gains / (gains**2 + _WEAK**2)
        memory = len(log) ** rng.uniform(0.4, 1)
        unsteadiness = rng.random() * wandering((len(log), len(others)), memory, rng) / 2
        weights = weights * (1 + unsteadiness)
        shifts[:, others] = relative[:, [shown]] * weights * scale[others]
        effect = effect_of(physics, log, sizes, shifts)[0]
    shifts[:, covered] = effect
    return log.values + shifts[:, None]


def _gain(physics: Physics, log: Log, signal: int, scale: Array) -> Array:
    """From a signal to each output of the equations, in their deviations."""
    if physics.layout.signals[signal] not in physics.formulas.signals:
        return np.zeros(len(physics.covered))
    effect = effect_of(physics, log, {}, _NUDGE * scale * np.eye(len(scale))[signal])[0]
    return np.asarray(np.median(effect, axis=0) / _NUDGE / scale[physics.covered])
