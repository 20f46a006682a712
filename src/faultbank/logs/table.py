"""Rows as they were read, with enough about their origin to say where a mistake is."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa

from faultbank.errors import InputError, listing, suggestion
from faultbank.logs.numbers import parse_numbers, without_sentinels
from faultbank.logs.options import ReadOptions
from faultbank.numerics import Array


@dataclass(frozen=True)
class Table:
    frame: pd.DataFrame
    source: str = "the data frame"
    lines: Array | None = None  # each row's line in a text file
    options: ReadOptions = field(default_factory=ReadOptions)
    notes: dict[str, str] = field(default_factory=dict)  # how the file was understood

    @classmethod
    def of(cls, data: "pd.DataFrame | Table", source: str = "the data frame") -> "Table":
        if isinstance(data, Table):
            return data
        if not isinstance(data, pd.DataFrame):
            raise InputError(
                f"Expected a pandas DataFrame and got {type(data).__name__}. "
                "faultbank.read_log(path) makes one from a file."
            )
        named_index = data.index.name is not None and data.index.name not in data.columns
        if named_index or (isinstance(data.index, pd.DatetimeIndex) and "time" not in data):
            data = data.reset_index(names=str(data.index.name or "time"))
        options = ReadOptions(**data.attrs.get("faultbank", {}))  # what read_log was told
        names = [str(name).strip() for name in data.columns]
        renamed = data if names == list(data.columns) else data.set_axis(names, axis=1)
        return cls(renamed, source, options=options)

    @classmethod
    def joined(cls, tables: Sequence["Table"]) -> "Table":
        if len(tables) == 1:
            return tables[0]
        frame = pd.concat([table.frame for table in tables], ignore_index=True)
        parts = [table.lines for table in tables if table.lines is not None]
        return replace(tables[-1], frame=frame, lines=np.concatenate(parts) if parts else None)

    def __len__(self) -> int:
        return len(self.frame)

    def rows(self, part: slice) -> "Table":
        lines = None if self.lines is None else self.lines[part]
        return replace(self, frame=self.frame.iloc[part], lines=lines)

    @cached_property
    def names(self) -> list[str]:
        return list(self.frame.columns)

    def line(self, row: int) -> str:
        return f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"

    def place(self, row: int) -> str:
        return f"{self.source}, {self.line(row)}"

    def find(self, name: str) -> str | None:
        """The column called `name`, or else the one that differs only in case or spacing."""
        found = [name] * self.names.count(name) or self._by_key.get(_key(name), [])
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
        values, unreadable = self.parse(column)
        if unreadable.any():
            row = int(np.argmax(unreadable))
            cell = str(self.frame[column].iloc[row])[:60]
            decimal = " If the decimal mark was misread, pass --decimal."
            raise InputError(
                f"{self.place(row)}, column '{column}': '{cell}' is not a number. Correct it, or "
                f"pass --missing '{cell}' if it marks a missing value."
                + (decimal if re.search(r"\d[.,]\d", cell) else "")
            )
        return values

    def parse(self, column: str) -> tuple[Array, Array]:
        """A column as floats, and a mask of the cells that could not be read as such."""
        cells = self.frame[column]
        if cells.dtype.kind in "fiub":
            values = cells.to_numpy(dtype=float, na_value=np.nan)
            return without_sentinels(values, self.options.missing), np.zeros(len(cells), dtype=bool)
        if cells.dtype == object:  # a mix of numbers, truth values and text
            cells = cells.map(lambda cell: int(cell) if isinstance(cell, bool) else cell)
        text = pa.array(cells.astype("string[pyarrow]"))
        return parse_numbers(text, self.options.decimal or ".", self.options.missing)

    def is_numeric(self, column: str) -> bool:
        """Whether a column is meant as numbers, though some cells may be unreadable."""
        values, unreadable = self.parse(self.require(column))
        return bool(np.isfinite(values).sum() > unreadable.sum())

    def to_frame(self) -> pd.DataFrame:
        """Number columns as floats, and the others as they are."""
        frame = self.frame.reset_index(drop=True)
        for name in self.names:
            if self.names.count(name) == 1:
                values, unreadable = self.parse(name)
                if not unreadable.any():
                    frame[name] = values
        return frame

    @cached_property
    def _by_key(self) -> dict[str, list[str]]:
        columns: dict[str, list[str]] = {}
        for name in self.names:
            columns.setdefault(_key(name), []).append(name)
        return columns


def _key(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())
