"""The time of day and of the week, as signals."""

from collections.abc import Sequence

import numpy as np

from faultbank.core.numerics import Array
from faultbank.logs.stamps import DAY

PERIODS = {"time of day": DAY, "time of week": 7 * DAY}


def cycle_names(cycles: Sequence[str]) -> tuple[str, ...]:
    return tuple(f"{cycle}.{part}" for cycle in cycles for part in ("cos", "sin"))


def cycle_values(cycles: Sequence[str], wall: Array) -> Array:
    """(time, 2 cycles) from seconds on the plant's own clocks."""
    turns = [2 * np.pi * (wall % PERIODS[cycle]) / PERIODS[cycle] for cycle in cycles]
    parts = [part(turn) for turn in turns for part in (np.cos, np.sin)]
    return np.array(parts).reshape(2 * len(cycles), len(wall)).T
