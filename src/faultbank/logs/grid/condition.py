"""When the plant counts as running: comparisons, joined by `and` and `or`."""

import operator
import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from faultbank.core.errors import InputError
from faultbank.core.numerics import Array, forward_filled
from faultbank.logs.cells import Cells
from faultbank.logs.numbers import STATES, is_plain

_OPERATORS = {
    "<=": operator.le,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    ">": operator.gt,
}
_QUOTED = r"`[^`]*`|\"[^\"]*\"|'[^']*'"
_LONGEST = 2000  # characters


@dataclass(frozen=True)
class Comparison:
    """Of a column with a number, another column or a word."""

    column: str
    operator: str
    number: float | None = None
    other: str | None = None
    word: str | None = None

    @property
    def reads(self) -> tuple[str, ...]:
        """The signals that it compares. For a word, that is whether the column holds it."""
        if self.word is not None:
            return (f"{self.column} == {self.word}",)
        return (self.column,) if self.other is None else (self.column, self.other)

    def holds_word(self, table: Cells) -> Array:
        cells = table.frame[table.require(self.column)]
        if cells.dtype.kind in "fiub":  # it has only states, which are numbers by now
            values = table.numbers(self.column)
            return np.where(np.isnan(values), values, values == STATES.get(self.word or "", np.nan))
        text = words_in(table, self.column)
        return np.where(text == "", np.nan, text == self.word)

    def __call__(self, columns: Mapping[str, Array]) -> Array:
        """1 or 0, and NaN where a value is missing."""
        left, *others = (columns[name] for name in self.reads)
        right = others[0] if others else 1.0 if self.number is None else self.number
        return np.where(np.isnan(left + right), np.nan, _OPERATORS[self.operator](left, right))


@dataclass(frozen=True)
class Condition:
    text: str
    any_of: tuple[tuple[Comparison, ...], ...]  # it holds where all of one group do

    @classmethod
    def parse(cls, text: str, table: Cells) -> "Condition":
        if len(text) > _LONGEST:
            raise InputError(f"--only-when has over {_LONGEST:,} characters, the limit.")
        groups = (_split(group, r"\s+and\s+|&&?") for group in _split(text, r"\s+or\s+|\|\|?"))
        return cls(text, tuple(tuple(_comparison(own, table) for own in group) for group in groups))

    @property
    def comparisons(self) -> list[Comparison]:
        return [comparison for group in self.any_of for comparison in group]

    def running(self, columns: Mapping[str, Array], state: Array) -> Array:
        """Where missing values leave it open, the plant stays as it was. `state` says how."""
        tests = [np.array([test(columns) for test in group]) for group in self.any_of]
        groups = np.array([np.where((own == 0).any(axis=0), 0.0, own.min(axis=0)) for own in tests])
        told = np.r_[state, np.where((groups == 1).any(axis=0), 1.0, groups.max(axis=0))]
        running = forward_filled(told)
        state[:] = running[-1]
        return np.asarray(running[1:] == 1)


def words_in(table: Cells, column: str) -> pd.Series:
    return table.frame[table.require(column)].astype("string").fillna("").str.strip().str.casefold()


def _split(text: str, at: str) -> list[str]:
    """At each match that is outside quotes."""
    found = re.finditer(f"{_QUOTED}|({at})", text, re.IGNORECASE)
    edges = [0, *(edge for match in found if match[1] for edge in match.span()), len(text)]
    return [text[start:stop].strip() for start, stop in zip(edges[::2], edges[1::2], strict=True)]


def _comparison(text: str, table: Cells) -> Comparison:
    found = re.fullmatch(
        rf"({_QUOTED}|[^<>=!]+?)\s*(<=|>=|==|!=|<|>|=)\s*({_QUOTED}|[^<>=!]+)", text
    )
    if found is None and text and not re.search("[<>=!]", re.sub(_QUOTED, "", text)):
        negated = text.lower().startswith("not ")
        name = table.require(_bare(text[4:] if negated else text))
        return Comparison(name, "==" if negated else "!=", 0.0)
    if found is None:
        raise InputError(
            f"--only-when: '{text}' is no comparison. Write one such as \"speed > 100\", and join "
            "several with `and` and `or`."
        )
    left, sign, right = found[1], "==" if found[2] == "=" else found[2], found[3].strip()
    if is_plain(left) and not is_plain(right):
        left, sign, right = right, sign.translate(str.maketrans("<>", "><")), left
    column = table.require(_bare(left))
    if is_plain(right):
        return Comparison(column, sign, float(right))
    is_word = right[0] in "\"'" or not (right[0] == "`" or table.find(right))
    if is_word and sign in ("==", "!="):
        word = Comparison(column, sign, word=_bare(right).casefold())
        if not (word.holds_word(table) == 1).any():
            raise InputError(f"--only-when: column '{column}' never holds '{_bare(right)}'.")
        return word
    return Comparison(column, sign, other=table.require(_bare(right)))


def _bare(text: str) -> str:
    text = text.strip()
    return text[1:-1] if re.fullmatch(_QUOTED, text) else text
