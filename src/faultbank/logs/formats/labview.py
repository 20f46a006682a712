"""LabVIEW's measurement files: segments of rows, each under a header of keys and values."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from faultbank.core.errors import InputError
from faultbank.core.numerics import Array
from faultbank.logs.cells import Cells, mixed_units
from faultbank.logs.formats.dialect import trimmed
from faultbank.logs.numbers import Mark, looks_numeric
from faultbank.logs.options import ReadOptions

MAGIC = "LabVIEW Measurement"
_X, _COMMENT = "X_Value", "Comment"
_DIGITS = 12  # of a time; sums of Delta_X err beyond them


class _Segment(NamedTuple):
    """The frames have a column for each channel: its name, and which of that name it is."""

    values: pd.DataFrame
    times: pd.DataFrame
    lines: Array


@dataclass
class LabviewReader:
    """Takes a file some lines at a time. Time is X, or else X0 and then steps of Delta_X."""

    source: str
    options: ReadOptions
    _keys: dict[str, list[str]] = field(default_factory=dict)
    _units: dict[str, str] = field(default_factory=dict)
    _separator: str = ""
    _line: int = 0
    _count: int = 0  # rows since X0
    _first_start: pd.Timestamp | None = None  # the date and time of the first segment
    _shift: float = 0.0  # from this segment's X to that of the first
    _last: float = -np.inf

    def read(self, lines: Iterable[str], notes: dict[str, str]) -> Cells:
        segments = [*self._segments(lines)] or [self._segment([], [])]
        values = pd.concat([own.values for own in segments], ignore_index=True).fillna("")
        times = pd.concat([own.times for own in segments], ignore_index=True)
        frame = _with_times(values, times)
        numbers = np.concatenate([own.lines for own in segments])
        if len({tuple(own.values) for own in segments}) > 1 and frame.columns.is_unique:
            # Segments of different channels may cover the same times.
            merged = frame.replace("", None).groupby("time", sort=False, dropna=False).first()
            numbers, frame = numbers[~frame["time"].duplicated()], merged.reset_index()
        decimal = self.options.decimal or self._decimal(values)
        options = replace(self.options, decimal=decimal, time_format="number")
        notes = notes | {"format": "LabVIEW"}
        return Cells(frame, self.source, numbers, options, notes, dict(self._units))

    def _segments(self, lines: Iterable[str]) -> Iterator[_Segment]:
        for is_key, group in itertools.groupby(self._cut(lines), lambda own: _is_key(own[1])):
            numbers, rows = zip(*group, strict=True)
            if not is_key:
                yield self._segment([*numbers], [*rows])
                continue
            for key, *values in rows:
                if key == "Channels":
                    self._keys.pop("Y_Unit_Label", None)
                self._keys[key], self._count = values, 0 if key in ("X0", _X) else self._count

    def _cut(self, lines: Iterable[str]) -> Iterator[tuple[int, list[str]]]:
        for line in lines:
            self._line += 1
            self._separator = self._separator or ("," if line.startswith(f"{MAGIC},") else "\t")
            if cells := trimmed([cell.strip() for cell in line.split(self._separator)]):
                yield self._line, [*cells]

    def _segment(self, numbers: list[int], rows: list[list[str]]) -> _Segment:
        widths = [*map(len, rows)]
        width = max(widths, default=1)
        names = [_X, *self._keys.get(_X, map(str, range(1, width)))]
        if width > len(names):
            place = f"{self.source}, line {numbers[widths.index(width)]}"
            raise InputError(f"{place}: it has more fields than there are names.")
        names = names[: max(width, len(names) - (names[-1] == _COMMENT))]
        padded = [row + [""] * (len(names) - len(row)) for row in rows]
        cells = pd.DataFrame(padded, columns=range(len(names)), dtype="string[pyarrow]")
        places = [at for at, name in enumerate(names) if name != _X]
        channels = pd.Index(
            [(names[at], names[:at].count(names[at])) for at in places], tupleize_cols=False
        )
        self._note_units([names[at] for at in places])
        if self._keys.get("X_Columns") == ["No"] and rows:
            x = self._counted_x(len(rows), len(places), f"{self.source}, line {numbers[0]}")
        else:
            clocks = [max(k for k in range(at) if names[k] == _X) for at in places]
            x = cells[clocks].map(_number).to_numpy(float)
        times = pd.DataFrame(self._on_the_first_clock(x), columns=channels)
        self._count += len(rows)
        return _Segment(cells[places].set_axis(channels, axis=1), times, np.array(numbers, int))

    def _counted_x(self, rows: int, channels: int, place: str) -> Array:
        first, step = ([*map(_number, self._keys.get(key, ()))] for key in ("X0", "Delta_X"))
        if not first or len(first) != len(step) or np.isnan([first, step]).any():
            raise InputError(f"{place}: it has no time, and no X0 and Delta_X give one.")
        x = first + np.arange(self._count, self._count + rows)[:, None] * np.array(step)
        return np.asarray(x[:, np.minimum(np.arange(channels), len(first) - 1)])

    def _on_the_first_clock(self, x: Array) -> Array:
        """Where X begins anew in a segment, its date and time say how much later that is."""
        if not x.size:
            return x
        if not self._count:
            day, clock = ("".join(self._keys.get(key, ())[:1]) for key in ("Date", "Time"))
            start = pd.to_datetime(f"{day} {clock.replace(',', '.')}", errors="coerce")
            self._first_start = self._first_start or start
            if x[0, 0] + self._shift <= self._last and pd.notna(lag := start - self._first_start):
                self._shift = lag.total_seconds()
        self._last = x[-1, 0] + self._shift
        return np.where(np.abs(x) < 1000, np.round(x + self._shift, _DIGITS), x + self._shift)

    def _note_units(self, names: list[str]) -> None:
        units = self._keys.get("Y_Unit_Label", [])
        spaced = self._keys.get("X_Columns") == ["Multi"]  # each stands above its channel
        for name, unit in zip(names, units[:: 1 + spaced], strict=False):
            if unit and names.count(name) == 1 and self._units.setdefault(name, unit) != unit:
                raise mixed_units(self.source, name, (self._units[name], unit))

    def _decimal(self, values: pd.DataFrame) -> Mark:
        shown = self._keys.get("Decimal_Separator") or values[:100].to_numpy().ravel()
        return "," if any("," in cell for cell in shown) else "."


def _is_key(cells: list[str]) -> bool:
    return bool(cells[0]) and not looks_numeric(cells[0])


def _number(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return np.nan


def _with_times(values: pd.DataFrame, times: pd.DataFrame) -> pd.DataFrame:
    """Channels that differ in rate each get a time column."""
    channels = [values.iloc[:, at].rename(name) for at, (name, _) in enumerate(values)]
    if not (times.max(axis=1) > times.min(axis=1)).any():
        return pd.concat([times.max(axis=1).rename("time"), *channels], axis=1)
    pairs = (
        (times.iloc[:, at].rename("time").where(own != ""), own)
        for at, own in enumerate(channels)
        if own.name != _COMMENT
    )
    return pd.concat([*itertools.chain(*pairs)], axis=1)
