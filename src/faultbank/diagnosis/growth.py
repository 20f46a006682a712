"""How the size of a fault has moved during an event, and where that leads."""

from dataclasses import dataclass, field

import numpy as np

from faultbank.core.numerics import Array

RECENT_ROWS = 20
_SETTLING_ROWS = 60  # a size without a slope is a fading mean, which climbs for about this long
_LEAST_MOVE = 0.1  # of a size, which its slope must account for within the event
_LEVELLED = 0.25  # of a size's move; a slope that accounts for less says that the move is over
_BORNE_OUT = 0.5  # of the move that a slope implies, which the size must have made


@dataclass
class Course:
    """The first and the last rows of: time, size, its lower and upper bound, and slope."""

    rows: int = 0
    first: list[list[float]] = field(default_factory=list)
    last: list[list[float]] = field(default_factory=list)

    def extend(self, measures: Array) -> None:
        self.first += measures[: _SETTLING_ROWS + RECENT_ROWS - len(self.first)].tolist()
        kept = slice(-3 * RECENT_ROWS, None)
        self.last = [*self.last, *measures[kept].tolist()][kept]
        self.rows += len(measures)

    def now(self, ongoing: bool) -> Array:
        """Medians of the last rows; of more of them once it is over, to pass over a fading end."""
        return np.asarray(np.median(self.last[-RECENT_ROWS:] if ongoing else self.last, axis=0))

    def trend(self, ongoing: bool) -> str:
        """Empty where it cannot be told. An ongoing size also has its slope as a witness."""
        time, size, low, high, slope = self.now(ongoing)
        if np.isnan([size, low]).any() or self.rows < 2 * self._skipped:
            return ""
        began, before, low_before, high_before, _ = self._beginning
        moving = low > high_before or high < low_before
        if ongoing and not np.isnan(slope):
            implied = abs(slope) * (time - began)
            moved = (size - before) * np.sign(slope)
            borne_out = implied > _LEAST_MOVE * abs(size) and moved > _BORNE_OUT * implied
            moving = borne_out or (moving and implied > _LEVELLED * moved > 0)
        if not moving:
            return "steady"
        return "growing" if abs(size) > abs(before) else "shrinking"

    def reaching(self, level: float) -> tuple[float, float, float]:
        """When a growing size will be at `level`: on its course, at the earliest and latest.

        The course is the line from the event's beginning to now. Its bounds tilt that line by both
        sizes' intervals, and further where the filters' latest slope lies beyond them.
        """
        (began, before, *early, _), (time, size, *late, slope) = self._beginning, self.now(True)
        error_then, error, elapsed = np.ptp(early) / 2, np.ptp(late) / 2, time - began
        if not elapsed > 0:
            return np.nan, np.nan, np.nan
        rate, tilt = (abs(size) - abs(before)) / elapsed, np.hypot(error_then, error) / elapsed
        slope *= np.sign(size)
        rates = np.array([rate, np.fmax(rate + tilt, slope), np.fmin(rate - tilt, slope)])
        left = np.maximum(level - abs(size) + np.array([0, -error, error]), 0)
        waits = np.where(left > 0, left / np.where(rates > 0, rates, np.nan), 0)
        per_row = elapsed / self.rows  # no digits beyond a row's length
        expected, earliest, latest = np.round(time + waits, -int(np.floor(np.log10(per_row))))
        return expected, earliest, latest

    @property
    def _skipped(self) -> int:
        return _SETTLING_ROWS if np.isnan(self.last[-1][-1]) else 0

    @property
    def _beginning(self) -> Array:
        return np.asarray(np.median(self.first[self._skipped :][:RECENT_ROWS], axis=0))
