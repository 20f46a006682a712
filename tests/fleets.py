"""Like tanks under one weather, each with planted offsets, gains and noise."""

import numpy as np
import pandas as pd
import scipy.signal

from tests.support import INPUTS, OUTPUTS, tank_log

LEVELS = np.array([5, 10, 20])
WEAK = 5  # its flow moves half as much


def make_of(number):
    """Offsets, gains and the added noise."""
    rng = np.random.default_rng([7, number])
    offset, gain = rng.normal(0, 0.8, 3), rng.normal(1, 0.05, 3)
    gain[1] = 0.5 if number == WEAK else gain[1]
    return offset, gain, 0.08 * (number == 2)


def fleet_log(rows, seed, numbers=range(12), weather=0.0):
    """In time order. The weather wanders on the pressure, and `weather` is added to it."""
    rng, logs = np.random.default_rng([8, seed]), []
    weather = weather + scipy.signal.lfilter([0.04], [1, -0.995], rng.standard_normal(rows))
    for number in numbers:
        log, (offset, gain, noise) = tank_log(rows, 1000 * seed + number), make_of(number)
        moved = log[OUTPUTS].to_numpy() - LEVELS + np.outer(weather, [0, 0, 1])
        added = noise * np.random.default_rng([9, seed, number]).standard_normal(moved.shape)
        log[OUTPUTS] = (LEVELS + offset + gain * moved + added).round(5)
        logs.append(log.assign(tank=f"T{number}")[["time", "tank", *INPUTS, *OUTPUTS]])
    return pd.concat(logs).sort_values("time", kind="stable", ignore_index=True)


def with_bias(log, tank, column, size, start):
    """From that time on."""
    return log.assign(
        **{column: log[column] + size * ((log["tank"] == tank) & (log["time"] >= start))}
    )
