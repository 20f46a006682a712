"""Tables that hold several like assets: whose each row is."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import PurePath
from typing import Any, NamedTuple, TypeVar
from urllib.parse import unquote

import numpy as np
import pandas as pd

from faultbank.core.errors import InputError, warn
from faultbank.core.numerics import Array
from faultbank.logs.cells import Cells, key_of
from faultbank.logs.names import ASSETS, file_label, mentions, unescaped
from faultbank.logs.options import ASSET, LogSchema

Rows = TypeVar("Rows", bound=Cells)


class Owners(NamedTuple):
    codes: Array  # for each row, an index into the others
    names: list[Any]
    values: Array  # the names as the table has them, which may be numbers

    @classmethod
    def of(cls, table: Cells, column: str) -> "Owners":
        codes, distinct = pd.factorize(table.frame[table.require(column)])
        values = np.asarray(distinct)
        if values.dtype.kind == "f" and (values % 1 == 0).all():
            values = values.astype(np.int64)
        merged, names = pd.factorize(np.array([*map(asset_name, values.tolist()), ""], object))
        if (nameless := merged[codes] == merged[-1]).any():
            raise InputError(
                f"{table.place(int(nameless.argmax()))}: '{column}' is empty. Name the row's asset."
            )
        firsts = np.unique(merged[:-1], return_index=True)[1]
        return cls(merged[codes], names[:-1].tolist(), values[firsts])

    def rows(self) -> list[Array]:
        """Those of each asset."""
        ends = np.cumsum(np.bincount(self.codes, minlength=len(self.names)))
        return np.split(np.argsort(self.codes, kind="stable"), ends)[:-1]


def asset_name(value: object) -> str:
    """The same for 7, 7.0 and "007", as a reader may have made any of one of them."""
    return re.sub(r"^0*(\d+)(\.0)?$", r"\1", unescaped(str(value).strip()))


def by_asset(table: Rows, column: str) -> Iterator[Rows]:
    """A table for each asset, without the column, in the order of their names."""
    owners, bare = Owners.of(table, column), without_column(table, column)
    for name, rows in sorted(zip(owners.names, owners.rows(), strict=True), key=lambda own: own[0]):
        yield replace(bare.rows(rows), source=f"{table.source}, asset {name}", asset=name)


def check_tags_are_no_assets(table: Cells, keys: Sequence[str]) -> None:
    """Of a table with several values for each key and time. They may be the parts of one plant."""
    for key in keys:
        if mentions(key, frozenset({ASSET})):
            raise several_assets(table, key)
        if mentions(key, ASSETS):
            warn(
                f"{table.source}: each '{key}' is taken as a part of one plant. "
                f"If they are like assets, pass --asset '{key}'."
            )


def several_assets(table: Cells, column: str) -> InputError:
    return InputError(
        f"{table.source} holds several assets, which its column '{column}' names. One model serves "
        f"them all if it is fitted with --asset '{column}'. Or give one asset's rows."
    )


def without_column(table: Rows, column: str) -> Rows:
    return replace(table, frame=table.frame.drop(columns=table.require(column)))


def with_asset_of_path(table: Cells, log_schema: LogSchema) -> Cells:
    """A file without the column may lie in a folder COLUMN=NAME, or bear its asset's name."""
    if (column := log_schema.asset) is None or table.find(column):
        return table
    path = PurePath(table.source)
    pairs = (part.partition("=") for part in reversed(path.parts[:-1]))
    name = next(
        (unquote(own) for key, _, own in pairs if own and key_of(key) == key_of(column)), ""
    )
    if not name and log_schema.asset_by_file and path.suffix:
        name = file_label(table.source)
    return replace(table, frame=table.frame.assign(**{column: name})) if name else table
