"""Diagnosis of many assets' rows, which may come in any order among the assets."""

import base64
import json
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from faultbank.core.errors import InputError, alike_warnings_merged, listing, warn
from faultbank.core.numerics import Array
from faultbank.core.stacks import each_array, put_back, repeated, stacked, taken
from faultbank.diagnosis.assets import NEW
from faultbank.diagnosis.fleet import FleetState
from faultbank.diagnosis.monitor import Monitor, MonitorState
from faultbank.diagnosis.piece import Piece
from faultbank.diagnosis.stream import Diagnoser, Stream, StreamState, switched_off
from faultbank.diagnosis.turns import Turns
from faultbank.estimators.opinion import pick
from faultbank.estimators.verdicts import Diagnosis, Verdicts
from faultbank.logs import treated
from faultbank.logs.cells import Cells
from faultbank.logs.log import Extract, Log
from faultbank.logs.options import ASSET
from faultbank.logs.sampling import RateError
from faultbank.logs.tidy.assets import Owners
from faultbank.logs.tidy.clock import Clock
from faultbank.logs.tidy.table import Table
from faultbank.storage.token import DAMAGED, from_token, to_token
from faultbank.validation.notes import RowNote

MOST_ASSETS = 20_000
_FEW_ROWS = 30  # without peers, as a stream may begin


@dataclass
class FleetStreamState:
    """A stack, with an entry for each asset that has had a row."""

    stream: StreamState
    fleet: FleetState
    learned: Array  # one value: the rows behind its numbers, which an update changes


