"""Small line charts as SVG paths, for pages that have too many to draw as pictures."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from faultbank.core.numerics import Array, runs_of
from faultbank.diagnosis.sentences import number

WIDTH, HEIGHT = 1000, 100


class Chart(NamedTuple):
    title: str
    low: str
    high: str
    read: str  # paths
    expected: str
    alarms: list[tuple[int, int]]  # where each begins, and its width


def charts_of(
    outputs: Sequence[str],
    titles: Sequence[str],
    named: str,
    series: tuple[Array, Array, Array, Array],
    most: int,
    points: int,
) -> list[Chart]:
    """Of the outputs that are `named`, and then of those that are furthest off.

    `series` has the time, the readings and what was expected (time, outputs), and the alarms.
    """
    time, read, expected, alarm = series
    if not len(time):
        return []
    spread = np.fmax.reduce(read) - np.fmin.reduce(read)
    off = np.nansum(np.abs(read - expected), axis=0) / np.fmax(spread, 1e-300)
    is_named = np.array([f"+{name}+" in f"+{named}+" for name in outputs])
    shown = np.lexsort((-off, ~is_named))[:most]
    return [_chart(titles[k], time, read[:, k], expected[:, k], alarm, points) for k in shown]


def _chart(
    title: str, time: Array, read: Array, expected: Array, alarm: Array, points: int
) -> Chart:
    """Of series in time order. Each of the `points` shows the extremes of its rows."""
    x = (time - time[0]) / max(np.ptp(time), 1e-300) * WIDTH
    starts = np.arange(0, len(time), -(-len(time) // points))
    both = np.r_[read, expected]
    low, high = np.fmin.reduce(both), np.fmax.reduce(both)

    def path(values: Array) -> str:
        least, most = (own.reduceat(values, starts) for own in (np.fmin, np.fmax))
        falls = values[starts] > (least + most) / 2
        ends = np.where(falls, [most, least], [least, most])[: 1 + (len(starts) < len(time))]
        y = HEIGHT * (high - ends.T.ravel()) / max(high - low, 1e-300)
        cells = np.column_stack([np.repeat(x[starts], len(ends)), y])
        lines = (
            cells[first:last].round().astype(int).ravel().tolist()
            for first, last in runs_of(np.isfinite(y))
        )
        return "".join(f"M{' '.join(map(str, own))}" for own in lines)

    raised = runs_of(np.maximum.reduceat(alarm, starts) > 0)
    spans = np.r_[x[starts], WIDTH][raised].astype(int).tolist()
    alarms = [(first, max(last - first, 2)) for first, last in spans]
    return Chart(title, number(low), number(high), path(read), path(expected), alarms)
