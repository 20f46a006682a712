"""Holding values to a grid in time: each cell is the last value at or before its time."""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from faultbank.core.errors import InputError
from faultbank.core.numerics import Array
from faultbank.logs.numbers import was_read
from faultbank.logs.stamps import DAY

_SECONDS = {"ms": 1e-3, "s": 1.0, "sec": 1.0, "min": 60.0, "h": 3600.0, "d": DAY}
_SECONDS |= {"second": 1.0, "minute": 60.0, "hour": 3600.0, "day": DAY}
_ROUND_COUNTS = 1, 2, 5, 10, 15, 20, 30  # of seconds or of minutes
_ROUND_STEPS = *_ROUND_COUNTS, *(60 * count for count in _ROUND_COUNTS), 3600, 7200, 21_600, DAY
_FREE_ROWS = 1_000_000  # a step may always make so many rows,
_ROWS_PER_ROW = 100  # and so many more for each row that was logged,
_MOST_CELLS = 200_000_000  # but never more cells than this
_JITTER = 1.5  # between the shorter and the longer silences of a signal that is logged at a rate
_PATIENCE = 10  # times its usual longer silence, after which a value is stale


@dataclass
class HoldState:
    values: Array  # (signals,)
    read_at: Array  # NaN until a signal has been seen
    due: Array  # one value: the multiple of the step that comes next; NaN until all have been seen

    @classmethod
    def start(cls, signals: int) -> "HoldState":
        return cls(np.full(signals, np.nan), np.full(signals, np.nan), np.full(1, np.nan))


class Held(NamedTuple):
    time: Array
    values: Array  # (time, signals)
    read_at: Array  # (time, signals)
    origins: Array  # (time,) the last of the given rows at or before it, or -1


def hold(step: float, state: HoldState, time: Array, values: Array, awaited: Array) -> Held:
    """The rows of the grid that are due by the end of (time, signals), which is in time order.

    The grid begins when each of the `awaited` signals has been seen.
    """
    slack = min(1e-6 / step, 1e-3) + 1e-9  # the rounding of a date's seconds
    slots, read = np.ceil(time / step - slack), was_read(values) & ~(time[:, None] < state.read_at)
    unseen = awaited & np.isnan(state.read_at)
    if np.isnan(state.due[0]) and len(time) and read[:, unseen].any(axis=0).all():
        state.due[0] = slots[read[:, unseen].argmax(axis=0).max(initial=0)]
    count = np.floor(time[-1] / step + slack) + 1 - state.due[0] if len(time) else 0
    _check_size(count, step, values)
    grid = state.due[0] + np.arange(count if count > 0 else 0)
    held, read_at = np.empty((2, values.shape[1], len(grid)))
    for signal in range(values.shape[1]):
        rows = np.flatnonzero(read[:, signal])
        own = np.r_[state.values[signal], values[rows, signal]]
        when = np.r_[state.read_at[signal], time[rows]]
        latest = np.searchsorted(slots[rows], grid, side="right")
        held[signal], read_at[signal] = own[latest], when[latest]
        state.values[signal], state.read_at[signal] = own[-1], when[-1]
    state.due += len(grid)
    seconds = grid * step if step >= 1 or step < 1e-6 else grid / np.round(1 / step, 9)
    return Held(seconds, held.T, read_at.T, np.searchsorted(slots, grid, side="right") - 1)


def intervals(time: Array, values: Array) -> Array:
    """The times between a signal's readings."""
    return np.diff(np.unique(time[was_read(values)]))


def stale_after(time: Array, values: Array, step: float) -> float:
    """The age from which a held value of this signal is stale. 0 if too few readings tell."""
    silences = intervals(time, values)
    return _PATIENCE * max(float(np.quantile(silences, 0.9)), step) if len(silences) > 2 else 0.0


def trusted_for(time: Array, values: Array, step: float) -> float:
    """How long silence means no change. From a signal that is logged at a rate, it never does."""
    silences = intervals(time, values)
    short, long = np.quantile(silences, [0.1, 0.9]) if len(silences) > 2 else (0.0, np.inf)
    if long > _JITTER * short:
        return stale_after(time, values, step)
    return max(float(long) * (1 + _JITTER) / 2, 0.999 * step)


def step_of(text: str | float, seconds_in_unit: float = 1.0) -> float:
    """`30s`, `5min` or a number, in the log's unit of time."""
    found = re.fullmatch(r"(\d*\.?\d+(?:e[+-]?\d+)?) ?([a-z]*)", str(text).strip().lower())
    unit = found and (seconds_in(found[2]) if found[2] else seconds_in_unit)
    if not found or not unit or not 0 < float(found[1]) < np.inf:
        raise InputError(f"--every takes a step such as 500ms, 30s, 5min, 1h or 1d, not '{text}'.")
    return float(found[1]) * unit / seconds_in_unit


def seconds_in(unit: str) -> float | None:
    return _SECONDS.get(unit.lower(), _SECONDS.get(unit.lower().removesuffix("s")))


def step_text(step: float) -> str:
    unit = next((u for u in ("d", "h", "min") if step % _SECONDS[u] == 0), "s")
    return f"{step / _SECONDS[unit]:g}{unit}"


def round_step(typical: float) -> float:
    if typical < 1:
        return float(f"{typical:.1g}")
    return float(min(_ROUND_STEPS, key=lambda step: abs(np.log(step / typical))))


def _check_size(rows: float, step: float, values: Array) -> None:
    if rows > _FREE_ROWS + _ROWS_PER_ROW * len(values) or rows * values.shape[1] > _MOST_CELLS:
        raise InputError(
            f"A step of {step_text(step)} would make {rows:,.0f} rows of the {len(values):,} that "
            "are given. Pass a longer --every, or look for a wrong date; a stream that has paused "
            "for so long must start anew."
        )
