"""What the baselines are told about a plant's sensors, and the form of their answer."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from faultbank.core.numerics import Array
from faultbank.core.smoothing import fading_mean, hold
from faultbank.estimators.verdicts import UNKNOWN_FAULT
from faultbank.faults.catalogue import Fault


class Judgement(NamedTuple):
    """Each is (time, positions)."""

    strength: Array  # 1 is the limit
    fault: Array  # the likeliest, or UNKNOWN_FAULT
    size: Array


@dataclass(frozen=True)
class Sensors:
    """Each array is (signals,)."""

    inputs: int
    centre: Array
    scale: Array
    fault: Array  # the first that is taught for each, or UNKNOWN_FAULT
    kind: Array  # of that fault
    least: Array  # the smallest error that is worth an alarm, in standard deviations

    @classmethod
    def of(cls, faults: Sequence[Fault], inputs: int, centre: Array, scale: Array) -> "Sensors":
        first, least = np.full(len(scale), UNKNOWN_FAULT), np.zeros(len(scale))
        for index, fault in reversed(list(enumerate(faults))):
            if fault.is_sensor:
                first[fault.signal] = index
                unit = abs(centre[fault.signal]) if fault.kind == "gain" else fault.kind == "bias"
                least[fault.signal] = fault.low * unit / scale[fault.signal]
        kind = np.array([faults[index].kind if index >= 0 else "" for index in first])
        return cls(inputs, centre, scale, first, kind, least)

    def standardised(self, values: Array) -> Array:
        """A missing value is held."""
        latest, age = np.zeros(values.shape[1:]), np.zeros(values.shape[1:], dtype=np.int64)
        return hold((values - self.centre) / self.scale, len(values), latest, age)

    def blame(
        self, strength: Array, signal: Array, error: Array, values: Array, memory: float
    ) -> Judgement:
        """From the blamed signal of each cell, and its error in standard deviations."""
        bias, kind = error * self.scale[signal], self.kind[signal]
        read = np.take_along_axis(running_mean(values, memory), signal[:, :, None], axis=2)[:, :, 0]
        gain = np.divide(bias, read - bias, out=np.full(bias.shape, np.nan), where=read != bias)
        size = np.select([kind == "bias", kind == "gain"], [bias, gain], np.nan)
        return Judgement(strength, self.fault[signal], size)


def running_mean(values: Array, memory: float) -> Array:
    """A fading mean of the rows so far, which owes nothing to the time before the first."""
    return fading_mean(values, memory) / np.maximum(fading_mean(1 + 0 * values, memory), 1e-12)
