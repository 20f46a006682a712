"""The check that each reading passes before any model sees it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from faultbank.core.numerics import Array, run_lengths
from faultbank.validation import broken
from faultbank.validation.broken import SpikeSettings, SpikeState
from faultbank.validation.notes import SignalNote
from faultbank.validation.recording import (
    RecordingSettings,
    RecordingState,
    hidden_noise,
    note_raw,
    note_rounding,
    resolution,
    usual_rounding,
)

_NOISY = 10  # a sensor that never repeats a value more often than this in health is watched
_MARGIN = 5  # it is frozen after so many times its longest healthy repeat,
_FEWEST_FROZEN = 20  # and no fewer rows than this
_FEWEST_DEAD, _FEWEST_REPEATED = 30, 2  # rows
_UNUSUAL = 3  # times what health showed: of a gap, a repeated row, or a jump there and back
_TWIN_ROWS = 5  # in which two signals move as one; coarse sensors of one quantity do that
_USUAL_GAP = 3  # a gap is usual if health had so many as long
_LEAST_JUMP = 0.1  # of the healthy range; a signal without noise shows none at all


@dataclass(frozen=True)
class ReadingLimits:
    """What the healthy readings did. Each array is (signals,)."""

    frozen_rate: Array  # one over the repeats that make it frozen; 0 if it is not watched
    dead_rows: Array
    copied_rows: Array  # as another signal reads; infinite if it has few values, or had a twin
    repeated_rows: int  # from which a whole row that stays the same is a link that has stopped
    jump: Array  # there and back, which makes a spike
    quantum: Array  # to which it was rounded; NaN if only the ends of its range can tell
    rounding: Array  # the same or coarser, to which it seemed rounded at times
    hidden_noise: Array  # the deviation that an archive's interpolation took away
    leaves_out: bool  # frozen and wild readings; not where a model was taught faults like them
    spikes: SpikeSettings = SpikeSettings()
    recording: RecordingSettings = RecordingSettings()

    @classmethod
    def fit(cls, logs: Sequence[Array], inputs: int, leaves_out: bool) -> "ReadingLimits":
        """From healthy logs (time, positions, signals). An input may well stand still."""
        nothing = np.full((1, logs[0].shape[2]), np.nan)
        rows = np.vstack(
            [part for own in logs for at in own.swapaxes(0, 1) for part in (at, nothing)]
        )
        steps, absent = np.diff(rows, axis=0), np.isnan(rows)
        longest = np.array([run_lengths(own).max(initial=0) for own in (steps == 0).T])
        watched = (longest <= _NOISY) & (np.arange(len(longest)) >= inputs)
        alone = absent & ~absent.all(axis=1, keepdims=True)
        gaps = [np.sort(np.r_[[0] * _USUAL_GAP, run_lengths(own)])[-_USUAL_GAP] for own in alone.T]
        repeated = run_lengths((steps == 0).all(axis=1)).max(initial=0)
        back = np.fmin(np.abs(steps[1:]), np.abs(steps[:-1])) * (steps[1:] * steps[:-1] < 0)
        span, quanta = np.nanmax(rows, axis=0) - np.nanmin(rows, axis=0), resolution(rows)
        return cls(
            watched / np.maximum(_MARGIN * longest, _FEWEST_FROZEN),
            np.maximum(_UNUSUAL * np.array(gaps, float), _FEWEST_DEAD),
            np.where(_has_twin(rows) | (longest > _NOISY), np.inf, _UNUSUAL * _TWIN_ROWS),
            int(max(_UNUSUAL * repeated, _FEWEST_REPEATED)),
            np.fmax(_UNUSUAL * np.fmax.reduce(back), _LEAST_JUMP * span),
            quanta,
            usual_rounding(rows, quanta),
            hidden_noise(rows, quanta),
            leaves_out,
        )


def _has_twin(rows: Array) -> Array:
    values, signals = rows[:, None], rows.shape[1]
    changes = broken.changes_of(values, np.full((1, signals), np.nan))
    notes, state = np.zeros(values.shape, np.uint8), tuple(np.full((3, 1, signals), -1))
    broken.note_copied(
        values, changes, np.zeros(values.shape), np.full(signals, float(_TWIN_ROWS)), state, notes
    )
    return np.asarray(notes.any(axis=(0, 1)))


@dataclass
class ReadingState:
    last: Array  # (positions, signals) value that was not missing, and
    repeats: Array  # how often it has come again
    far: Array  # whether the last row lay far beyond the healthy range
    silent: Array  # rows without a value
    row_repeats: Array  # (positions,)
    twins: tuple[Array, ...]
    spikes: SpikeState
    recording: RecordingState


class Checked(NamedTuple):
    """All but the last are (time, positions, signals)."""

    values: Array  # missing where they tell nothing of the plant
    notes: Array  # each a `SignalNote`
    left_out: Array  # marks the readings of frozen and wild sensors that `values` lacks
    rounding: Array  # the quantum, where it is coarser than in health; else 0
    raw: Array  # marks the readings that may have the noise which the healthy ones lacked
    repeated: Array  # (time, positions) by a link that has stopped


@dataclass(frozen=True)
class ReadingCheck:
    limits: ReadingLimits
    low: Array  # (signals,) of health
    high: Array
    noise: Array  # rounding to less than this does no harm

    def start(self, positions: int) -> ReadingState:
        shape = positions, len(self.low)
        return ReadingState(
            np.full(shape, np.nan),
            np.zeros(shape),
            np.zeros(shape, dtype=bool),
            np.zeros(shape),
            np.zeros(positions),
            tuple(np.full((3, *shape), -1)),
            SpikeState.start(shape, self.limits.spikes),
            RecordingState.start(shape, self.limits.recording),
        )

    def advance(self, state: ReadingState, values: Array) -> Checked:
        """(time, positions, signals). A later note takes the place of an earlier one."""
        shape, limits = values.shape, self._limits
        values = np.ascontiguousarray(values, dtype=float).reshape(-1, *state.last.shape)
        notes, changes = np.zeros(values.shape, np.uint8), broken.changes_of(values, state.last)
        ends, recorded = (self.low, self.high), state.recording
        rounding = note_rounding(
            values, changes, (*ends, *self._quanta), limits.recording, recorded.rounding, notes
        )
        raw = note_raw(
            changes, limits.hidden_noise, limits.quantum, limits.recording, recorded.bending, notes
        )

        lone = broken.lone_and_far(values, rounding, *ends, limits.spikes.far, state.far)
        notes[lone], spikes = SignalNote.SPIKE, tuple(vars(state.spikes).values())
        broken.note_wild(changes, rounding, lone, limits.jump, limits.spikes, spikes, notes)
        broken.note_copied(values, changes, rounding, limits.copied_rows, state.twins, notes)
        broken.note_frozen(
            values, changes, rounding, limits.frozen_rate, ends, state.repeats, notes
        )
        unsound = (notes >= SignalNote.WILD.value) & limits.leaves_out
        broken.note_dead(values, limits.dead_rows, state.silent, notes)
        repeats = broken.row_repeats(changes, rounding, limits.frozen_rate > 0, state.row_repeats)
        repeated = repeats >= limits.repeated_rows

        left_out, useless = unsound & ~repeated[:, :, None], lone | unsound | repeated[:, :, None]
        kept = np.where(useless, np.nan, values) if useless.any() else values
        by_signal = (own.reshape(shape) for own in (kept, notes, left_out, rounding, raw))
        return Checked._make([*by_signal, repeated.reshape(shape[:2])])

    @cached_property
    def _limits(self) -> ReadingLimits:
        """For each signal, also where an earlier format states one value for all."""
        own, each = self.limits, np.zeros(len(self.low))
        by_the_ends = resolution(np.vstack([self.low, self.high]))
        return replace(
            own,
            dead_rows=own.dead_rows + each,
            copied_rows=own.copied_rows + each,
            jump=own.jump + each,
            quantum=np.where(np.isnan(own.quantum), by_the_ends, own.quantum),
            hidden_noise=own.hidden_noise + each,
        )

    @cached_property
    def _quanta(self) -> tuple[Array, Array]:
        """That of health, and the least that does harm."""
        quantum = np.maximum(self._limits.quantum, self.limits.rounding)
        return quantum, 10.0 ** np.ceil(np.log10(np.maximum(self.noise, 2 * quantum)))
