"""Single readings of signals, and the table that they make when they are joined on time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from faultbank.core.errors import InputError, warn
from faultbank.core.numerics import Array
from faultbank.logs.cells import Cells
from faultbank.logs.numbers import was_read
from faultbank.logs.options import Conventions
from faultbank.logs.tidy.clock import Clock
from faultbank.logs.tidy.table import Table

MOST_CELLS = 400_000_000  # of a table that is made here: 3.2 GB
_MOST_CLASHES = 0.3  # the share of readings that may contradict another of their time


@dataclass(frozen=True)
class Readings:
    """Each array has an item for each reading. One of NaN only says that its time has a row."""

    seconds: Array
    signal: Array  # an index into the names that go with them
    values: Array

    @classmethod
    def of_columns(cls, seconds: Array, columns: dict[int, Array]) -> list["Readings"]:
        return [cls(seconds, np.full(len(seconds), k, np.int32), own) for k, own in columns.items()]

    @classmethod
    def joined(cls, parts: Sequence["Readings"]) -> "Readings":
        if len(parts) == 1:
            return parts[0]
        return cls(
            np.concatenate([np.zeros(0), *(part.seconds for part in parts)]),
            np.concatenate([np.zeros(0, np.int32), *(part.signal for part in parts)]),
            np.concatenate([np.zeros(0), *(part.values for part in parts)]),
        )

    def __getitem__(self, rows: Array) -> "Readings":
        return Readings(self.seconds[rows], self.signal[rows], self.values[rows])

    def table(
        self, names: Sequence[str], clock: Clock, like: Cells, conventions: Conventions
    ) -> Table:
        """A row for each time, with the notes of `like`. Of two readings the later counts."""
        time, row = _distinct(self.seconds)
        if len(time) * len(names) > MOST_CELLS:
            raise InputError(
                f"{like.source} makes {len(time):,} rows of {len(names):,} signals, and the limit "
                f"is {MOST_CELLS:,} cells. Export fewer tags, or a shorter period in each file."
            )
        cell, values = self.signal * np.int32(len(time)) + row, self.values
        if np.isnan(values).any():
            read = was_read(values)
            cell, values = cell[read], values[read]
        grid = np.full((len(names), len(time)), np.nan)
        grid.ravel()[cell] = values
        stamps = clock.column(time)
        overwritten = np.count_nonzero(~np.isnan(values)) > np.count_nonzero(~np.isnan(grid))
        if overwritten and (clashes := np.abs(grid.ravel()[cell] - values) > 0).any():
            signal, at = divmod(int(cell[np.argmax(clashes)]), len(time))
            example = f"'{names[signal]}' at {stamps[at]}"
            _report(like.source, int(clashes.sum()), len(values), example)
        frame = pd.DataFrame(grid.T, columns=pd.Index(names), copy=False)
        frame.insert(0, "time", stamps, allow_duplicates=True)
        conventions = replace(conventions, numbers=clock.numbers, dates=clock.order)
        # Its cells are numbers and dates by now, so the flags that spoke of text are spent.
        options = replace(like.options, time_format=None if clock.home else "number")
        return Table.like(
            like, frame=frame, lines=None, options=options, conventions=conventions, time="time"
        )


def _distinct(seconds: Array) -> tuple[Array, Array]:
    """The times in order, and for each reading which of them it has."""
    if len(seconds) and (seconds[1:] >= seconds[:-1]).all():
        firsts = np.r_[0, np.flatnonzero(seconds[1:] != seconds[:-1]) + 1]
        lengths = np.diff(firsts, append=len(seconds))
        return seconds[firsts], np.repeat(np.arange(len(firsts), dtype=np.int32), lengths)
    codes, time = pd.factorize(seconds, sort=True)
    return time, codes


def _report(source: str, clashes: int, readings: int, example: str) -> None:
    problem = f"{source}: {clashes:,} readings differ from another of their time, as {example}."
    if clashes > max(_MOST_CLASHES * readings, 3):
        raise InputError(
            f"{problem} Export time with more digits, name the column that tells them apart with "
            "--tag-column, or pass --join or --no-join if they are from several files."
        )
    warn(f"{problem} The later one counts.")
