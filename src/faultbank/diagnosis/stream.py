"""Diagnosis of a log that arrives in pieces. A whole log is one piece."""

import copy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from faultbank.core.errors import InputError, listing
from faultbank.core.numerics import Array
from faultbank.core.stacks import each_array, put_back, stacked
from faultbank.diagnosis.fleet import Fleet
from faultbank.diagnosis.monitoring import Monitoring
from faultbank.diagnosis.piece import Piece, expected_readings
from faultbank.diagnosis.state_check import check_state
from faultbank.diagnosis.table import note_columns, verdict_columns
from faultbank.diagnosis.troubles import Troubles
from faultbank.diagnosis.turns import Workers
from faultbank.diagnosis.unjudged import held
from faultbank.estimators.verdicts import Diagnosis, Verdicts
from faultbank.logs import treated
from faultbank.logs.cells import Cells
from faultbank.logs.grid.treatment import TreatmentState
from faultbank.logs.log import Extract, Layout, Log
from faultbank.logs.options import LogSchema
from faultbank.logs.several_assets import SeveralAssets
from faultbank.logs.tidy.clock import Clock
from faultbank.logs.tidy.shapes import tidied
from faultbank.logs.tidy.table import Table
from faultbank.storage.token import from_token, to_token
from faultbank.validation.notes import RowNote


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
    fleet: Fleet | None = None


