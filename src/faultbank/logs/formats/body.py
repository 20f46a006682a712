"""The rows of a table, without the repeated headers, comments and summaries among them."""

import re
from collections.abc import Iterable
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from faultbank.core.errors import InputError, listing, warn
from faultbank.core.numerics import Array
from faultbank.logs.formats.dialect import is_data, is_marker, stripped, trimmed
from faultbank.logs.formats.head import Head
from faultbank.logs.names import vocabulary, words

Line: TypeAlias = tuple[int, list[str]]

_SUMMARIES = vocabulary(
    "min minimum max maximum avg average mean median total totals subtotal sum summary std stdev "
    "stddev count summe mittelwert"
)
_LONGEST_FOOTER = 1000  # lines


class Body:
    """Takes the rows a block at a time. Rows of words are a footer if no data follows them."""

    def __init__(self, head: Head, source: str) -> None:
        self._head, self._source = head, source
        self._asides: list[Line] = []
        self._summaries: list[int] = []
        self._annotations = {row[0] for row in head.above if re.match(r"#\w", row[0])}

    def is_plain(self, cells: pa.Table) -> bool:
        """Whether regular rows are surely all data, which is told without looking at each."""
        at = self._head.key or 0
        column = cells.column(at)
        if self._asides or not len(column):
            return not self._asides
        ends = pc.min_max(column)
        if self._head.key is not None and "+" <= ends["min"].as_py() <= ends["max"].as_py() < ":":
            return is_data(column[-1].as_py())  # every cell begins as a number does
        heads = pa.array([row[at] for row in self._head.above if at < len(row)], column.type)
        distinct = pc.utf8_trim_whitespace(column.unique())
        wordy = pc.match_substring_regex(distinct, f"^({'|'.join(_SUMMARIES)})", ignore_case=True)
        last_is_data = self._head.key is None or is_data(column[-1].as_py())
        return last_is_data and not pc.any(pc.or_(pc.is_in(distinct, heads), wordy)).as_py()

    def frame(self, lines: Iterable[Line]) -> tuple[pd.DataFrame, Array]:
        """The cells of the rows of data, and the line of each."""
        kept: list[Line] = []
        for line, row in lines:
            cells = tuple(stripped(row))
            if not cells or cells in self._head.above or self._is_comment(row):
                continue
            if not self._is_aside(cells) or len(self._asides) > _LONGEST_FOOTER:
                kept += [*self._asides, (line, row)]
                self._asides = []
            elif _SUMMARIES.isdisjoint(words(next(filter(None, cells)))[:2]):
                self._asides.append((line, row))
            else:
                self._summaries.append(line)
        return self._framed(kept)

    def end(self) -> tuple[pd.DataFrame, Array]:
        """The last rows, if they look like damaged data and not like a footer."""
        rest, self._asides = self._asides, []
        width = len(self._head.names)
        if self._summaries or any(len(trimmed(row)) < width for _, row in rest):
            self._summaries, rest = [*self._summaries, *(line for line, _ in rest)], []
        if self._summaries:
            lines = listing(sorted(self._summaries), 6)
            warn(f"{self._source}: summaries and remarks are left out, in lines {lines}.")
        return self._framed(rest)

    def _is_comment(self, row: list[str]) -> bool:
        short = len(row) < len(self._head.names)
        return (short and row[0].startswith("#")) or row[0] in self._annotations

    def _is_aside(self, cells: tuple[str, ...]) -> bool:
        key, first = self._head.key, next(filter(None, cells))
        if key is None or (key < len(cells) and is_data(cells[key])):
            return False
        return (
            not (is_data(first) or is_marker(first)) and re.search(r"[^\W\dT]", first) is not None
        )

    def _framed(self, lines: list[Line]) -> tuple[pd.DataFrame, Array]:
        names, cells = self._head.names, []
        for line, row in lines:
            short = len(row) < len(names) and not self._head.may_end_at(len(row))
            if short or "".join(row[len(names) :]).strip():
                raise InputError(
                    f"{self._source}, line {line}: {len(row)} fields where {len(names)} are "
                    "expected. Complete or remove the line, or pass --delimiter or --header if it "
                    "was misread."
                )
            cells.append(row[: len(names)] + [""] * (len(names) - len(row)))
        frame = pd.DataFrame(cells, columns=pd.Index(names), dtype="string[pyarrow]")
        return frame, np.array([line for line, _ in lines], dtype=int)
