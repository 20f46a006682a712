"""A table with a row for each tag and time, as readings."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from faultbank.core.errors import InputError, listing, warn
from faultbank.core.numerics import Array
from faultbank.logs.cells import Cells, mixed_units
from faultbank.logs.names import VALUE, is_only
from faultbank.logs.numbers import Parsed, was_read
from faultbank.logs.options import MOST_COLUMNS, Conventions, LogSchema
from faultbank.logs.tidy.clock import Clock
from faultbank.logs.tidy.quality import Ratings
from faultbank.logs.tidy.readings import Readings
from faultbank.logs.tidy.table import Table
from faultbank.logs.tidy.tags import Tags, series_names
from faultbank.logs.tidy.time_parts import with_one_time
from faultbank.logs.tidy.wide import without_bad

_SYSTEM_TAG = re.compile(r"\$.*\$")  # a panel's own entries, such as $RT_OFF$


@dataclass
class _Series:
    number: int
    readable: int = 0
    unreadable: int = 0
    trouble: InputError | None = None  # with its first unreadable cell
    unit: str = ""


@dataclass
class Long:
    """Takes a file a piece at a time, and learns its series as they come."""

    time: tuple[str, ...]
    tags: Tags
    log_schema: LogSchema
    ratings: Ratings
    clock: Clock
    series: dict[tuple[str, ...], _Series] = field(default_factory=dict)
    labels: list[pd.DataFrame] = field(default_factory=list)
    raters: dict[str, None] = field(default_factory=dict)

    def whole(self, pieces: Iterable[Cells], first: Cells) -> Table:
        readings = Readings.joined([*map(self.readings, pieces)])
        if self.log_schema.conventions is None and (unused := self._unused(first)):
            warn(f"{first.source}: beside its tags, columns are left out: {listing(unused, 100)}.")
        return self.table(readings, first)

    def tables(self, pieces: Iterable[Cells]) -> Iterator[Table]:
        """Of rows in time order. A piece's last time waits for its tags in the next."""
        held, piece = Readings.joined([]), None
        for piece in filter(len, pieces):
            readings = Readings.joined([held, self.readings(piece)])
            last = readings.seconds == readings.seconds.max(initial=-np.inf)
            held = readings[last]
            yield self.table(readings[~last], replace(piece, whole=False))
        if piece is not None:
            yield self.table(held, replace(piece, whole=False))

    def readings(self, piece: Cells) -> Readings:
        table, time = with_one_time(piece, self.time)
        codes, keys = self._keys(table)
        if any(system := [_SYSTEM_TAG.fullmatch(key[-1]) is not None for key in keys]):
            rows = np.flatnonzero(~np.array(system)[codes])
            return self.readings(piece.rows(rows))
        seconds, _ = self.clock.read(table, time or "time", codes)
        if table.labels:
            self.labels.append(table.frame[table.labels].set_axis(seconds))
        raters = self._raters(table)
        bad = self.ratings.bad(table, raters) if raters else None
        # Several columns that are all called value take turns, each for one type of number.
        several = not all(is_only(name, VALUE) for name in self.tags.values)
        several = several and len(self.tags.values) > 1
        parts: list[Readings] = []
        for column in self.tags.values:
            own = [self._series((*key, column) if several else key, table) for key in keys]
            values = self._values(table, column, codes, own, bad)
            if parts and not several:
                before = parts.pop().values
                values = np.where(np.isnan(values) & was_read(before), before, values)
            numbers = np.array([series.number for series in own], dtype=np.int32)
            parts.append(Readings(seconds, numbers[codes], values))
        return Readings.joined(parts)

    def table(self, readings: Readings, like: Cells) -> Table:
        """Unless it is the whole log, a model's signals are there even if they have no row."""
        log_schema, whole = self.log_schema, like.whole
        wanted = (*log_schema.columns, *log_schema.optional) if log_schema.conventions else ()
        names = series_names(list(self.series), wanted, like.source)
        kept = dict(zip(names, self.series.values(), strict=True))
        if log_schema.conventions is None:
            kept = _with_numbers(kept, like.source)
        elif all(name in kept for name in log_schema.columns) or not whole:
            kept = {name: series for name, series in kept.items() if name in wanted}
        for name, series in kept.items():
            if series.trouble and (log_schema.conventions is None or name in wanted):
                raise series.trouble
        places = np.full(len(names), -1, dtype=np.int32)
        places[[series.number for series in kept.values()]] = np.arange(len(kept))
        readings = replace(readings, signal=places[readings.signal])
        columns = [*kept, *(name for name in log_schema.columns if name not in kept and not whole)]
        units = {name: series.unit for name, series in kept.items() if series.unit}
        conventions = Conventions(self.time, opc=self.ratings.opc)
        like = replace(like, notes=like.notes | self._notes, units=units)
        if len(kept) < len(names):
            readings = readings[readings.signal >= 0]
        return self._labelled(readings.table(columns, self.clock, like, conventions))

    def _unused(self, table: Cells) -> list[str]:
        used = {*self.time, *self.tags.keys, *self.tags.values, self.tags.unit, *self.raters}
        used |= set(self.labels[0] if self.labels else ())
        return [name for name in table.names if name not in used]

    @property
    def _notes(self) -> dict[str, str]:
        keys, values = " and ".join(self.tags.keys), listing(self.tags.values)
        notes = {"shape": f"a row for each {keys}, with its {values}"}
        return notes | ({"quality": listing(self.raters)} if self.raters else {})

    def _keys(self, table: Cells) -> tuple[Array, list[tuple[str, ...]]]:
        """For each row the number of its key, and the keys."""
        codes, keys = np.zeros(len(table), dtype=np.int64), [tuple[str, ...]()]
        for name in self.tags.keys:
            coded = table.text(name).fill_null("").dictionary_encode()
            whole = ".0" if table.frame[name].dtype.kind == "f" else ""  # a tag's number as a float
            levels = [level.strip().removesuffix(whole) for level in coded.dictionary.to_pylist()]
            if len(levels) > MOST_COLUMNS:
                raise _too_many(table, name)
            codes, pairs = codes * len(levels) + np.asarray(coded.indices), np.arange(len(levels))
            if len(keys) > 1:
                codes, pairs = pd.factorize(codes)
            keys = [
                (*keys[pair // len(levels)], levels[pair % len(levels)]) for pair in pairs.tolist()
            ]
        if () in (filled := [tuple(filter(None, key)) for key in keys]) and len(table):
            row = int(np.argmax(codes == filled.index(())))
            raise InputError(f"{table.place(row)}: '{self.tags.keys[-1]}' is empty. Fill it in.")
        return codes, keys

    def _series(self, key: tuple[str, ...], table: Cells) -> _Series:
        if len(self.series) >= MOST_COLUMNS and key not in self.series:
            raise _too_many(table, self.tags.keys[-1])
        return self.series.setdefault(key, _Series(len(self.series)))

    def _raters(self, table: Cells) -> list[str]:
        """Whatever the value's column is called, a quality in its row rates it."""
        spare = [n for n in table.names if n not in (*self.tags.keys, *self.tags.values, "Value")]
        self.raters |= dict.fromkeys(
            self.ratings.columns(replace(table, frame=table.frame[spare]), ["Value"])
        )
        return list(self.raters)

    def _values(
        self, table: Cells, column: str, codes: Array, own: Sequence[_Series], bad: Array | None
    ) -> Array:
        cells = table.parse(column, plain=True)
        cells = cells if bad is None else without_bad(cells, bad)
        values, units = cells.values, self._units(table, codes, len(own))
        # States and units differ from tag to tag, so a tag that has words is read on its own.
        for code in np.unique(codes[cells.unreadable]):
            rows = np.flatnonzero((codes == code) & (True if bad is None else ~bad))
            part, series = table.rows(rows), own[code]
            parsed = part.parse(column)
            values = values if values.flags.writeable else values.copy()
            values[rows], units[code] = parsed.values, [*units[code], *parsed.units[:1]]
            series.unreadable += 0 if parsed.is_numeric else int(parsed.unreadable.sum())
            series.trouble = series.trouble or _trouble(part, column, parsed)
        counts = np.bincount(codes, ~np.isnan(values), len(own))
        for series, count, seen, key in zip(own, counts, units, self._keys_of(own), strict=True):
            series.readable += int(count)
            if len(distinct := list(dict.fromkeys(filter(None, [series.unit, *seen])))) > 1:
                series.trouble = series.trouble or mixed_units(table.source, key, distinct)
            series.unit = distinct[0] if distinct else ""
        return values

    def _keys_of(self, own: Sequence[_Series]) -> list[str]:
        keys = list(self.series)
        return [" ".join(keys[series.number]) for series in own]

    def _units(self, table: Cells, codes: Array, count: int) -> list[list[str]]:
        units: list[list[str]] = [[] for _ in range(count)]
        if self.tags.unit is not None:
            pairs = pd.DataFrame({"code": codes, "unit": table.frame[self.tags.unit].array})
            for code, unit in pairs.dropna().drop_duplicates().itertuples(index=False):
                units[code].append(str(unit).strip())
        return units

    def _labelled(self, table: Table) -> Table:
        if not self.labels or not table.whole:
            self.labels.clear()
            return table
        labels, seconds = pd.concat(self.labels), replace(self.clock).read(table, "time")[0]
        labels = labels.groupby(level=0).last().reindex(seconds, method="nearest")
        frame = pd.concat([table.frame, labels.reset_index(drop=True)], axis=1)
        return replace(table, frame=frame)


def _trouble(table: Cells, column: str, parsed: Parsed) -> InputError | None:
    try:
        table.checked(column, parsed)
    except InputError as error:
        return error
    return None


def _with_numbers(found: dict[str, _Series], source: str) -> dict[str, _Series]:
    if texts := [name for name, own in found.items() if own.unreadable > own.readable]:
        warn(f"{source}: tags that hold text are left out: {listing(texts, 100)}.")
    return {name: own for name, own in found.items() if name not in texts}


def _too_many(table: Cells, column: str) -> InputError:
    return InputError(
        f"{table.source}: column '{column}' has over {MOST_COLUMNS:,} tags, the limit. If it holds "
        "no tags, name the right one with --tag-column, or pass --tag-column none."
    )
