"""Signals over time and position, and their extraction from a table."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from faultbank.core.errors import InputError, listing
from faultbank.core.numerics import Array
from faultbank.core.stacks import each_array
from faultbank.logs.cells import Cells
from faultbank.logs.grid.treatment import Treatment
from faultbank.logs.names import unit_in
from faultbank.logs.options import Conventions, LogSchema
from faultbank.logs.tidy.clock import Clock
from faultbank.logs.tidy.table import Table

_ROUNDING = 1e-6  # relative; a file of single precision changes a constant by less


class Moved(NamedTuple):
    """Marks (time, positions, ·) for the signals that were constant in health, and are no more."""

    inputs: Array
    outputs: Array


class Mapped(NamedTuple):
    """How an asset's readings became those of its fleet's typical asset, row by row:

    reading = origin + unit x value
    """

    readings: Array  # as `Log.values`
    origin: Array
    unit: Array
    noise_scale: Array  # (time, 1) by which the asset is noisier all the same


@dataclass(frozen=True)
class Log:
    """A 1-D log is a grid with one position."""

    time: Array  # (time,)
    values: Array  # (time, positions, signals): inputs, then outputs; NaN where missing
    moved: "Moved | None" = None
    mapped: "Mapped | None" = None
    owners: Array | None = None  # (time,) with several assets, each row's; they follow each other

    @property
    def owned(self) -> Array:
        """The `owners`, of a single plant too."""
        return np.zeros(len(self), dtype=np.int64) if self.owners is None else self.owners

    def of(self, owners: Array | None) -> "Log":
        return replace(self, owners=owners)

    def preceding_times(self, last: Array) -> Array:
        """For each row, that of its asset's row before. `last` has one for each asset."""
        owners, before = self.owned, np.r_[np.nan, self.time][:-1]
        return np.where(np.diff(owners, prepend=-1) != 0, last[owners], before)

    @property
    def readings(self) -> Array:
        return self.values if self.mapped is None else self.mapped.readings

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: slice | Array) -> "Log":
        return each_array(lambda own: own[rows], self)


@dataclass(frozen=True)
class Extract:
    """A log in time order, and the way back to the rows that it came from."""

    log: Log
    cells: Array  # for each verdict row, its index into the flattened (time, position) grid
    time: pd.Series  # for each verdict row, as read
    unsorted: bool
    repeated: int
    origins: Array | None = None  # where values are held to a grid, each time's last row
    running: Array | None = None  # (time,) where a condition says when the plant runs

    @property
    def first_rows(self) -> Array:
        """For each cell of the log, the row of the table that speaks for it."""
        return np.unique(self.cells, return_index=True)[1] if self.origins is None else self.origins


