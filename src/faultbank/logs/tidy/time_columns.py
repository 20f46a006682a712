"""Which columns hold the time."""

import re
from enum import IntEnum

import numpy as np
import pandas as pd

from faultbank.logs.cells import Cells
from faultbank.logs.names import TIME, is_called_time, is_only, mentions, vocabulary, words
from faultbank.logs.numbers import looks_numeric
from faultbank.logs.options import NONE, LogSchema
from faultbank.logs.stamps import fields_of, is_time_of_day
from faultbank.logs.tidy.counted_time import NUMBER, likeliest_form
from faultbank.logs.tidy.table import Table
from faultbank.logs.tidy.time_parts import CLOCK_PARTS, DATE_PARTS, DAY_OF_YEAR, MILLISECONDS

_SAMPLE = 200  # rows
_DURATIONS = vocabulary("run running operating up on off down cycle dwell residence remaining")


class Kind(IntEnum):
    """What a column holds. The later, the more it says about a row's time."""

    OTHER, DAY, NUMBER, TIME_OF_DAY, STAMP = range(5)


def kind_of(column: pd.Series) -> Kind:
    sample = column.iloc[:_SAMPLE].dropna()
    if column.dtype.kind == "m":
        return Kind.TIME_OF_DAY
    if column.dtype.kind == "M":
        return Kind.DAY if (sample == sample.dt.normalize()).all() else Kind.STAMP
    if column.dtype.kind in "fiub":
        return Kind.NUMBER if len(sample) else Kind.OTHER
    cells = [text for cell in sample.iloc[:: 1 + len(sample) // 5] if (text := str(cell).strip())]
    kinds = [_kind_of_cell(cell) for cell in cells]
    if Kind.STAMP in kinds:  # spreadsheets drop a time of 00:00
        kinds = [Kind.STAMP if kind == Kind.DAY else kind for kind in kinds]
    return max(dict.fromkeys(kinds), key=kinds.count, default=Kind.OTHER)


def _kind_of_cell(cell: str) -> Kind:
    if is_time_of_day(cell):
        return Kind.TIME_OF_DAY
    if looks_numeric(cell) and cell.count(".") != 2:
        return Kind.NUMBER
    if (fields := fields_of(cell)) is None:
        return Kind.OTHER
    # A spreadsheet's date has a time of 00:00:00, and a version such as 1.2.3 has no year.
    if any(int(fields[key] or 0) for key in ("hour", "minute", "second")) or fields["half"]:
        return Kind.STAMP
    return Kind.DAY if max(len(fields["a"]), len(fields["c"])) > 1 else Kind.OTHER


def is_time(table: Cells, name: str) -> bool:
    """Whether a column is one of times, by its cells or, for numbers, by its name too."""
    kind = kind_of(table.frame[name])
    if kind not in (Kind.NUMBER, Kind.OTHER) or is_called_time(name):
        return True
    if kind == Kind.OTHER or not mentions(name, TIME):
        return kind == Kind.OTHER and is_only(name, TIME) and not table.is_numeric(name)
    values = table.rows(slice(_SAMPLE)).parse(name, plain=True).values
    if likeliest_form(values, name) != NUMBER:
        return True
    steps = np.diff(values[~np.isnan(values)])
    rising = (steps > 0).any() and (steps < 0).mean() < 0.05
    return bool(rising and not mentions(name, _DURATIONS) and (values[0] != values[-1]))


def time_columns(table: Cells, log_schema: LogSchema) -> tuple[str, ...]:
    """Those that make up a row's time, from the coarsest; none if rows are to be counted."""
    if log_schema.conventions is None and log_schema.time is not None:
        if table.find(log_schema.time) is None and log_schema.time == NONE:
            return ()
        names = [log_schema.time] if table.find(log_schema.time) else log_schema.time.split(",")
        return tuple(table.require(name.strip()) for name in names)
    if log_schema.conventions is not None:
        if log_schema.time is None and all(map(table.find, log_schema.columns)):
            return ()
        for names in (list(log_schema.conventions.time), [log_schema.time or ""]):
            if names and all(map(table.find, names)):
                found = tuple(map(table.require, names))
                may_lack_parts = log_schema.conventions.home and len(found) == 1
                return _completed(table, found[0]) if may_lack_parts else found
    signals = set(map(table.find, log_schema.columns))
    names = [name for name in table.single_names if name not in signals]
    if times := [name for name in names if is_time(table, name)]:
        return _completed(table, max(times, key=lambda name: _merit(table, name)))
    date = _date_parts(table)
    return (*date, *_parts(table, CLOCK_PARTS)) if date else ()


def _is_compact_clock(column: pd.Series) -> bool:
    """Unlike seconds since a start, it has leading zeros or falls back at midnight."""
    text = column.iloc[:_SAMPLE].astype("string").str.strip().dropna()
    if not len(text) or not text.str.fullmatch(r"[0-2]?\d?([0-5]?\d){1,2}").all():
        return False
    numbers = text.astype(int).to_numpy()
    full = text.str.len().isin([4, 6]).all()
    padded = text.str.match(r"0\d{3}").any() or (full and _skips(numbers))
    return bool((numbers % 100 < 60).all() and (padded or (np.diff(numbers) < 0).any()))


def _skips(numbers: np.ndarray) -> bool:
    """Whether the steps are even only if 60 is followed by 100."""
    clock = numbers // 10_000 * 3600 + numbers // 100 % 100 * 60 + numbers % 100
    return len(set(np.diff(clock))) < len(set(np.diff(numbers)))


def further_times(table: Table) -> list[str]:
    """Number columns that only tell the time again."""
    timely = [name for name in table.single_names if name != table.time and mentions(name, TIME)]
    return [name for name in timely if is_time(table, name)]


def _merit(table: Cells, name: str) -> tuple[object, ...]:
    column = table.frame[name]
    kind, varies = kind_of(column), column.iloc[:: 1 + len(column) // 997].nunique() > 1
    readable = kind != Kind.OTHER
    return readable, varies, is_called_time(name), kind, mentions(name, TIME)


def _completed(table: Cells, name: str) -> tuple[str, ...]:
    """With the column of the day, or those of the time of day, that it lacks."""
    kind, milliseconds = kind_of(table.frame[name]), _milliseconds(table, name)
    if kind == Kind.STAMP:  # there, ms may as well be a signal, unless rows need it to differ
        needed = milliseconds and not table.frame[name].is_unique
        return (name, *milliseconds) if needed else (name,)
    if kind == Kind.OTHER or table.frame[name].dtype.kind == "m":
        return (name,)
    if kind == Kind.NUMBER and not _is_compact_clock(table.frame[name]):
        return (name,)
    kinds = {own: kind_of(table.frame[own]) for own in table.single_names if own != name}
    days = [
        n
        for n, own in kinds.items()
        if own == Kind.DAY or (own == Kind.NUMBER and words(n) == ("date",))
    ]
    date, clocks = tuple(days[:1]) or _date_parts(table), [name]
    if kind == Kind.DAY:
        date, clocks = (name,), [n for n, own in kinds.items() if own == Kind.TIME_OF_DAY]
    if not date:
        return (name,)
    return (*date, clocks[0], *milliseconds) if clocks else (*date, *_parts(table, CLOCK_PARTS))


def _milliseconds(table: Cells, time: str) -> tuple[str, ...]:
    """Their column, if there is one and the time has none of its own."""
    found = _parts(table, (MILLISECONDS,))
    if not found or not len(table) or re.search(r":\d\d[.,]\d|\D$", str(table.frame[time].iloc[0])):
        return ()
    return found if np.isin(table.parse(found[0], plain=True).values, range(1000)).all() else ()


def _date_parts(table: Cells) -> tuple[str, ...]:
    for kinds in (DATE_PARTS, (DATE_PARTS[0], DAY_OF_YEAR)):
        if len(found := _parts(table, kinds)) == len(kinds):
            return found
    return ()


def _parts(table: Cells, kinds: tuple[frozenset[str], ...]) -> tuple[str, ...]:
    """A column for each kind in turn, as far as there is one."""
    found = []
    for kind in kinds:
        if (name := next((n for n in table.names if is_only(n, kind)), None)) is None:
            break
        found.append(name)
    return tuple(found)
