"""Diagnosis of a log that arrives in pieces. A whole log is one piece."""

import copy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from faultbank.core.errors import InputError, listing
from faultbank.core.numerics import Array
from faultbank.diagnosis.expectation import expectation
from faultbank.diagnosis.monitoring import Monitoring
from faultbank.diagnosis.table import note_columns, verdict_columns
from faultbank.diagnosis.troubles import Troubles
from faultbank.diagnosis.unjudged import held
from faultbank.estimators.verdicts import UNKNOWN_FAULT, Diagnosis, Verdicts
from faultbank.logs import treated
from faultbank.logs.log import Extract, Layout, Log
from faultbank.logs.options import LogSchema
from faultbank.logs.table import Table
from faultbank.logs.tidy.clock import Clock
from faultbank.logs.tidy.shapes import tidied
from faultbank.logs.tidy.treatment import TreatmentState
from faultbank.storage.token import DAMAGED, from_token, to_token
from faultbank.validation.notes import RowNote, SignalNote


@dataclass
class StreamState:
    monitor: Any  # as `Monitoring.start` makes it
    clock: Clock
    latest: Verdicts  # of the last time row, for a row that repeats its time
    rows: Array  # one value
    tally: Array  # of steps in time: all, late, early
    silent: Array  # (signals,) rows since each last had a value
    expected: Array  # (positions, outputs) of the last time row
    notes: Array  # likewise
    treatment: TreatmentState | None = None


class Diagnoser(NamedTuple):
    """What a stream needs of a model."""

    layout: Layout
    monitor: Monitoring
    log_schema: LogSchema
    fingerprint: str
    format: int


