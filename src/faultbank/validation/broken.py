"""Sensors that no longer read the plant. Each test advances its state and writes its notes.

Values, their changes, their rounding and the notes are (time, positions, signals).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from faultbank.core.kernels import kernel
from faultbank.core.numerics import Array
from faultbank.validation.notes import SignalNote


class SpikeSettings(NamedTuple):
    far: float = 1.0  # ranges beyond the healthy one, from which a lone reading is a spike
    # A sensor is wild once the fading mean of the rows between its spikes falls below this,
    wild_interval: float = 35.0
    longest_interval: float = 100.0  # where no single one counts as longer than this,
    memory: float = 3.0  # and the mean is over so many spikes;
    quiet_intervals: float = 6.0  # until so many of them have passed without one


@dataclass
class SpikeState:
    """Each is (positions, signals)."""

    change: Array  # that led to the last value
    quiet: Array  # rows since the last spike, and
    interval: Array  # their fading mean between spikes
    wild: Array

    @classmethod
    def start(cls, shape: tuple[int, int], settings: SpikeSettings) -> "SpikeState":
        quiet, interval = np.full((2, *shape), settings.longest_interval)
        return cls(np.zeros(shape), quiet, interval, np.zeros(shape, dtype=bool))


@kernel
def changes_of(values: Array, last: Array) -> Array:
    """Of each value since the last that was not missing."""
    changes = np.empty(values.shape)
    for t, p, j in np.ndindex(values.shape):
        changes[t, p, j] = values[t, p, j] - last[p, j]
        if not np.isnan(values[t, p, j]):
            last[p, j] = values[t, p, j]
    return changes


@kernel
def lone_and_far(
    values: Array, rounding: Array, low: Array, high: Array, ranges: float, was_far: Array
) -> Array:
    """Marks the first of each run of readings that lie so many `ranges` beyond the healthy one."""
    lone = np.empty(values.shape, np.bool_)
    for t, p, j in np.ndindex(values.shape):
        beyond = max(low[j] - values[t, p, j], values[t, p, j] - high[j])
        far = beyond > ranges * (high[j] - low[j]) + rounding[t, p, j]
        lone[t, p, j], was_far[p, j] = far and not was_far[p, j], far
    return lone


@kernel
def note_wild(
    changes: Array,
    rounding: Array,
    lone: Array,
    jumps: Array,
    settings: SpikeSettings,
    state: tuple[Array, ...],
    notes: Array,
) -> None:
    """A spike is a jump there and back. Where none is known, it is a `lone` reading far away."""
    before, quiet, interval, wild = state
    for t, p, j in np.ndindex(changes.shape):
        change, jump = changes[t, p, j], jumps[j] + rounding[t, p, j]
        back = change * before[p, j] < 0 and min(abs(change), abs(before[p, j])) > jump
        if not np.isnan(change):
            before[p, j] = 0.0 if back else change
        quiet[p, j] += 1
        if lone[t, p, j] if np.isinf(jump) else back:
            latest = min(quiet[p, j], settings.longest_interval)
            interval[p, j] += (latest - interval[p, j]) / settings.memory
            quiet[p, j] = 0
            wild[p, j] |= interval[p, j] < settings.wild_interval
        wild[p, j] &= quiet[p, j] < settings.quiet_intervals * interval[p, j]
        if wild[p, j]:
            notes[t, p, j] = SignalNote.WILD.value


@kernel
def note_frozen(
    values: Array,
    changes: Array,
    rounding: Array,
    rate: Array,
    ends: tuple[Array, Array],
    repeats: Array,
    notes: Array,
) -> None:
    """`rate` is one over the repeats that it takes. A rounded value may repeat for ever."""
    low, high = ends
    for t, p, j in np.ndindex(values.shape):
        if not np.isnan(values[t, p, j]):
            repeats[p, j] = repeats[p, j] + 1 if changes[t, p, j] == 0 == rounding[t, p, j] else 0
        if repeats[p, j] * rate[j] >= 1:
            inside = low[j] < values[t, p, j] < high[j]
            notes[t, p, j] = SignalNote.FROZEN.value if inside else SignalNote.RAILED.value


@kernel
def note_copied(
    values: Array,
    changes: Array,
    rounding: Array,
    rows: Array,
    state: tuple[Array, ...],
    notes: Array,
) -> None:
    """Two signals that take the same new value so many `rows` in succession are one tag read twice.

    `state` has three (positions, signals): each one's twin or -1, those rows, and the rows since it
    last looked for one. Looking in every row would cost the square of the signals.
    """
    twin, alike, waited = state[0], state[1], state[2]
    for t, p, j in np.ndindex(values.shape):
        if abs(changes[t, p, j]) > 0 == rounding[t, p, j] and np.isfinite(rows[j]):
            if not 0 <= twin[p, j] < len(rows) or values[t, p, twin[p, j]] != values[t, p, j]:
                twin[p, j], alike[p, j], waited[p, j] = -1, 0, (waited[p, j] + 1) % len(rows)
                for other in range(0 if waited[p, j] else len(rows)):
                    if other != j and values[t, p, other] == values[t, p, j]:
                        twin[p, j] = other
            alike[p, j] += twin[p, j] >= 0
        if alike[p, j] >= rows[j]:
            notes[t, p, j] = SignalNote.COPIED.value


@kernel
def note_dead(values: Array, longest: Array, silent: Array, notes: Array) -> None:
    """An empty row is the logger's doing, and counts against no sensor."""
    signals = values.shape[2]
    for t, p in np.ndindex(values.shape[:2]):
        absent = 0
        for j in range(signals):
            absent += np.isnan(values[t, p, j])
        for j in range(signals):
            counts = absent < signals or signals == 1
            silent[p, j] = silent[p, j] + counts if np.isnan(values[t, p, j]) else 0
            if silent[p, j] >= longest[j]:
                notes[t, p, j] = SignalNote.DEAD.value


@kernel
def row_repeats(changes: Array, rounding: Array, noisy: Array, repeats: Array) -> Array:
    """(time, positions): how often the whole row has come again.

    It takes two `noisy` sensors to tell that from a calm plant, or from one that is frozen.
    """
    counts = np.empty(changes.shape[:2])
    for t, p in np.ndindex(counts.shape):
        moving = still = 0
        for j in range(changes.shape[2]):
            moving += abs(changes[t, p, j]) > 0
            still += noisy[j] and changes[t, p, j] == 0 == rounding[t, p, j]
        counts[t, p] = repeats[p] = repeats[p] + 1 if still > 1 and not moving else 0
    return counts
