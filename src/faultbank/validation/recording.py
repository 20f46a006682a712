"""Readings that are recorded otherwise than the healthy ones were, though the plant is the same."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from faultbank.core.kernels import inlined, kernel
from faultbank.core.numerics import Array
from faultbank.logs.log import Log
from faultbank.validation.broken import changes_of
from faultbank.validation.notes import SignalNote

_DIGITS = 12  # that a double still holds after some arithmetic
_STRAIGHT = 0.5  # of the rows in which it moves, lie on a line where a signal is interpolated
_LEAST_BEND = 2.5  # quanta; rounding a straight line bends it by up to two
_SHARP = 10  # quanta by which it then bends at a typical knot; less may be a smooth curve, rounded
_FEWEST_KNOTS = 10

Pair = tuple[Array, Array]


class RecordingSettings(NamedTuple):
    lacking_digits: float = 6.0  # in succession: chance does that once in a million rows
    few_values: float = 10.0  # a signal that rounding leaves fewer may rest on one from the start
    bends: int = 12  # in succession, which an interpolated signal does not have


@dataclass
class RecordingState:
    """Each is a pair of (positions, signals)."""

    rounding: Pair  # the largest power of ten that divides the latest values, and their count
    bending: Pair  # rows since three lay on a line, and the change that led to the last

    @classmethod
    def start(cls, shape: tuple[int, int], settings: RecordingSettings) -> "RecordingState":
        bends = np.full(shape, float(settings.bends))
        return cls((np.zeros(shape), np.zeros(shape)), (bends, np.zeros(shape)))


def resolution(values: Array) -> Array:
    """For each column, the largest power of ten up to 1 of which all values are multiples."""
    return np.array([_resolution(np.ascontiguousarray(column)) for column in values.T])


def usual_rounding(values: Array, quanta: Array) -> Array:
    """For each column, the finest quantum against which none of its own stretches seems rounded.

    Means of a few readings mix round values with others, so the finest one is no guide.
    """
    values, settings, usual = values[:, None], RecordingSettings(), quanta.copy()
    changes = changes_of(values, np.full(values.shape[1:], np.nan))
    ends = np.nanmin(values[:, 0], axis=0), np.nanmax(values[:, 0], axis=0)
    while True:
        state, notes = (
            (np.zeros(values.shape[1:]), np.zeros(values.shape[1:])),
            np.zeros(values.shape, np.uint8),
        )
        harmful = 10.0 ** np.ceil(np.log10(2 * usual))
        note_rounding(values, changes, (*ends, usual, harmful), settings, state, notes)
        if not (seems_rounded := notes.any(axis=(0, 1)) & (usual < 1)).any():
            return usual
        usual[seems_rounded] *= 10


def hidden_noise(values: Array, quanta: Array) -> Array:
    """For each column that is straight lines between knots, a bound on the noise that they hide.

    An archive keeps a knot when the readings have left its line by more than their noise.
    """
    noises = np.zeros(len(quanta))
    for index, (series, quantum) in enumerate(zip(values.T, quanta, strict=True)):
        steps = np.diff(series)
        bends, moves = np.abs(np.diff(steps)), np.abs(steps[1:]) > quantum / 2
        is_knot = bends > _LEAST_BEND * quantum
        knots = 1 + np.flatnonzero(is_knot)
        if len(knots) < _FEWEST_KNOTS or not moves.any() or is_knot[moves].mean() > _STRAIGHT:
            continue
        if np.median(bends[is_knot]) > _SHARP * quantum:
            share = (knots[1:-1] - knots[:-2]) / (knots[2:] - knots[:-2])
            chords = (1 - share) * series[knots[:-2]] + share * series[knots[2:]]
            noises[index] = np.median(np.abs(series[knots[1:-1]] - chords)) / 2
    return noises


def with_skipped_rows(log: Log, strides: Array, step: float, before: Array) -> tuple[Log, Array]:
    """The log with straight lines where it skips rows, and where its own rows then stand.

    Each row comes `strides` steps after the last. `before` holds the values before the first.
    """
    own, row = np.cumsum(strides) - 1, np.repeat(np.arange(len(log)), strides)
    early = own[row] - np.arange(len(row))
    change = np.diff(log.values, axis=0, prepend=before[None]) / strides[:, None, None]
    values = log.values[row] - early[:, None, None] * change[row]
    values[own] = log.values
    return Log(log.time[row] - early * step, values), own


@kernel
def note_rounding(
    values: Array,
    changes: Array,
    healthy: tuple[Array, ...],
    settings: RecordingSettings,
    state: Pair,
    notes: Array,
) -> Array:
    """The quantum of each value, where the latest lack digits that matter; else 0.

    A finer value sets the count back below zero, since the next may then be round by chance.
    """
    (low, high, usual, harmful), quantum, count = healthy, state[0], state[1]
    rounding = np.zeros(values.shape)
    for t, p, j in np.ndindex(values.shape):
        value = values[t, p, j]
        few = quantum[p, j] * settings.few_values > high[j] - low[j]
        # Zero is a multiple of everything, and health itself had the ends of its range.
        if abs(value) > 0 and low[j] != value != high[j] and (changes[t, p, j] != 0 or few):
            own = _coarsest(value, harmful[j])
            quantum[p, j] = min(own, quantum[p, j]) if quantum[p, j] else own
            counts = changes[t, p, j] != 0 or count[p, j] <= 0
            count[p, j] = count[p, j] + counts if own else -settings.lacking_digits
        if count[p, j] > 0:
            own = np.minimum(quantum[p, j], np.maximum(harmful[j], 1.0))  # also of a forged state
            rests = own * settings.few_values > high[j] - low[j]
            rests = rests and low[j] - own < value < high[j] + own
            lacking = count[p, j] * np.rint(np.log10(own / usual[j]))
            if lacking >= settings.lacking_digits and (count[p, j] > 1 or rests):
                rounding[t, p, j], notes[t, p, j] = own, SignalNote.ROUNDED.value
    return rounding


@kernel
def note_raw(
    changes: Array,
    hidden: Array,
    quantum: Array,
    settings: RecordingSettings,
    state: Pair,
    notes: Array,
) -> Array:
    """A signal that was interpolated in health counts as raw until it shows a straight line."""
    raw, bends, before = np.zeros(changes.shape, np.bool_), state[0], state[1]
    for t, p, j in np.ndindex(changes.shape):
        if not hidden[j]:
            continue
        if not np.isnan(changes[t, p, j]):
            straight = abs(changes[t, p, j] - before[p, j]) <= _LEAST_BEND * quantum[j]
            bends[p, j] = 0 if straight else bends[p, j] + 1
            before[p, j] = changes[t, p, j]
        raw[t, p, j] = bends[p, j] >= settings.bends
        if bends[p, j] >= 2 * settings.bends:
            notes[t, p, j] = SignalNote.RAW.value
    return raw


@inlined
def _coarsest(value: Any, least: Any) -> Any:
    """The largest power of ten from `least` to 1 that divides the value, or 0."""
    if not _is_multiple(value, least):
        return 0.0
    while least < 0.5 and _is_multiple(value, 10 * least):
        least *= 10
    return least


@inlined
def _is_multiple(value: float, quantum: float) -> bool:
    """Also after a file of single precision."""
    nearest = np.rint(value / quantum) * quantum
    return bool(abs(value - nearest) <= 1e-14 * abs(value) or value == np.float32(nearest))


@kernel
def _resolution(series: Array) -> float:
    quantum, finest = 1.0, 0.1**_DIGITS * np.nanmax(np.abs(series))
    for value in series:
        while quantum > finest and not np.isnan(value) and not _is_multiple(value, quantum):
            quantum /= 10
    return quantum
