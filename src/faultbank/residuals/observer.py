"""Output observers: poles placed by hand, or where they best tell a fault from health."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from faultbank.core.errors import InputError
from faultbank.core.numerics import Array
from faultbank.residuals.kalman import ObserverBank
from faultbank.systems.arx import Arx

CANDIDATE_POLES = np.linspace(0.0, 0.95, 20)
_START = 100  # rows left out of the cost, so that it does not measure the start


def place_poles(models: Sequence[Arx], poles: Sequence[Sequence[complex]]) -> ObserverBank:
    """Observers whose error dynamics A - K C have `poles[i]` for output i.

    The last pole is repeated where a model has more states than poles.
    """
    bank = ObserverBank.from_arx(models)
    gain = np.zeros_like(bank.a)
    for j, (model, given) in enumerate(zip(models, poles, strict=True)):
        wanted = [*given, *[given[-1]] * model.order][: model.order]
        polynomial = np.poly(wanted)
        if np.abs(wanted).max() >= 1 or np.iscomplexobj(polynomial):
            raise InputError(
                f"Observer poles {wanted} must lie inside the unit circle, and complex ones "
                "must come in conjugate pairs."
            )
        gain[: model.order, j] = model.a + polynomial[1:]
    return replace(bank, gain=gain)


def pole_cost(
    models: Sequence[Arx],
    healthy: tuple[Array, Array],
    faulty: tuple[Array, Array],
    candidates: Array = CANDIDATE_POLES,
) -> Array:
    """V(p) = ‖r‖² healthy / ‖r‖² faulty, (candidates, outputs), with all poles at p.

    `healthy` and `faulty` are (inputs, outputs), each (runs, time, signals).
    """

    def power(bank: ObserverBank, data: tuple[Array, Array]) -> Array:
        skipped = min(_START, data[1].shape[1] // 3)
        return np.nanmean(bank.run(*data)[:, skipped:] ** 2, axis=(0, 1))

    banks = [place_poles(models, [[pole]] * len(models)) for pole in candidates]
    return np.array([power(bank, healthy) / power(bank, faulty) for bank in banks])
