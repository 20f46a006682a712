"""A table with a row for each time: its signals as numbers, and what is bad in them as missing."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from faultbank.core.errors import listing, warn
from faultbank.core.numerics import Array
from faultbank.logs.cells import Cells, mixed_units
from faultbank.logs.names import mentions
from faultbank.logs.numbers import BAD, Parsed, was_read
from faultbank.logs.options import Conventions, LogSchema
from faultbank.logs.tidy.placeholders import placeholders
from faultbank.logs.tidy.quality import RATINGS, Ratings, with_named_ratings
from faultbank.logs.tidy.table import Table
from faultbank.logs.tidy.time_columns import further_times
from faultbank.logs.tidy.time_parts import with_one_time

_SAMPLE = 1000  # rows


@dataclass
class Wide:
    """Takes a file a piece at a time. For a model, only the columns that it needs are read."""

    time: tuple[str, ...]
    log_schema: LogSchema
    ratings: Ratings
    units: dict[str, str] = field(default_factory=dict)

    def tables(self, pieces: Iterable[Cells]) -> Iterator[Table]:
        return map(self.tidy, pieces)

    def tidy(self, piece: Cells) -> Table:
        table, time = with_one_time(with_named_ratings(piece), self.time)
        parsed = {name: table.parse(name) for name in self._columns(table, time)}
        needed, rated = set(map(table.find, self.log_schema.columns)), self._rated(table, time)
        changed = {}
        for name, own in parsed.items():
            raters = [rater for rater, owners in rated.items() if name in owners]
            cells = without_bad(own, self.ratings.bad(table, raters)) if raters else own
            if self.log_schema.conventions and name in needed:
                table.checked(name, cells)
            if name not in rated and not cells.unreadable.any():
                self._note_unit(table, name, cells.units)
                if raters or table.frame[name].dtype != float or table.options.missing:
                    changed[name] = cells.values
        notes = table.notes | ({"quality": listing(rated)} if rated else {})
        if rated and not self.log_schema.conventions:
            warn(f"{table.source}: {listing(rated)} gives the quality of values. See --quality.")
        coded = [name for name in rated if table.is_numeric(name)]
        frame = _with_columns(table.frame, changed, coded)
        conventions = Conventions(self.time, "", opc=self.ratings.opc)
        units = table.units | self.units
        return Table.like(
            table, frame=frame, notes=notes, units=units, conventions=conventions, time=time
        )

    def _rated(self, table: Cells, time: str | None) -> dict[str, list[str]]:
        if table.options.quality is None and not any(mentions(n, RATINGS) for n in table.names):
            return {}
        others = [name for name in table.single_names if name != time and name not in table.labels]
        signals = [name for name in others if _is_signal(table.rows(slice(_SAMPLE)).parse(name))]
        needed = _found(table, self.log_schema.columns)
        rated = self.ratings.columns(table, list(dict.fromkeys([*signals, *needed])))
        # What a user or a model asks for is a signal, whatever it is called.
        asked = () if table.options.quality else needed
        return {name: owners for name, owners in rated.items() if name not in asked}

    def _note_unit(self, table: Cells, name: str, units: tuple[str, ...]) -> None:
        if units and (first := self.units.setdefault(name, units[0])) != units[0]:
            raise mixed_units(table.place(0), name, (first, *units))

    def _columns(self, table: Cells, time: str | None) -> list[str]:
        # Where some are lacking, this may be one of several files, whose columns get other names.
        log_schema = self.log_schema
        if log_schema.conventions is not None and all(map(table.find, log_schema.columns)):
            return _wanted(table, log_schema)
        return [name for name in table.single_names if name not in (time, table.find("fault"))]


def without_bad(cells: Parsed, bad: Array) -> Parsed:
    """Whatever stands in a bad cell, it is missing."""
    return Parsed(np.where(bad, BAD, cells.values), cells.unreadable & ~bad, cells.units)


def without_placeholders(table: Table, log_schema: LogSchema) -> Table:
    """A model knows each signal's range, so its verdicts do not depend on how a log is cut."""
    changed, codes = {}, set()
    ranges = {table.find(name): own for name, own in log_schema.ranges.items()}
    unknown = None if log_schema.conventions is None else (np.nan, np.nan)
    names = table.single_names if log_schema.conventions is None else _wanted(table, log_schema)
    for name in names:
        if name != table.time and (column := table.frame[name]).dtype == float:
            values = column.to_numpy()
            rows = placeholders(values, ranges.get(name, unknown), table.options.not_missing)
            if len(rows):
                codes |= set(values[rows])
                changed[name] = values.copy()
                changed[name][rows] = BAD
    if not changed:
        return table
    warn(
        f"{table.source}: {listing(f'{code:.10g}' for code in sorted(codes))} is taken for a "
        f"missing value in {listing(changed)}. If it is a reading, pass --not-missing."
    )
    return replace(table, frame=_with_columns(table.frame, changed, []))


def signal_columns(table: Table) -> tuple[list[str], list[str]]:
    """Of a tidy table: the columns that hold numbers, and those that do not."""
    taken, further = {table.time, *table.labels}, further_times(table)
    names = [table.require(name) for name in table.names if name not in taken]
    kinds = {name: name not in further and _is_signal(table.parse(name)) for name in names}
    return [name for name in names if kinds[name]], [name for name in names if not kinds[name]]


def _is_signal(cells: Parsed) -> bool:
    """One whose readings are all bad is one too."""
    return cells.is_numeric or bool(not cells.unreadable.any() and was_read(cells.values).any())


def _wanted(table: Cells, log_schema: LogSchema) -> list[str]:
    return _found(table, (*log_schema.columns, *log_schema.optional))


def _found(table: Cells, names: Iterable[str]) -> list[str]:
    """The table's own spelling of those that it has, each once."""
    return list(dict.fromkeys(filter(None, map(table.find, names))))


def _with_columns(
    frame: pd.DataFrame, changed: dict[str, Array], dropped: list[str]
) -> pd.DataFrame:
    if not changed and not dropped:
        return frame
    kept = [(name, own) for name, own in frame.items() if name not in dropped]
    columns = {at: changed.get(str(name), own.array) for at, (name, own) in enumerate(kept)}
    return pd.DataFrame(columns, frame.index, copy=False).set_axis([n for n, _ in kept], axis=1)
