"""Stretches of a healthy log in which a sensor plainly did not read the plant."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from faultbank.core.lazy import scipy
from faultbank.core.numerics import Array, runs_of

_JUMP = 5.0  # times what all but one step in a hundred stay below
_RARE = 0.1  # no stretch is longer than this share of all rows
# Of all rows, in standstills and in blackouts; more would be a state of the plant.
_MOST_STUCK, _MOST_BLACK = 0.4, 0.25
_SHORTEST = 3  # rows; anything shorter is a spike
_STUCK_ROWS = 30  # with one value, which make a standstill
_USUAL_REPEATS = 0.05  # a sensor that repeats more of its values may well rest on one
_EXPLAINED = 0.75  # of its jumps come with another signal's move, where a level is the plant's own
_FEWEST_LEVELS = 20  # of a signal that measures, and is no switch
_REACTION = 3  # rows within which an output may follow an input


class Dropout(NamedTuple):
    log: int
    rows: slice
    position: int
    signal: int


def find_dropouts(logs: Sequence[Array], inputs: int) -> list[Dropout]:
    """In logs (time, positions, signals): jumps away and back, and noisy outputs that stand still.

    A jump that an input explains is the plant's own. An input itself drops out only along with
    every other signal, as when a logger writes zeros or a link repeats its last row.
    """
    found = []
    for position in range(logs[0].shape[1]):
        own = [values[:, position].copy() for values in logs]
        for signal, level in _blackouts(np.vstack(own), inputs):
            for index, values in enumerate(own):
                black = values[:, signal] == level
                found += [Dropout(index, rows, position, signal) for rows in _stretches(black)]
                values[black, signal] = np.nan
        rows, steps = np.vstack(own), np.vstack([np.abs(np.diff(v, axis=0)) for v in own])
        low, high = (_quantile(rows, share) for share in (0.1, 0.9))
        gross = np.maximum(_JUMP * _quantile(steps, 0.99), (high - low) / 2)
        moving, longest = np.maximum(_quantile(steps, 0.9), (high - low) / 10), _RARE * len(rows)
        for index, values in enumerate(own):
            away = [
                [*_excursions(values[:, j], rows[:, j], gross[j], longest)] for j in range(len(low))
            ]
            driven = (np.abs(np.diff(values, axis=0)) > moving)[:, :inputs].any(axis=1)
            stuck = [[*_standstills(*pair)] for pair in zip(values.T, rows.T, strict=True)]
            still = np.r_[False, (np.diff(values, axis=0) == 0).all(axis=1)]
            links = [r for r in _stretches(still) if sum(r in each for each in stuck[inputs:]) > 1]
            for signal, stretches in enumerate(away):
                kept = [
                    stretch
                    for stretch in stretches
                    if all(stretch in other for other in away)
                    or (signal >= inputs and not _is_explained(stretch, driven))
                ]
                kept += [r for r in (links if signal < inputs else stuck[signal]) if r not in kept]
                found += [Dropout(index, stretch, position, signal) for stretch in kept]
    return found


def _blackouts(rows: Array, inputs: int) -> Iterator[tuple[int, float]]:
    """Outputs that often read one value, far from all their others, and no other signal notices."""
    for signal in range(inputs, rows.shape[1]):
        series = rows[:, signal]
        levels, counts = np.unique(series[~np.isnan(series)], return_counts=True)
        if len(levels) < _FEWEST_LEVELS:
            continue
        for end in (0, -1):
            black = series == levels[end]
            if not _RARE / 10 < counts[end] / counts.sum() <= _MOST_BLACK:
                continue
            rest = np.where(black, np.nan, series)
            low, high = np.nanquantile(rest, [0.1, 0.9])
            steps = _quantile(np.abs(np.diff(rest))[:, None], 0.9)[0]
            apart = np.nanmin(np.abs(rest - levels[end])) > max((high - low) / 2, _JUMP * steps)
            if apart and not _is_noticed(black, np.delete(rows, signal, axis=1)):
                yield signal, float(levels[end])


def _is_noticed(marks: Array, others: Array) -> bool:
    steps = np.abs(np.diff(others, axis=0))
    spans = _quantile(others, 0.9) - _quantile(others, 0.1)
    moves = steps > np.maximum(_quantile(steps, 0.9), spans / 10)
    near = scipy.ndimage.maximum_filter1d(moves, 2 * _REACTION + 1, axis=0)
    return bool((near[np.diff(marks)].mean(axis=0) >= _EXPLAINED).any())


def _stretches(marks: Array) -> list[slice]:
    return [slice(*pair) for pair in runs_of(marks).tolist()]


def _excursions(series: Array, every: Array, gross: float, longest: float) -> Iterator[slice]:
    """Between gross jumps, and either dead still or where the signal hardly ever is."""
    known = np.flatnonzero(~np.isnan(series))
    jumps = known[1:][np.abs(np.diff(series[known])) > gross]
    for start, stop in pairwise([0, *jumps.tolist(), len(series)] if len(jumps) else []):
        values = series[start:stop][~np.isnan(series[start:stop])]
        if _SHORTEST <= len(values) <= longest:
            still, inner = np.ptp(values) == 0, start > 0 and stop < len(series)
            there = np.count_nonzero(np.abs(every - np.median(values)) <= gross / 2)
            if there <= longest and (still or (inner and there <= 2 * len(values))):
                yield slice(start, stop)


def _standstills(series: Array, every: Array) -> Iterator[slice]:
    """Not at either end of the signal's range, where it is off or saturated."""
    edges = np.flatnonzero(np.r_[True, np.diff(series) != 0, True])
    lengths = np.diff(edges)
    long = lengths >= _STUCK_ROWS
    if not long.any() or lengths[long].sum() > _MOST_STUCK * len(every):
        return
    repeats = np.count_nonzero(np.diff(every) == 0) - lengths[long].sum()
    low, high = np.nanquantile(every[every != series[edges[:-1][long][0]]], [0.01, 0.99])
    for start, stop in zip(edges[:-1][long].tolist(), edges[1:][long].tolist(), strict=True):
        if repeats <= _USUAL_REPEATS * len(every) and low < series[start] < high:
            yield slice(start + 1, stop)


def _is_explained(stretch: slice, driven: Array) -> bool:
    ends = [end for end in (stretch.start, stretch.stop) if 0 < end <= len(driven)]
    return all(driven[max(end - 1 - _REACTION, 0) : end + 1].any() for end in ends)


def _quantile(rows: Array, share: float) -> Array:
    """Of each column, and NaN for an empty one."""
    known = (column[~np.isnan(column)] for column in rows.T)
    return np.array([np.quantile(column, share) if len(column) else np.nan for column in known])