class Stream:
    """Made by `Model.stream`. The verdicts do not depend on how a log is cut into pieces."""

    workers: Workers | None = None  # for faultbank's own commands: those that share a fleet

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
        # The alarms that stay open through unjudged rows. In format 2 only a sensor's do, since
        # its other alarms outlast their cause.
        sensors = [*(fault.is_sensor for fault in model.monitor.faults), False]
        self._held_kinds = np.array(sensors) & (model.layout.width == 1) | (model.format > 2)
        self._several = SeveralAssets(model.log_schema)
        self._state = self._start()
        if state is not None:
            check_state(self._resume(state), len(model.monitor.faults), len(model.layout.suspects))

    @property
    def state(self) -> str:
        """Text from which `Model.stream(state=...)` goes on, in this process or another."""
        return to_token(self._state, self._owner, self._model.format)

    def update(self, frame: pd.DataFrame, *, whole: bool = False) -> pd.DataFrame:
        """A verdict for each row. After an InputError the stream is as it was before the call.

        Unless the frame is the `whole` log, a tag that has no row in it may still come.
        """
        table = tidied(replace(Cells.of(frame), whole=whole), self._model.log_schema)
        piece = self.take(table)
        return piece.indexed_like(table, piece.verdicts)

    def take(self, table: Cells) -> Piece:
        """`update` for faultbank's own commands, which also need what was read."""
        table = tidied(table, self._model.log_schema)
        extract, skipped, repeated = self._read(table)
        log, skipped = self._admitted(
            extract.log[~repeated] if repeated.any() else extract.log, skipped
        )
        state, layout, faults = self._state, self._model.layout, self._model.monitor.faults
        diagnosis, said, notes = None, state.latest[:0], state.notes[:0]
        expected = state.expected[:0]
        if len(log):
            diagnosis, said = self._diagnosed(log, table.source)
            notes = self._notes_of(diagnosis, table.source)
            if self._with_expected:
                expected = expected_readings(log, diagnosis, faults).value.reshape(len(notes), -1)
        verdicts, notes, expected = self._for_each_row(
            extract, skipped, repeated, said, notes, expected
        )
        missing = np.isnan(extract.log.values).reshape(-1, len(layout.signals))
        if not np.array_equal(extract.cells, np.arange(len(missing))):
            missing = missing[extract.cells]
            verdicts, notes = verdicts[extract.cells], notes[extract.cells]

        place: dict[str, Any] = {"time": extract.time}
        if layout.positions:
            place["position"] = (
                np.array(layout.positions)[extract.cells % layout.width]
                if layout.is_wide(table)
                else table.numbers(layout.position or "position").copy()
            )
        onset = state.clock.write(verdicts.onset, extract.time)
        columns = verdict_columns(
            verdicts, onset, missing, faults, layout.suspects, self._per_fault
        )
        for at, name in enumerate(layout.outputs if self._with_expected else ()):
            columns[f"expected.{name}"] = expected[extract.cells, at]
        frame = pd.DataFrame(place | columns | note_columns(notes, layout.suspects), copy=False)
        return Piece(frame, extract, log, diagnosis, said, state.clock)

    def interrupt(self, asset: str | None = None) -> None:
        """For faultbank's own commands: the next row does not follow the last."""
        self._state.rows += self._counted_gap
        if (treatment := self._model.layout.treatment) and treatment.every:
            self._state.treatment = treatment.start()

    def warn_afresh(self) -> None:
        """For faultbank's own commands: what a stream says only once may be said again."""
        self._troubles.said.clear()

    def _start(self) -> StreamState:
        layout, monitor = self._model.layout, self._model.monitor
        return StreamState(
            monitor.start([self._estimator]),
            layout.clock(),
            each_array(np.copy, Verdicts.blank(layout.width, len(monitor.faults))),
            np.zeros(1, dtype=np.int64),
            np.zeros(3, dtype=np.int64),
            np.zeros(len(layout.signals), dtype=np.int64),
            np.full((layout.width, len(layout.outputs)), np.nan),
            np.zeros((layout.width, 1 + len(layout.suspects)), np.uint8),
            layout.treatment.start() if layout.treatment else None,
        )

    def _resume(self, token: str) -> object:
        self._state = from_token(token, self._state, self._owner, self._model.format)
        return self._state

    def _read(self, table: Table) -> tuple[Extract, Array, Array]:
        """With the `RowNote` of each new row that is not to be judged, and marks on the rows that
        repeat the last time. After this, the table can no longer be refused."""
        state = self._state
        self._several.check(table)
        clock, treatment = replace(state.clock), copy.deepcopy(state.treatment)
        extract = treated.extract(self._model.layout, table, clock, int(state.rows[0]), treatment)
        previous = state.monitor.bank.last_time[0]
        repeated = (extract.log.time == previous) & (np.arange(len(extract.log)) == 0)
        self._check_times(table, extract, extract.log.time[~repeated], previous)
        state.clock, state.treatment = clock, treatment
        state.rows += np.count_nonzero(~repeated)
        return extract, switched_off(extract)[~repeated], repeated

    def _admitted(self, log: Log, skipped: Array) -> tuple[Log, Array]:
        """The rows that the monitor is to see, and why it does not see the others."""
        return log[skipped == RowNote.NONE] if skipped.any() else log, skipped

    def _diagnosed(self, log: Log, source: str) -> tuple[Diagnosis, Verdicts]:
        state = self._state
        self._troubles.of_values(
            source, log, state.silent, np.isnan(state.monitor.bank.last_time[0])
        )
        diagnosis = self._model.monitor.advance(state.monitor, log)
        return diagnosis, diagnosis.verdicts[self._estimator]

    def _notes_of(self, diagnosis: Diagnosis, source: str) -> Array:
        if diagnosis.notes is not None:
            self._troubles.of_notes(source, notes := diagnosis.notes[self._estimator])
            return notes
        blind = np.asarray(np.isnan(diagnosis.errors).all(axis=2))
        self._troubles.of_blind_rows(source, blind.sum(), blind.size, "Do not trust them.")
        return np.tile(self._state.notes * 0, (len(blind), 1))

    def _for_each_row(
        self,
        extract: Extract,
        skipped: Array,
        repeated: Array,
        verdicts: Verdicts,
        notes: Array,
        expected: Array,
    ) -> tuple[Verdicts, Array, Array]:
        """Verdicts, notes and expected readings for all rows, from those of the rows that the
        monitor saw. Each asset's last are remembered."""
        state, width, owners = self._state, self._model.layout.width, extract.log.owned
        if skipped.any():
            seen = skipped == RowNote.NONE
            every = np.zeros((len(skipped), notes.shape[1]), np.uint8)
            every[:, 0], every[seen] = skipped, notes
            verdicts, notes = verdicts.spread(seen), every
            if self._with_expected:
                padded = np.vstack([np.nan * state.expected[:1], expected])
                expected = padded[np.cumsum(seen) * seen]
        if not self._with_expected:
            expected = np.broadcast_to(np.nan, (len(notes), expected.shape[1]))

        def cells(rows: Array) -> Array:
            return np.ravel(rows[:, None] * width + np.arange(width))

        # Rows are counted from the remembered ones on, of which there is one for each asset.
        own, assets = owners[~repeated], len(state.notes) // width
        changes = np.diff(own, prepend=-1, append=-1) != 0
        before = cells(np.where(changes[:-1], own, assets + np.arange(len(own)) - 1))
        while_off = self._model.format > 2
        verdicts, notes = held(verdicts, notes, state.latest, before, self._held_kinds, while_off)
        old = state.latest, state.notes, state.expected
        found = new = verdicts, notes, expected
        if repeated.any():
            rows = cells(np.where(repeated, owners, assets + np.cumsum(~repeated) - 1))
            found = each_array(lambda array: array[rows], stacked([old, new]))
        last = np.flatnonzero(changes[1:])
        if len(last):
            put_back(old, assets, own[last], each_array(lambda array: array[cells(last)], new))
        return found

    @property
    def _counted_gap(self) -> int:
        """Rows that make a gap, where time is their count."""
        return 0 if self._model.layout.time else int(self._model.monitor.sampling.gap) + 1

    @property
    def _owner(self) -> str:
        return f"{self._model.fingerprint}/{self._estimator}"

    def _check_times(self, table: Table, extract: Extract, time: Array, previous: float) -> None:
        """Refuse another sampling rate, and warn of all else that the user should know."""
        monitor, source = self._model.monitor, table.source
        if self._state.treatment is not None and not self._state.treatment.running[0]:
            previous = np.nan  # the last verdict is from before the plant stopped
        steps = np.diff(time, prepend=previous)
        forward = steps[steps > 0]
        if self._model.format > 1:
            forward = forward / monitor.sampling.strides(forward)
        tally = self._state.tally + monitor.sampling.tally(forward)
        monitor.sampling.check_rate(tally, forward, source)
        self._state.tally = tally
        self._troubles.of_table(table, extract, steps)


def switched_off(extract: Extract) -> Array:
    """A `RowNote` for each row."""
    running = np.ones(len(extract.log), bool) if extract.running is None else extract.running
    return np.where(running, RowNote.NONE, RowNote.OFF).astype(np.uint8)
