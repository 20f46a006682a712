"""Totalisers, and their rates."""

import numpy as np

from faultbank.core.numerics import Array, forward_filled
from faultbank.logs.names import mentions, unit_in, vocabulary

FEWEST_READINGS = 100  # from which a plain case is told
_COUNTING = vocabulary("total totaliser totalizer counter count cumulative energy odometer meter")
_ENERGY = vocabulary("wh kwh mwh gj")
_MOST_RESETS = 0.02  # of all steps
_RISING, _RISING_IF_NAMED = 0.5, 0.05  # the least share of steps in which a counter rises


def fresh_counters(count: int) -> Array:
    """For each: its last reading and when, the rise and the time that led to it, and the total
    from which it last fell."""
    return np.full((count, 5), np.nan)


def rates(values: Array, read_at: Array, time: Array, state: Array) -> Array:
    """The last rise over the time that it took, or over the time since if that is longer.

    So a counter that is logged on change comes to rest. The rate over a reset is missing, and so
    is that of the jump back after a dropout.
    """
    rows = np.flatnonzero(~np.isnan(values))
    fresh = rows[np.diff(read_at[rows], prepend=state[1]) != 0]
    totals, when = np.r_[state[0], values[fresh]], np.r_[state[1], read_at[fresh]]
    rises, spans = np.r_[state[2], np.diff(totals)], np.r_[state[3], np.diff(when)]
    tops = forward_filled(np.r_[state[4], np.where(rises[1:] < 0, totals[:-1], np.nan)])
    rises[1:][(rises[1:] >= tops[:-1] / 2) & (totals[1:] >= tops[:-1])] = np.nan
    state[:] = totals[-1], when[-1], rises[-1], spans[-1], tops[-1]
    latest = np.searchsorted(fresh, np.arange(len(values)), side="right")
    rises = np.where((rises >= 0) & (spans > 0), rises, np.nan)
    rate = rises[latest] / np.maximum(spans[latest], time - when[latest])
    return np.asarray(rate + 0 * values)  # missing where the value is


def is_counter(name: str, time: Array, values: Array) -> bool:
    """It rises unevenly, and falls only to begin again. A row's number rises evenly."""
    known = ~np.isnan(values)
    time, values = time[known], values[known]
    if len(values) < FEWEST_READINGS or values.min() < 0:
        return False
    steps = np.diff(values)
    resets, rises = steps < 0, steps[steps > 0]
    if resets.mean() > _MOST_RESETS or (values[1:][resets] > values[:-1][resets] / 4).any():
        return False
    named = mentions(name, _COUNTING | _ENERGY) or unit_in(name).casefold() in _ENERGY
    if len(rises) < (_RISING_IF_NAMED if named else _RISING) * len(steps):
        return False
    speeds = steps[~resets] / np.maximum(np.diff(time)[~resets], 1e-12)
    usual = (np.clip(own, *np.quantile(own, [0.02, 0.98])) for own in (steps[~resets], speeds))
    return all(np.ptp(own) > 0.05 * own.mean() for own in usual)


def falls_often(values: Array) -> bool:
    steps = np.diff(values[~np.isnan(values)])
    return len(steps) >= 20 and bool((steps < 0).mean() > 10 * _MOST_RESETS)