class FleetStream(Stream):
    """Verdicts do not depend on how a log is cut, as long as its pieces come in time order."""

    def __init__(self, model: Diagnoser, *choices: Any) -> None:
        assert model.fleet is not None
        assert isinstance(model.monitor, Monitor)
        self._fleet, self._monitor = model.fleet, model.monitor
        self._places: dict[str, int] = {}  # of each asset in the stack
        self._members = np.zeros(0, np.int64)  # and among the fleet's
        super().__init__(model, *choices)

    @property
    def state(self) -> str:
        names = base64.b64encode(json.dumps([*self._places]).encode()).decode()
        return f"{names}.{to_token(self._stack, f'{self._owner}/{names}', self._model.format)}"

    def take(self, table: Cells) -> Piece:
        piece = super().take(table)
        piece.verdicts[ASSET] = self._shown[piece.extract.log.owned[piece.extract.cells]]
        return piece._replace(assets=[*self._places])

    def interrupt(self, asset: str | None = None) -> None:
        treatment, count = self._model.layout.treatment, len(self._places)
        if not count or not (asset is None or asset in self._places):
            return
        chosen = np.arange(count) if asset is None else np.array([self._places[asset]])
        self._state.rows[chosen] += self._counted_gap
        if treatment and treatment.every:
            put_back(self._state.treatment, count, chosen, repeated(treatment.start(), len(chosen)))

    def _start(self) -> StreamState:
        self._fresh = FleetStreamState(super()._start(), self._fleet.start(), np.zeros(1, np.int64))
        self._stack = repeated(self._fresh, 0)
        return self._stack.stream

    def _resume(self, token: str) -> object:
        text, _, rest = token.partition(".")
        try:
            names = json.loads(base64.b64decode(text, validate=True))
        except (ValueError, RecursionError) as error:
            raise InputError(DAMAGED) from error
        sound = isinstance(names, list) and all(isinstance(name, str) for name in names)
        # A short text must not make the stream set up many assets.
        each = len(to_token(self._fresh, "", self._model.format)) - len(self.state)
        if not sound or len(set(names)) < len(names) or len(names) * each > 2 * len(rest):
            raise InputError(DAMAGED)
        self._enlist(names)
        learned, owner = self._stack.learned, f"{self._owner}/{text}"
        self._stack = from_token(rest, self._stack, owner, self._model.format)
        self._state = self._stack.stream
        if len(changed := np.flatnonzero(self._stack.learned != learned)):
            fresh = repeated(self._fresh.stream.monitor, len(changed))
            put_back(self._state.monitor, len(names), changed, fresh)
            self._stack.learned = learned
        return self._stack

    def _enlist(self, names: list[str]) -> None:
        if not (new := [name for name in names if name not in self._places]):
            return
        if len(self._places) + len(new) > MOST_ASSETS:
            raise InputError(
                f"There are over {MOST_ASSETS:,} assets, the limit. Check their column."
            )
        self._places |= {name: place for place, name in enumerate(new, len(self._places))}
        members = self._fleet.assets.index_of(new)
        more = replace(repeated(self._fresh, len(new)), learned=self._fleet.assets.rows[members])
        self._members, self._stack = np.r_[self._members, members], stacked([self._stack, more])
        self._state = self._stack.stream

    def _read(self, table: Table) -> tuple[Extract, Array, Array]:
        owners = Owners.of(table, self._model.layout.asset or ASSET)
        self._enlist(owners.names)
        state, places = self._state, np.array([self._places[name] for name in owners.names], int)
        clock, treatment = replace(state.clock), each_array(np.copy, state.treatment)
        extract = self._extracted(table, owners, places, clock, treatment)
        log, last = extract.log, self._stack.fleet.predictor.last_time
        steps = log.time - log.preceding_times(last)
        again = steps == 0
        refused = self._at_another_rate(table, log.owned[~again], steps[~again])
        self._troubles.of_table(table, extract, steps[~again])
        self._troubles.of_new_assets(
            table.source, [*np.array(owners.names)[self._members[places] == NEW]]
        )

        state.clock, state.treatment = clock, treatment
        state.rows += np.bincount(log.owned[~again], minlength=len(state.rows))
        self._shown = np.zeros(len(self._places), owners.values.dtype)
        self._shown[places] = owners.values
        skipped = np.where(refused, np.uint8(RowNote.RATE), switched_off(extract)[~again])
        return extract, skipped, again

    def _extracted(
        self, table: Table, owners: Owners, places: Array, clock: Clock, stack: Any
    ) -> Extract:
        """All at once, unless the treatment remembers each asset's rows in the `stack`."""
        layout, first_rows, count = self._model.layout, self._state.rows, len(self._places)
        if not (layout.treatment and layout.treatment.remembers and len(table)):
            own = places[owners.codes]
            return treated.extract(layout, table, clock, first_rows[own], None, own)
        parts, rows, order = [], owners.rows(), np.argsort(places)
        sources = [f"{table.source}, asset {name}" for name in owners.names]
        with alike_warnings_merged(sources):
            for asset in order:
                place = places[asset, None]
                part = replace(table.rows(rows[asset]), source=sources[asset])
                state, clock.last = taken(stack, count, place), np.nan
                found = treated.extract(layout, part, clock, first_rows[place[0]], state)
                put_back(stack, count, place, state)
                parts.append(replace(found, log=found.log.of(place.repeat(len(found.log)))))
        return _joined(parts, [rows[asset] for asset in order])

    def _at_another_rate(self, table: Table, owners: Array, steps: Array) -> Array:
        """Marks the rows of assets that log at another rate. A whole log of such is refused."""
        sampling, forward = self._monitor.sampling, steps > 0
        tallies, errors = self._state.tally.reshape(-1, 3).copy(), dict[int, RateError]()
        usual = steps[forward] / sampling.strides(steps[forward])
        np.add.at(tallies, owners[forward], sampling.timing(usual).T)
        suspect = np.flatnonzero(2 * tallies[:, 1:].max(axis=1, initial=0) > tallies[:, 0])
        for place in np.intersect1d(suspect, owners):
            source = f"{table.source}, asset {[*self._places][place]}"
            try:
                sampling.check_rate(tallies[place], usual[owners[forward] == place], source)
            except RateError as error:
                errors[place], tallies[place] = error, self._state.tally.reshape(-1, 3)[place]
        refused = np.isin(owners, [*errors])
        if errors and table.whole and refused.all():
            raise next(iter(errors.values()))
        if errors:
            names = listing([*self._places][place] for place in errors)
            warn(f"No verdicts for {names}. {next(iter(errors.values()))}")
        self._state.tally[:] = tallies.ravel()
        return refused

    def _admitted(self, log: Log, skipped: Array) -> tuple[Log, Array]:
        fleet, seen = self._fleet, np.flatnonzero(skipped != RowNote.OFF)
        if not len(log := log[seen]):
            return log, skipped
        expected = fleet.expect(self._stack.fleet, self._members, log, self.workers)
        ready = fleet.is_ready(expected)
        skipped[seen[~ready & (skipped[seen] == RowNote.NONE)]] = RowNote.STARTING
        alone = (expected.trust.max(axis=1) < 0.5) & ready
        if alone.sum() > max(_FEW_ROWS, len(log) / 2):
            self._troubles.of_missing_peers()
        return fleet.typical(self._members, log, expected)[skipped[seen] == RowNote.NONE], skipped

    def _diagnosed(self, log: Log, source: str) -> tuple[Diagnosis, Verdicts]:
        monitor, stack = self._monitor, self._state.monitor
        self._troubles.of_values(source, log, None, bool(np.isnan(stack.bank.last_time).all()))
        turns = Turns(_ByRow(monitor), monitor.cohorts)
        diagnosis = monitor.diagnosis(**turns(stack, len(self._places), log, self.workers))
        said = diagnosis.verdicts[self._estimator]
        factors = self._fleet.size_factors(self._members, log, monitor.faults)
        own = pick(factors, np.maximum(said.fault, 0))
        sized = {name: getattr(said, name) * own for name in ("size", "half_width", "slope")}
        return diagnosis, replace(said, **sized, each_size=said.each_size * factors)


@dataclass(frozen=True)
class _ByRow:
    """A class and no closure, so that it can be sent to workers."""

    monitor: Monitor

    def __call__(self, state: MonitorState, log: Log) -> dict[str, Any]:
        return self.monitor.advance(state, log).by_row


def _joined(parts: list[Extract], rows: list[Array]) -> Extract:
    """Each asset's extract, from these rows of the table. The verdicts keep the table's order, or
    on a grid in time they take that of time."""
    log = stacked([own.log for own in parts])
    starts = np.cumsum([0, *(len(own.log) for own in parts)])
    cells = np.hstack([own.cells + start for own, start in zip(parts, starts, strict=False)])
    origins = None
    if parts[0].origins is not None:
        origins = np.hstack([its[own.first_rows] for own, its in zip(parts, rows, strict=True)])
    order = np.argsort(np.hstack(rows) if origins is None else log.time, kind="stable")
    return Extract(
        log,
        cells[order],
        pd.concat([own.time for own in parts]).iloc[order].reset_index(drop=True),
        any(own.unsorted for own in parts),
        sum(own.repeated for own in parts),
        origins,
        None if parts[0].running is None else stacked([own.running for own in parts]),
    )