class Piece(NamedTuple):
    verdicts: pd.DataFrame
    extract: Extract
    log: Log  # the rows that were new and judged, in time order, and
    diagnosis: Diagnosis | None  # what was made of them, if there were any
    clock: Clock

    @property
    def dated(self) -> bool:
        return bool(self.clock.home)

    def written(self, seconds: Array) -> Any:
        """Other times in the form of the verdicts' own."""
        return self.clock.write(seconds, self.extract.time)

    @property
    def seconds(self) -> Array:
        """The time of each verdict."""
        return self.extract.log.time[self.extract.cells // self.extract.log.values.shape[1]]


class Stream:
    """Made by `Model.stream`. The verdicts do not depend on how a log is cut into pieces."""

    def __init__(
        self, model: Diagnoser, estimator: str, per_fault: bool, state: str | None, expected: bool
    ) -> None:
        if estimator not in model.monitor.estimators:
            raise InputError(
                f"There is no estimator '{estimator}'. Choose {listing(model.monitor.estimators)}."
            )
        self._model, self._estimator, self._per_fault = model, estimator, per_fault
        self._with_expected = expected
        self._troubles = Troubles(model.layout, model.monitor)
        # Format 2 would lose rows that it had right: its other alarms outlast their cause.
        sensors = [*(fault.is_sensor for fault in model.monitor.faults), False]
        self._held_kinds = np.array(sensors) & (model.layout.width == 1) | (model.format > 2)
        self._state = StreamState(
            model.monitor.start([estimator]),
            model.layout.clock(),
            Verdicts.blank(model.layout.width, len(model.monitor.faults)),
            np.zeros(1, dtype=np.int64),
            np.zeros(3, dtype=np.int64),
            np.zeros(len(model.layout.signals), dtype=np.int64),
            np.full((model.layout.width, len(model.layout.outputs)), np.nan),
            np.zeros((model.layout.width, 1 + len(model.layout.suspects)), np.uint8),
            model.layout.treatment.start() if model.layout.treatment else None,
        )
        if state is not None:
            self._state = from_token(state, self._state, self._owner, self._model.format)
            self._check_indices()

    @property
    def state(self) -> str:
        """Text from which `Model.stream(state=...)` goes on, in this process or another."""
        return to_token(self._state, self._owner, self._model.format)

    def update(self, frame: pd.DataFrame, *, whole: bool = False) -> pd.DataFrame:
        """A verdict for each row. After an InputError the stream is as it was before the call.

        Unless the frame is the `whole` log, a tag that has no row in it may still come.
        """
        table = tidied(replace(Table.of(frame), whole=whole), self._model.log_schema)
        piece = self.take(table)
        if len(piece.verdicts) == len(table) and piece.extract.origins is None:
            piece.verdicts.index = table.frame.index
        return piece.verdicts

    def take(self, table: Table) -> Piece:
        """`update` for faultbank's own commands, which also need what was read."""
        state, layout = self._state, self._model.layout
        table = tidied(table, self._model.log_schema)
        clock, treatment = replace(state.clock), copy.deepcopy(state.treatment)
        extract = treated.extract(layout, table, clock, int(state.rows[0]), treatment)
        previous = state.monitor.bank.last_time[0]
        repeats = int(len(extract.log) > 0 and extract.log.time[0] == previous)
        log = extract.log[repeats:]
        running = None if extract.running is None else extract.running[repeats:]
        self._check_times(table, extract, log, previous)

        state.clock, state.treatment = clock, treatment
        state.rows += len(log)
        if running is not None:
            log = log[running]
        expected, diagnosis = [state.expected] * repeats, None
        verdicts, notes = state.latest[:0], state.notes[:0]
        if len(log):
            self._troubles.of_values(table.source, log, state.silent, bool(np.isnan(previous)))
            diagnosis = self._model.monitor.advance(state.monitor, log)
            verdicts = diagnosis.verdicts[self._estimator]
            notes = self._notes_of(diagnosis, table.source)
            state.expected = np.nan * state.expected
            if self._with_expected:
                faults = self._model.monitor.faults
                found = expectation(diagnosis, verdicts, log.values, faults).value
                expected.append(found.reshape(-1, found.shape[2]))
                state.expected = found[-1].copy()
        verdicts, notes = self._for_each_row(verdicts, notes, running, repeats)
        missing = np.isnan(extract.log.values).reshape(-1, len(layout.signals))
        if not np.array_equal(extract.cells, np.arange(len(missing))):
            verdicts, missing, notes = (
                verdicts[extract.cells],
                missing[extract.cells],
                notes[extract.cells],
            )

        place: dict[str, Any] = {"time": extract.time}
        if layout.positions:
            place["position"] = (
                np.array(layout.positions)[extract.cells % layout.width]
                if layout.is_wide(table)
                else table.numbers(layout.position or "position").copy()
            )
        onset = clock.write(verdicts.onset, extract.time)
        names = self._model.monitor.faults, layout.suspects
        columns = verdict_columns(verdicts, onset, missing, *names, self._per_fault)
        if self._with_expected:
            columns |= self._expected_columns(expected, extract, repeats)
        frame = pd.DataFrame(place | columns | note_columns(notes, layout.suspects), copy=False)
        return Piece(frame, extract, log, diagnosis, clock)

    def interrupt(self) -> None:
        """For faultbank's own commands: no value is held from the rows so far to the next."""
        if (treatment := self._model.layout.treatment) and treatment.every:
            self._state.treatment = treatment.start()

    def warn_afresh(self) -> None:
        """For faultbank's own commands: what a stream says only once may be said again."""
        self._troubles.said.clear()

    def _check_indices(self) -> None:
        """A client can change its state and the checksum with it."""
        latest, notes = self._state.latest, self._state.notes
        faults = np.r_[latest.fault, latest.second]
        sound = np.isin(faults, range(UNKNOWN_FAULT, len(self._model.monitor.faults))).all()
        sound &= np.isin(latest.suspects, range(-1, len(self._model.layout.suspects))).all()
        if not sound or notes[:, 0].max() >= len(RowNote) or notes.max() >= len(SignalNote):
            raise InputError(DAMAGED)

    def _notes_of(self, diagnosis: Diagnosis, source: str) -> Array:
        if diagnosis.notes is not None:
            self._troubles.of_notes(source, notes := diagnosis.notes[self._estimator])
            return notes
        blind = np.asarray(np.isnan(diagnosis.errors).all(axis=2))
        self._troubles.of_blind_rows(source, blind.sum(), blind.size, "Do not trust them.")
        return np.tile(self._state.notes * 0, (len(blind), 1))

    def _for_each_row(
        self, verdicts: Verdicts, notes: Array, running: Array | None, repeats: int
    ) -> tuple[Verdicts, Array]:
        """From those of the rows that were new and in which the plant ran."""
        state, width = self._state, self._model.layout.width
        if running is not None:
            every = np.zeros((len(running), notes.shape[1]), np.uint8)
            every[:, 0], every[running] = RowNote.OFF, notes
            verdicts, notes = verdicts.spread(running), every
        verdicts, notes = held(
            verdicts, notes, state.latest, self._held_kinds, self._model.format > 2
        )
        if repeats:
            verdicts, notes = (
                Verdicts.joined([state.latest, verdicts]),
                np.vstack([state.notes, notes]),
            )
        if len(notes):
            state.latest, state.notes = verdicts[np.arange(-width, 0)], notes[-width:].copy()
        return verdicts, notes

    def _expected_columns(
        self, parts: list[Array], extract: Extract, repeats: int
    ) -> dict[str, Array]:
        outputs = self._model.layout.outputs
        values = np.vstack([np.zeros((0, len(outputs))), *parts])
        if extract.running is not None:
            judged = extract.running | (np.arange(len(extract.running)) < repeats)
            values = np.vstack([np.full(len(outputs), np.nan), values])[np.cumsum(judged) * judged]
        return {f"expected.{name}": values[extract.cells, at] for at, name in enumerate(outputs)}

    @property
    def _owner(self) -> str:
        return f"{self._model.fingerprint}/{self._estimator}"

    def _check_times(self, table: Table, extract: Extract, log: Log, previous: float) -> None:
        """Refuse another sampling rate, and warn of all else that the user should know."""
        monitor, source = self._model.monitor, table.source
        if self._state.treatment is not None and not self._state.treatment.running[0]:
            previous = np.nan  # the last verdict is from before the plant stopped
        steps = np.diff(log.time, prepend=previous)
        forward = steps[steps > 0]
        if self._model.format > 1:
            forward = forward / monitor.sampling.strides(forward)
        tally = self._state.tally + monitor.sampling.tally(forward)
        monitor.sampling.check_rate(tally, forward, source)
        self._state.tally = tally
        self._troubles.of_table(table, extract, steps)
