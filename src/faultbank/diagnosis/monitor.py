"""The fitted chain from signals to verdicts, as arrays: `(state, rows) -> verdicts`."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
from threadpoolctl import threadpool_limits

from faultbank.core.numerics import Array, prefetched
from faultbank.core.smoothing import preceding
from faultbank.core.stacks import stacked
from faultbank.diagnosis.decision import Decision, DecisionSettings, DecisionState, Observed
from faultbank.diagnosis.envelope import Envelope
from faultbank.diagnosis.suspects import Attribution
from faultbank.diagnosis.tolerance import Tolerance
from faultbank.diagnosis.window_decision import WindowDecision, WindowState
from faultbank.estimators.alarm import AlarmDelays
from faultbank.estimators.calibration import Calibrated
from faultbank.estimators.verdicts import Diagnosis, Verdicts
from faultbank.estimators.window import WindowDetector
from faultbank.evidence.class_gaussians import ClassGaussians
from faultbank.evidence.evidence import Evidence, EvidenceState
from faultbank.evidence.features import Features
from faultbank.evidence.health_test import Tested
from faultbank.faults.catalogue import Fault
from faultbank.logs.log import Log, Moved
from faultbank.logs.sampling import Sampling, between
from faultbank.residuals.bank import Bank, BankState, observe
from faultbank.residuals.channels import best_channels
from faultbank.residuals.noise_scale import WIDEST
from faultbank.residuals.signal_bank import LINEAR_KINDS, SignalBank
from faultbank.validation.notes import RowNote, SignalNote, with_directions
from faultbank.validation.readings import Checked, ReadingCheck, ReadingLimits, ReadingState
from faultbank.validation.recording import with_skipped_rows

_LONG_LOG = 100_000  # values, from which it pays to give each stage a thread
_UNSETTLED = 1.01  # only a start takes the noise scale so far beyond its widest
_INPUT_NOISE = 0.003  # of its range, since an input has no residual that would tell


@dataclass
class MonitorState:
    bank: BankState
    evidence: EvidenceState
    readings: ReadingState
    decisions: dict[str, DecisionState | WindowState]
    blind: Array  # unused; a state of format 2 holds it
    values: Array  # (positions, signals) of the last row, as the bank saw them
    added_errors: Array  # of the last row, as `Tolerance` gives them
    left_out: Array  # (positions, signals) the sensors that were frozen or wild in it
    wait: Array  # (positions,) rows until the filters have started


class _Filtered(NamedTuple):
    rows: slice
    log: Log  # with the values that passed the check
    checked: Checked
    breaks: Array  # (time,) where the filters start afresh
    broke: Array  # (time,) where a sensor is first left out
    slower: Array  # (time,)
    unsettled: Array  # (time, positions) where the bank has not yet forgotten its start
    residuals: Array
    predicted: Array


@dataclass(frozen=True)
class Monitor:
    bank: Bank
    evidence: Evidence
    envelope: Envelope
    readings: ReadingLimits
    estimators: dict[str, Calibrated | WindowDetector]
    tested_bank: Bank | None = None  # `bank` without the test split, where that differs
    tested_class_gaussians: ClassGaussians | None = None
    delays: AlarmDelays = AlarmDelays()
    decision: DecisionSettings = DecisionSettings()
    widest: float = WIDEST  # the noise scale to expect where an input moves that never did
    starting_rows: int = 4  # an alarm needs as many to show
    resuming_rows: int = 12  # after values were missing, until the bank has all its residuals

    @property
    def faults(self) -> tuple[Fault, ...]:
        return self.evidence.view.faults

    @property
    def sampling(self) -> Sampling:
        return self.evidence.sampling

    def start(self, estimators: Sequence[str]) -> MonitorState:
        positions, signals = self.evidence.view.positions, len(self.envelope.low)
        return MonitorState(
            BankState.start(self.bank),
            self.evidence.start(),
            self._check.start(positions),
            {name: self._decisions[name].start() for name in estimators},
            np.zeros(1),
            np.full((positions, signals), np.nan),
            np.zeros((2, signals)),
            np.zeros((positions, signals), dtype=bool),
            np.zeros(positions, dtype=np.int64),
        )

    def advance(self, state: MonitorState, log: Log) -> Diagnosis:
        """The verdicts of each estimator that `state` was started for. `log` is not empty."""
        parts: dict[str, list[Verdicts]] = {name: [] for name in state.decisions}
        notes: dict[str, list[Array]] = {name: [] for name in state.decisions}
        errors, predicted = [], []
        # On a long log the cores go to the stages, and the threads of BLAS would only contend.
        with threadpool_limits(1, "blas") if log.values.size > _LONG_LOG else nullcontext():
            for observed in self.observe(state, log):
                errors.append(observed.residuals[:, :, [*self._telling, -1]])
                predicted.append(observed.predicted)
                for name, decision in state.decisions.items():
                    said, directions = self._decisions[name].advance(decision, observed)
                    parts[name].append(said)
                    notes[name].append(with_directions(observed.notes, directions))
        verdicts = {name: Verdicts.joined(own) for name, own in parts.items()}
        found = np.concatenate(errors)
        return self.diagnosis(
            verdicts,
            found[:, :, :-1],
            found[:, :, -1:],
            np.concatenate(predicted),
            {name: np.concatenate(own) for name, own in notes.items()},
        )

    def diagnosis(
        self,
        verdicts: dict[str, Verdicts],
        errors: Array,
        noise_scale: Array,
        stand_ins: Array,
        notes: dict[str, Array],
    ) -> Diagnosis:
        usual = self.evidence.deviation[:, self._telling], self.bank.scaling
        return Diagnosis(verdicts, errors, *usual, noise_scale, stand_ins, self._by_inputs, notes)

    def cohorts(self, stack: MonitorState, log: Log) -> Array:
        """For the next row of each asset in a `stack`, a number. Those with the same can advance
        together. The stack is spent."""
        alone = np.arange(len(log))
        if not (isinstance(self.bank, SignalBank) and LINEAR_KINDS.issuperset(self.bank.kinds)):
            return alone
        checked = self._check.advance(stack.readings, log.readings)
        _, breaks, strides = self._interruptions(stack, log.time, checked)
        errors = self._tolerance.added_errors(checked)
        usual = ~breaks & (strides == 1) & ~_differs(errors, stack.added_errors, np.not_equal)
        kinds = np.unique(errors, axis=0, return_inverse=True)[1] if errors.any() else 0 * alone
        # Negative for each way of recording, in cohorts small enough for the processor's cache.
        return np.where(usual, -1 - kinds * len(log) - alone // self.evidence.rows_at_once, alone)

    def as_tested(self) -> "Monitor":
        return self._tested

    @cached_property
    def _tested(self) -> "Monitor":
        gaussians = self.tested_class_gaussians or self.evidence.class_gaussians
        evidence = replace(self.evidence, class_gaussians=gaussians)
        bank = self.tested_bank or self.bank
        return replace(
            self, bank=bank, evidence=evidence, tested_bank=None, tested_class_gaussians=None
        )

    def in_other_units(self, rows: Array) -> Array:
        return self.envelope.in_other_units(rows)

    def observe(self, state: MonitorState, log: Log) -> Iterator[Observed]:
        nothing = np.zeros((*log.values.shape[:2], 0), dtype=bool)
        moved = log.moved or Moved(nothing, nothing)

        def filtered(rows: slice) -> _Filtered:
            checked = self._check.advance(state.readings, log.readings[rows])
            values = checked.values if log.mapped is None else log.values[rows] + 0 * checked.values
            found = self._filtered(state, rows, Log(log.time[rows], values), checked)
            # Nothing is known of what such an input does, so it gets the widest noise scale.
            found.residuals[moved.inputs[rows].any(axis=2), -1] = self.widest
            if log.mapped is not None:
                found.residuals[:, :, -1] *= log.mapped.noise_scale[rows]
            return found

        def weighed(piece: _Filtered) -> Observed:
            rows, (features, tested) = piece.rows, self._weighed(state, piece)
            outside = self.envelope.outside(log.values[rows]) | moved.inputs[rows].any(axis=2)
            notes = (
                self._row_notes(state, piece, features.blind.reshape(outside.shape)),
                piece.checked.notes,
                moved.outputs[rows] * np.uint8(SignalNote.MOVED),
            )
            astray = outside.copy()
            astray[outside] = self.envelope.astray(
                piece.log.values[outside], piece.predicted[outside]
            )
            marks = outside.ravel(), astray.ravel(), np.dstack(notes).reshape(len(features), -1)
            found = piece.residuals, piece.predicted
            return Observed(log.time[rows], features, tested, *marks, *found)

        ahead = prefetched if log.values.size > _LONG_LOG else iter
        size = self.evidence.rows_at_once
        pieces = (slice(start, start + size) for start in range(0, len(log), size))
        return ahead(map(weighed, ahead(map(filtered, pieces))))

    def _filtered(self, state: MonitorState, rows: slice, log: Log, checked: Checked) -> _Filtered:
        """The bank goes through the rows that a slower logger has left out.

        It starts afresh when a sensor is found to be broken, to forget what that has read.
        """
        broke, breaks, strides = self._interruptions(state, log.time, checked)
        whole, own = log, cast(Array | slice, slice(None))
        if strides.max() > 1:
            whole, own = with_skipped_rows(log, strides, self.sampling.step, state.values)
        state.values[:] = log.values.reshape(-1, *state.values.shape)[-1]
        restarts = np.zeros(len(whole), dtype=bool)
        restarts[own] = breaks
        residuals, predicted = observe(self.bank, restarts, whole, state.bank)
        marks = breaks, broke, strides > 1, residuals[own, :, -1] > self.widest * _UNSETTLED
        return _Filtered(rows, log, checked, *marks, residuals[own], predicted[own])

    def _interruptions(
        self, state: MonitorState, time: Array, checked: Checked
    ) -> tuple[Array, Array, Array]:
        """For each row: whether a sensor is first left out, whether the filters start afresh, and
        how many steps it spans."""
        broke, before = _differs(checked.left_out, state.left_out, np.greater), state.bank.last_time
        strides = self.sampling.strides(self.sampling.steps(time, before))
        return broke, self.sampling.breaks(time, before) | broke, strides

    def _weighed(self, state: MonitorState, piece: _Filtered) -> tuple[Features, Tested]:
        """A stretch at a time in which the same sensors count, and are recorded alike."""
        errors = self._tolerance.added_errors(piece.checked)
        changed = _differs(errors, state.added_errors, np.not_equal)
        parts, tests = [], []
        for rows in between(changed | piece.broke):
            evidence = self._tolerance.evidence_for(errors[rows.start])
            if piece.broke[rows.start]:
                state.evidence = evidence.start()
            elif changed[rows.start]:  # the errors owe nothing to those before, as after a gap
                state.evidence.last_time[0] = np.nan
            arguments = state.evidence, piece.log[rows], piece.residuals[rows]
            tests.append(evidence.test(*arguments))
            parts.append(evidence.advance(*arguments))
        return Features.joined(parts), stacked(tests)

    def _row_notes(self, state: MonitorState, piece: _Filtered, blind: Array) -> Array:
        """(time, positions): each cell's `RowNote`. After a restart, or a `blind` cell without any
        residual, some rows count as starting."""
        checked, turns = piece.checked, blind.size // len(state.wait)
        row = np.repeat(np.arange(1, turns + 1), len(state.wait)).reshape(blind.shape)
        missing = blind & np.isnan(checked.values).any(axis=2) if blind.any() else blind
        last = np.where(piece.breaks[:, None] | blind, row + self.starting_rows - 1, 0)
        last = np.where(missing, row + self.resuming_rows, last).reshape(turns, -1)
        last = np.maximum(np.maximum.accumulate(last, axis=0), state.wait)
        state.wait[:] = np.maximum(last[-1] - turns, 0)
        notes = np.zeros(blind.shape, np.uint8)
        notes[piece.slower] = RowNote.SLOWER
        notes[(row <= last.reshape(row.shape)) | piece.unsettled] = RowNote.STARTING
        if checked.notes.any():
            notes[(checked.notes == SignalNote.SPIKE).any(axis=2)] = RowNote.UNCONFIRMED
        notes[missing] = RowNote.MISSING
        notes[checked.repeated] = RowNote.REPEATED
        return notes

    @cached_property
    def _check(self) -> ReadingCheck:
        low, high = self.envelope.low, self.envelope.high
        noise, owners = np.full(len(low), np.inf), [own.signal for own in self.bank.channels]
        np.minimum.at(noise, owners, self.evidence.deviation.min(axis=0))
        noise = np.where(
            np.isinf(noise), _INPUT_NOISE * (high - low), noise * self.bank.scaling.typical_unit
        )
        return ReadingCheck(self.readings, low, high, noise)

    @cached_property
    def _tolerance(self) -> Tolerance:
        middle = (self.envelope.low + self.envelope.high) / 2
        return Tolerance(self.bank, self.evidence, middle, self.readings.hidden_noise)

    @cached_property
    def _decisions(self) -> dict[str, Any]:
        evidence, view, test = self.evidence, self.evidence.view, self.evidence.health_test
        attribution = Attribution(
            np.array([channel.signal for channel in self.bank.channels]),
            np.array(self._telling),
            (evidence.level_deviation / evidence.deviation).mean(axis=0)[self._telling],
            test.inputs if test else np.zeros(0, int),
        )
        return {
            name: WindowDecision(own, self.faults)
            if isinstance(own, WindowDetector)
            else Decision(
                own,
                self.faults,
                test,
                attribution,
                self.sampling.step,
                view.memories,
                view.positions,
                self.delays,
                self.decision,
            )
            for name, own in self.estimators.items()
        }

    @cached_property
    def _telling(self) -> list[int]:
        return best_channels(self.bank.channels)

    @cached_property
    def _by_inputs(self) -> Array:
        free = [self.bank.channels[index].kind == "free_run" for index in self._telling]
        return np.array(free) & (self.evidence.view.positions == 1)


def _differs(rows: Array, latest: Array, compare: np.ufunc) -> Array:
    """Marks the rows that differ so from the one before. `latest` is advanced."""
    if not (rows.any() or latest.any()):
        return np.zeros(len(rows), dtype=bool)
    return np.asarray(compare(rows, preceding(rows, latest)).any(axis=(1, 2)))
