"""How a user's model is driven and read, where no log says so."""

from collections.abc import Mapping, Sequence

import numpy as np
from pydantic import Field, NonNegativeFloat

from faultbank.core.errors import InputError, suggestion
from faultbank.core.numerics import Array
from faultbank.core.settings import Settings
from faultbank.plants.plant import MOST_ROWS, random_levels

Range = tuple[float, float]
_SENSOR_NOISE = 0.02  # of an output's healthy deviation, where none is given


class Excitation(Settings):
    inputs: dict[str, Range] = {}  # each steps at random between these
    hold: float = Field(20.0, ge=1)  # rows between steps, on average
    step: float = Field(1.0, gt=0)
    rows: int = Field(400, ge=60, le=MOST_ROWS)
    lead_in: int = Field(200, ge=0, le=MOST_ROWS)  # rows that run before the log begins
    sensor_noise: dict[str, NonNegativeFloat] = {}

    def levels(self, ranges: Sequence[Range], rows: int, rng: np.random.Generator) -> Array:
        """(lead-in + rows, ranges)"""
        low, high = np.reshape(ranges, (-1, 2)).T
        swing = random_levels(self.lead_in + rows, len(low), self.hold, rng)
        return (low + high) / 2 + (high - low) / 2 * swing

    def noise(self, outputs: Sequence[str], healthy: Array) -> Array:
        """Each sensor's deviation, given some `healthy` readings without noise."""
        return by_name("sensor_noise", self.sensor_noise, outputs, _SENSOR_NOISE * healthy.std(0))


def by_name(key: str, given: Mapping[str, float], names: Sequence[str], defaults: Array) -> Array:
    for name in given:
        if name not in names:
            raise InputError(f"{key}.{name}: there is no such name.{suggestion(name, names)}")
    return np.array([given.get(*pair) for pair in zip(names, defaults, strict=True)])
