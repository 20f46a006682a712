"""Tables in which each signal, or each group of them, has a time column of its own."""

import itertools
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from faultbank.logs.cells import Cells
from faultbank.logs.names import (
    TIME,
    VALUE,
    is_only,
    mentions,
    stem,
    unit_in,
    without_ending,
    words,
)
from faultbank.logs.options import LogSchema
from faultbank.logs.tidy.joining import Source, joined
from faultbank.logs.tidy.quality import Ratings
from faultbank.logs.tidy.table import Table
from faultbank.logs.tidy.time_columns import Kind, kind_of
from faultbank.logs.tidy.wide import Wide


def own_times(table: Cells, log_schema: LogSchema) -> list[int]:
    """Where each group of a time and its values begins, if the table is made of several such."""
    names, options = table.names, table.options
    if log_schema.grid or options.tag_column or options.join is False or len(names) < 4:
        return []
    one_time = _has_all(table, log_schema) if log_schema.conventions else log_schema.time
    if one_time:
        return []
    starts = [at for at in range(len(names)) if _is_own_time(table, at)]
    sizes = set(np.diff([*starts, len(names)]))
    if len(starts) < 2 or starts[0] or len(sizes) > 1 or min(sizes) < 2:
        return []
    # A second time, such as that of the last service, is no clock for the columns after it.
    alike = len({re.sub(r"[\W\d_]+", "", names[at]) for at in starts}) == 1
    paired = all(_belong_together(names[at], names[at + 1]) for at in starts)
    return starts if alike or paired else []


def _belong_together(time: str, value: str) -> bool:
    shared = set(stem(time, TIME)) & set(words(value))
    return bool(shared) or is_only(value, VALUE) or time.isdigit() or value.isdigit()


def _has_all(table: Cells, log_schema: LogSchema) -> bool:
    timely = sum(mentions(name, TIME) for name in table.names)
    return timely < 2 and all(table.names.count(name) == 1 for name in log_schema.columns)


def _is_own_time(table: Cells, at: int) -> bool:
    name, kind = table.names[at], kind_of(table.frame.iloc[:, at])
    if kind == Kind.NUMBER and mentions(name, TIME):
        values = replace(table, frame=table.frame.iloc[:, [at]]).parse(name, plain=True).values
        return bool((np.diff(values[~np.isnan(values)]) > 0).all())
    return kind in (Kind.STAMP, Kind.TIME_OF_DAY, Kind.DAY)


@dataclass(frozen=True)
class OwnTimes:
    starts: list[int]  # as from `own_times`
    log_schema: LogSchema
    ratings: Ratings

    def tables(self, pieces: Iterable[Cells]) -> Iterator[Table]:
        """Only one, since the times of a row may lie far apart."""
        cells = Cells.joined([*pieces])
        groups = itertools.pairwise([*self.starts, len(cells.names)])
        whole = joined([self._group(cells, start, stop) for start, stop in groups], cells.source)
        yield replace(whole, notes=whole.notes | {"shape": "a time column for each signal"})

    def _group(self, cells: Cells, start: int, stop: int) -> Source:
        group = replace(cells, frame=cells.frame.iloc[:, start:stop])
        filled = group.frame.astype("string").fillna("").ne("").any(axis=1).to_numpy()
        time, *values = group.names
        owner = "" if is_only(time, TIME) else without_ending(time, TIME)
        names = [_signal_name(name, owner, start + at) for at, name in enumerate(values, 2)]
        units = {
            new: cells.units.get(old) or unit_in(old)
            for old, new in zip(values, names, strict=True)
        }
        apart = time + " "  # its signal may have taken the same name, but none ends in a space
        group = replace(group.rows(np.flatnonzero(filled)), units=units).renamed([apart, *names])
        return Source.of(Wide((apart,), self.log_schema, self.ratings).tidy(group), self.log_schema)


def _signal_name(name: str, owner: str, column: int) -> str:
    """A column called Value, or nothing, is named by the time column before it."""
    if is_only(name, VALUE) or name == str(column):
        return owner or (name if name == str(column) else f"{name} {column}")
    return without_ending(name, VALUE)
