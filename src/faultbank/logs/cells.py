"""Named columns of cells as they were read, and where each row came from."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from faultbank.core.errors import InputError, listing, suggestion
from faultbank.core.numerics import Array
from faultbank.logs.names import unescaped
from faultbank.logs.numbers import (
    Parsed,
    decimal_mark,
    parse_numbers,
    parse_signal,
    without_sentinels,
)
from faultbank.logs.options import ReadOptions

UNITS = "faultbank.units"  # the key of a frame's attrs
_SAMPLE = 1000  # cells
_LABELS = "fault", "size", "slope", "run", "split"


@dataclass(frozen=True)
class Cells:
    frame: pd.DataFrame
    source: str = "the data frame"
    lines: Array | None = None  # each row's line in a text file
    options: ReadOptions = field(default_factory=ReadOptions)
    notes: dict[str, str] = field(default_factory=dict)  # how the file was understood
    units: dict[str, str] = field(default_factory=dict)  # by column, where its name does not say
    whole: bool = True  # False if more of the log may follow
    asset: str | None = None  # whose rows these are, once a fleet's table has been split

    @staticmethod
    def of(data: "pd.DataFrame | Cells", source: str = "the data frame") -> "Cells":
        if isinstance(data, Cells):
            return data
        if not isinstance(data, pd.DataFrame):
            raise InputError(
                f"Expected a pandas DataFrame and got {type(data).__name__}. "
                "faultbank.read_log(path) makes one from a file."
            )
        data = _with_index_columns(data)
        options = ReadOptions(**data.attrs.get("faultbank", {}))  # what read_log was told
        names = [str(name).strip() for name in data.columns]
        renamed = data if names == list(data.columns) else data.set_axis(names, axis=1)
        return Cells(renamed, source, options=options, units=data.attrs.get(UNITS, {}))

    @classmethod
    def joined(cls, tables: Sequence[Self]) -> Self:
        if len(tables) == 1:
            return tables[0]
        frame = pd.concat([table.frame for table in tables], ignore_index=True)
        parts = [table.lines for table in tables if table.lines is not None]
        return replace(tables[-1], frame=frame, lines=np.concatenate(parts) if parts else None)

    def __len__(self) -> int:
        return len(self.frame)

    def rows(self, part: slice | Array) -> Self:
        lines = None if self.lines is None else self.lines[part]
        return replace(self, frame=self.frame.iloc[part], lines=lines)

    def renamed(self, names: Sequence[str]) -> Self:
        return replace(self, frame=self.frame.set_axis(list(names), axis=1))

    @cached_property
    def names(self) -> list[str]:
        return list(self.frame.columns)

    @cached_property
    def single_names(self) -> list[str]:
        """Those that no other column has."""
        return [name for name, count in Counter(self.names).items() if count == 1]

    @property
    def labels(self) -> list[str]:
        """The columns that say what was wrong, and that are no signals."""
        return list(filter(None, map(self.find, _LABELS))) if self.find("fault") else []

    def line(self, row: int) -> str:
        return f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"

    def place(self, row: int) -> str:
        return f"{self.source}, {self.line(row)}"

    def find(self, name: str) -> str | None:
        """The column called `name`, or else the one that differs only in case or spacing."""
        alike = self._by_key.get(key_of(name), [])
        found = [own for own in alike if own == name] or alike
        if len(found) > 1:
            raise InputError(
                f"{self.source} has {len(found)} columns called '{name}'. Rename all but one."
            )
        return found[0] if found else None

    def require(self, name: str) -> str:
        found = self.find(name)
        if found is None:
            unnamed = self.notes.get("header") == "none"
            cure = "Name its columns with --names." if unnamed else "Check the name, or add it."
            raise InputError(
                f"{self.source} has no column '{name}'.{suggestion(name, self.names)} "
                f"It has: {listing(self.names, 30)}. {cure}"
            )
        return found

    def numbers(self, name: str) -> Array:
        """A column as floats, NaN where a value is missing."""
        column = self.require(name)
        return self.checked(column, self.parse(column))

    def checked(self, column: str, parsed: Parsed) -> Array:
        """The values, if every cell could be read."""
        if not parsed.unreadable.any():
            return parsed.values
        row = int(np.argmax(parsed.unreadable))
        if len(parsed.units) > 1:
            other = self.frame[column].astype("string").str.contains(parsed.units[1], regex=False)
            raise mixed_units(self.place(int(other.fillna(False).argmax())), column, parsed.units)
        cell = str(self.frame[column].iloc[row])[:60]
        decimal = " If the decimal mark was misread, pass --decimal."
        raise InputError(
            f"{self.place(row)}, column '{column}': '{cell}' is not a number. Correct it, or "
            f"pass --missing '{cell}' if it marks a missing value."
            + (decimal if re.search(r"\d[.,]\d", cell) else "")
        )

    def parse(self, column: str, plain: bool = False) -> Parsed:
        """A column as floats. With `plain`, neither a state nor a number with a unit is one."""
        cells = self.frame[column]
        if cells.dtype.kind in "fiub":
            values = without_sentinels(cells.to_numpy(float, na_value=np.nan), self.options.missing)
            return Parsed(values, np.zeros(len(cells), dtype=bool))
        reader = parse_numbers if plain else parse_signal
        text, decimal = self.text(column), self.options.decimal
        if decimal is None and pc.any(pc.match_substring(text, ",")).as_py():
            marked = text.filter(pc.match_substring_regex(text, "[.,]")).unique()[:_SAMPLE]
            decimal = decimal_mark(marked.to_pylist(), f"{self.source}, column '{column}'")
        return reader(text, decimal or ".", self.options.missing)

    def text(self, column: str) -> pa.Array:
        cells = self.frame[column]
        if cells.dtype == object:  # a mix of numbers, truth values and text
            cells = cells.map(lambda cell: int(cell) if isinstance(cell, bool) else cell)
        text = pa.array(cells.astype("string[pyarrow]"))
        return text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text

    def is_plain_number(self, column: str) -> bool:
        return self.parse(column, plain=True).is_numeric

    def is_numeric(self, column: str) -> bool:
        """Whether a column is meant as numbers, though some cells may be unreadable."""
        return self.parse(self.require(column)).is_numeric

    def to_frame(self) -> pd.DataFrame:
        """Number columns as floats, and the others as they are."""
        frame = self.frame.reset_index(drop=True)
        for name in self.single_names:
            values, unreadable, _ = self.parse(name, plain=True)
            if not unreadable.any():
                frame[name] = values
        return frame

    @cached_property
    def _by_key(self) -> dict[str, list[str]]:
        columns: dict[str, list[str]] = {}
        for name in self.names:
            columns.setdefault(key_of(name), []).append(name)
        return columns


def _with_index_columns(data: pd.DataFrame) -> pd.DataFrame:
    """A level that has a name, or that holds times or a MultiIndex's text, is a column too."""
    added: dict[str, pd.Index] = {}
    for at, given in enumerate(data.index.names):
        level, name = data.index.get_level_values(at), given
        if isinstance(level, pd.PeriodIndex):
            level = level.to_timestamp()
        if name is None and level.dtype.kind in "mM":
            name = "time"
        elif name is None and data.index.nlevels > 1 and level.dtype.kind == "O":
            name = f"level {at}"
        if name is not None and name not in data.columns:
            added[str(name)] = level
    if not added:
        return data
    frame = data.reset_index(drop=True)
    for at, (title, level) in enumerate(added.items()):
        frame.insert(at, title, level)
    return frame


def mixed_units(place: str, signal: str, units: Sequence[str]) -> InputError:
    return InputError(
        f"{place}: '{signal}' is given in several units ({listing(units)}). Export it in one, "
        "without the formatting of its cells."
    )


@lru_cache(maxsize=4096)
def key_of(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", unescaped(name)).casefold().split())