@dataclass(frozen=True)
class Layout:
    """Which columns hold what."""

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    time: str | None = None
    position: str | None = None
    positions: tuple[float, ...] = ()
    wide: tuple[str, ...] = ()  # the column of each position, where one signal is spread out
    # Signals that never moved in health, with their values. A log need not have them.
    constant_inputs: dict[str, float] = field(default_factory=dict)
    constant_outputs: dict[str, float] = field(default_factory=dict)
    conventions: Conventions = field(default_factory=Conventions)
    treatment: Treatment | None = None
    asset: str | None = None

    @property
    def signals(self) -> tuple[str, ...]:
        return self.inputs + self.outputs

    @property
    def suspects(self) -> tuple[str, ...]:
        """The signals that a verdict can point to."""
        return (*self.signals, *self.constant_outputs)

    @property
    def width(self) -> int:
        return len(self.positions) or 1

    @property
    def columns(self) -> list[str]:
        """Those that a log must have."""
        spread = [*self.inputs, *self.wide] if self.wide else [self.position, *self.signals]
        if (own := self.treatment) is not None:
            spread = [name for name in own.columns if name not in own.optional]
        return [name for name in (self.asset, self.time, *spread) if name is not None]

    @property
    def constants(self) -> dict[str, float]:
        return self.constant_inputs | self.constant_outputs

    def log_schema(self, low: Array, high: Array) -> LogSchema:
        """What to look for in a later log. Each signal was healthy from `low` to `high`."""
        ranges = dict(zip(self.signals, zip(low, high, strict=True), strict=True))
        ranges |= {name: (value, value) for name, value in self.constants.items()}
        ranges |= dict.fromkeys(self.wide, ranges[self.signals[-1]])
        columns = [name for name in self.columns if name not in (self.time, self.asset)]
        optional = [*self.constants]
        if (own := self.treatment) is not None:
            ranges = {n: ends for n, ends in ranges.items() if n not in own.counters}
            optional = [*own.optional, *(test.column for test in own.comparisons_with_words)]
        if self.wide:  # such a model takes a row for each position too
            columns, optional = [*self.inputs], [*optional, *self.wide, *self.outputs]
        return LogSchema(
            self.time,
            tuple(columns),
            grid=bool(self.positions),
            complete=True,
            asset=self.asset,
            asset_by_file=True,
            conventions=self.conventions,
            optional=tuple(optional),
            ranges=ranges,
        )

    def unit(self, signal: str) -> str:
        """As the healthy logs gave it; "" if they did not."""
        unit = self.conventions.units.get(signal) or unit_in(signal)
        if unit and self.treatment and signal in self.treatment.counters:
            return f"{unit}/s" if self.conventions.home else f"{unit} per unit of time"
        return unit

    def clock(self) -> Clock:
        own = self.treatment
        needs_dates = bool(own and (own.every or "time of week" in own.cycles))
        return Clock.after(self.conventions, exact=needs_dates)

    def time_in(self, table: Table) -> str:
        """A later log may call its time otherwise."""
        return table.time or table.require(self.time or "time")

    def is_wide(self, table: Cells) -> bool:
        return bool(self.wide) and table.find(self.position or "position") is None

    def extract(
        self, table: Table, clock: Clock, first_row: Array | int = 0, owners: Array | None = None
    ) -> Extract:
        """Rows are put in time order, and of rows with the same time the first one counts.

        With `owners`, that holds for each asset, and `first_row` is given for each row.
        """
        wide = self.is_wide(table)
        long = bool(self.positions) and not wide
        place = np.zeros(len(table), dtype=int)
        if long:
            place = self.places(table, self.position or "position")
        if self.time is None:
            series, counted = place if long else owners, np.arange(len(table))
            if series is not None:
                counted = pd.Series(series).groupby(series).cumcount().to_numpy()
            stamps = pd.Series(np.asarray(counted, dtype=np.int64) + first_row)
            seconds = stamps.to_numpy(dtype=float)
        else:
            seconds, stamps = clock.read(table, self.time_in(table), owners)
        values = self._values(table, wide)
        # Complex numbers sort by their real part first.
        keys = seconds if owners is None else owners + 1j * seconds
        steps = np.diff(seconds)
        if owners is not None:  # only those within an asset
            order = np.argsort(owners, kind="stable")
            steps = np.diff(seconds[order])[np.diff(owners[order]) == 0]
        if not long and (keys[1:] > keys[:-1]).all():
            time, cells, repeated = keys, np.arange(len(table)), 0
        else:
            time, moment = np.unique(keys, return_inverse=True)
            cells = moment * (self.width if long else 1) + place
            present, first = np.unique(cells, return_index=True)
            repeated = len(cells) - len(present)
            self._refuse_coarse_time(values, first[np.searchsorted(present, cells)], table)
            if long and len(present) < len(time) * self.width:
                raise self._ragged(table, present, moment, stamps)
            values = values[first]
        if wide:
            cells = (cells[:, None] * self.width + np.arange(self.width)).ravel()
            stamps = stamps.repeat(self.width).reset_index(drop=True)
        log = self.log_of(time, values.reshape(len(time), self.width, values.shape[2]))
        if owners is not None:
            log = replace(log, time=time.imag.copy(), owners=time.real.astype(np.int64))
        return Extract(log, cells, stamps, not long and bool((steps < 0).any()), repeated)

    def log_of(self, time: Array, values: Array) -> Log:
        """From (time, positions, ·): the signals, then the constants."""
        signals, inputs = len(self.signals), len(self.constant_inputs)
        if values.shape[2] == signals:
            return Log(time, values)
        usual = np.array([*self.constants.values()])
        moved = np.abs(values[:, :, signals:] - usual) > _ROUNDING * np.abs(usual)
        marks = Moved(moved[:, :, :inputs], moved[:, :, inputs:])
        return Log(time, np.ascontiguousarray(values[:, :, :signals]), marks)

    def _values(self, table: Table, wide: bool) -> Array:
        """(rows, positions in a row, ·): the signals, then the constants."""
        signals, constants = len(self.signals), list(self.constants)
        values = np.empty((len(table), self.width if wide else 1, signals + len(constants)))
        for index, name in enumerate(self.inputs if wide else self.signals):
            values[:, :, index] = table.numbers(name)[:, None]
        for index, name in enumerate(self.wide if wide else ()):
            values[:, index, signals - 1] = table.numbers(name)
        for index, name in enumerate(constants, signals):
            column = table.find(name)
            values[:, :, index] = table.parse(column).values[:, None] if column else np.nan
        return values

    def places(self, table: Cells, column: str) -> Array:
        known = np.array(self.positions)
        given = table.numbers(column)
        places = np.searchsorted((known[1:] + known[:-1]) / 2, given)
        off_grid = ~(np.abs(known[places] - given) <= 0.01 * np.diff(known).min())
        if off_grid.any():
            row = int(np.argmax(off_grid))
            raise InputError(
                f"{table.place(row)}: position {given[row]:g} is not on the model's grid "
                f"({listing(f'{value:g}' for value in known)}). Use the positions it was fitted on."
            )
        return places

    def _refuse_coarse_time(self, values: Array, first: Array, table: Table) -> None:
        differs = (np.abs(values - values[first]) > 0).any(axis=(1, 2))
        if differs.sum() > max(0.3 * len(values), 3):
            raise InputError(
                f"{table.place(int(np.argmax(differs)))}: {differs.sum()} rows repeat an earlier "
                "time with other values. Export time with more digits, or pass --asset, "
                "--position or --tag-column if the rows belong to several of those."
            )

    def _ragged(self, table: Table, present: Array, moment: Array, stamps: pd.Series) -> InputError:
        absent = int(np.argmax(np.r_[present, -1] != np.arange(len(present) + 1)))
        row = int(np.argmax(moment == absent // self.width))
        return InputError(
            f"{table.place(row)}: the grid is ragged. Time {stamps[row]} has no row for position "
            f"{self.positions[absent % self.width]:g}. Add the row; its values may be empty."
        )
