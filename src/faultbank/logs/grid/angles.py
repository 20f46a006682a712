"""Signals that wrap: directions, and signed values that were read as unsigned."""

from dataclasses import dataclass

import numpy as np

from faultbank.core.numerics import Array
from faultbank.logs.grid.counters import FEWEST_READINGS
from faultbank.logs.names import mentions, vocabulary

_DIRECTIONS = vocabulary("direction dir angle heading azimuth yaw bearing course phase wd")
_SECTORS = 36
_LEAST_GAP = 3  # sectors that the healthy signal must leave free, for the circle to be cut there
_REGISTERS = [2.0**bits / 10**decimals for bits in (16, 32) for decimals in range(4)]
_NEAR_ZERO = 0.2  # of a register, within which all such values lie
_WIDEST_GAP = 0.1  # of their range, between zero and the nearest value below it
_STRAY = 1e-3  # a sector with a smaller share of the rows is free


@dataclass(frozen=True)
class Angle:
    """One that leaves a part of the circle free is cut there, and stays one signal in its unit.

    One that goes all the way round becomes its cosine and its sine.
    """

    period: float
    centre: float | None

    @classmethod
    def fit(cls, values: Array) -> "Angle":
        values = values[~np.isnan(values)]
        period = _period_of(values)
        sectors = (values % period / period * _SECTORS).astype(int) % _SECTORS
        counts = np.bincount(sectors, minlength=_SECTORS)
        used = np.flatnonzero(counts > _STRAY * len(values))
        if not len(used):
            return cls(period, period / 2)
        gaps = np.diff(used, append=used[0] + _SECTORS) - 1
        if gaps.max() < _LEAST_GAP:
            return cls(period, None)
        cut = (used[gaps.argmax()] + 1 + gaps.max() / 2) / _SECTORS * period
        # Of all the ways to write the centre, that under which most readings stay as they are.
        centre = cut + period / 2
        return cls(period, float(centre - period * np.round(np.median((centre - values) / period))))

    def names(self, name: str) -> tuple[str, ...]:
        return (f"{name}.cos", f"{name}.sin") if self.centre is None else (name,)

    def __call__(self, values: Array) -> tuple[Array, ...]:
        if self.centre is None:
            return np.cos(turn := 2 * np.pi / self.period * values), np.sin(turn)
        return (values - self.period * np.round((values - self.centre) / self.period),)


def is_angle(name: str, values: Array) -> bool:
    """It fills a circle, and its jumps from one end to the other are ordinary steps on that."""
    values = values[~np.isnan(values)]
    if len(values) < FEWEST_READINGS:
        return False
    period, named = _period_of(values), mentions(name, _DIRECTIONS)
    low = 0.0 if values.min() >= 0 else -period / 2
    fills = low * 1.001 <= values.min() and values.max() <= (low + period) * 1.001
    if not fills or np.ptp(values) < 0.95 * period or (period != 360 and not named):
        return False
    steps = np.abs(np.diff(values))
    jumps = np.flatnonzero(steps > period / 2)
    ordinary = np.quantile(np.minimum(steps, period - steps), 0.99)
    if len(jumps) < 2 or named:
        return len(jumps) >= 2
    # A machine that switches between 0 and 355 jumps too, but always to the same value.
    ends = np.minimum(values[jumps], values[jumps + 1])
    varied = len(np.unique(ends)) > 1 and np.mean(values < low + period / 100) < 0.25
    return bool(
        varied and ordinary < period / 4 and np.mean(period - steps[jumps] <= 2 * ordinary) > 0.9
    )


def register_wrap(values: Array) -> Angle | None:
    """Of a signal whose values below zero lie just below the top of an unsigned register."""
    values = values[~np.isnan(values)]
    for period in _REGISTERS if len(values) >= FEWEST_READINGS and values.min() >= 0 else ():
        if period * (1 - _NEAR_ZERO) < values.max() < period:
            signed = (wrap := Angle(period, 0.0))(values)[0]
            varies = len(np.unique(signed[signed < 0])) > 2  # one such value marks a bad reading
            crosses = signed.max() >= 0 and np.abs(signed).max() < _NEAR_ZERO * period
            # A drive that is off or at 55 to 60 Hz never comes near zero from below.
            reaches = -signed[signed < 0].max() < _WIDEST_GAP * np.ptp(signed)
            return wrap if varies and crosses and reaches else None
    return None


def _period_of(values: Array) -> float:
    in_radians = len(values) and np.abs(values).max() <= 2.001 * np.pi and np.ptp(values) > np.pi
    return 2 * np.pi if in_radians else 360.0
