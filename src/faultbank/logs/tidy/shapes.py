"""From cells of any shape to tidy tables. Files, streams and frames all pass through here."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from faultbank.logs.cells import Cells
from faultbank.logs.options import LogSchema
from faultbank.logs.tidy.assets import (
    by_asset,
    check_tags_are_no_assets,
    with_asset_of_path,
    without_column,
)
from faultbank.logs.tidy.clock import Clock
from faultbank.logs.tidy.long import Long
from faultbank.logs.tidy.own_times import OwnTimes, own_times
from faultbank.logs.tidy.quality import Ratings
from faultbank.logs.tidy.table import Table
from faultbank.logs.tidy.tags import find_tags
from faultbank.logs.tidy.time_columns import time_columns
from faultbank.logs.tidy.time_parts import with_one_time
from faultbank.logs.tidy.wide import Wide, without_placeholders

SAMPLE = 20_000  # rows that show a table's shape


@dataclass(frozen=True)
class Assets:
    """The first asset shows the shape. Rows of tags are put together for each asset in turn."""

    column: str
    log_schema: LogSchema

    def tables(self, pieces: Iterable[Cells]) -> Iterator[Table]:
        return (self._table(with_asset_of_path(piece, self.log_schema)) for piece in pieces)

    def _table(self, cells: Cells) -> Table:
        column, single = cells.require(self.column), replace(self.log_schema, asset=None)
        bare, names = without_column(cells, column), cells.frame[column]
        first = bare.rows(np.flatnonzero(pd.factorize(names[:SAMPLE])[0] == 0))
        if isinstance(shape := shape_of(first, single), Wide):
            parts: list[tuple[Table, object]] = [(shape.tidy(bare), names.array)]
        else:
            parts = [(reshaped([own], single), own.asset) for own in by_asset(cells, column)]
        named = [replace(own, frame=own.frame.assign(**{column: name})) for own, name in parts]
        return replace(Table.joined(named), source=cells.source, asset=None)


Shape = Wide | Long | OwnTimes | Assets


def shape_of(cells: Cells, log_schema: LogSchema) -> Shape:
    if log_schema.asset is not None:
        return Assets(log_schema.asset, log_schema)
    ratings = Ratings(bool(log_schema.conventions and log_schema.conventions.opc))
    if starts := own_times(cells, log_schema):
        return OwnTimes(starts, log_schema, ratings)
    time = time_columns(cells, log_schema)
    sample = cells.rows(slice(SAMPLE)) if time[1:] else cells
    if (tags := find_tags(*with_one_time(sample, time), log_schema)) is None:
        return Wide(time, log_schema, ratings)
    if log_schema.conventions is None and not cells.options.tag_column and len(tags.values) > 1:
        check_tags_are_no_assets(cells, tags.keys)
    return Long(time, tags, log_schema, ratings, Clock.after(log_schema.conventions, exact=True))


def first_rows(pieces: Iterable[Cells]) -> tuple[Cells, Iterator[Cells]]:
    """The first piece that has any, and all pieces from that one on."""
    first = next(rest := iter(pieces))
    first = first if len(first) else next(filter(len, rest), first)
    return first, itertools.chain([first], rest)


def reshaped(pieces: Iterable[Cells], log_schema: LogSchema) -> Table:
    """All pieces of one file as one table. It keeps its -9999 until its signals are named."""
    first, pieces = first_rows(pieces)
    if not isinstance(shape := shape_of(first, log_schema), Long):
        whole = Cells.joined([*pieces])
        # A table that goes on from one machine to the next shows that only after its first piece.
        shape = shape_of(whole, log_schema) if len(whole) > len(first) else shape
        first, pieces = whole, iter([whole])
    return shape.whole(pieces, first) if isinstance(shape, Long) else next(shape.tables(pieces))


def tidied(cells: Cells, log_schema: LogSchema) -> Table:
    if isinstance(cells, Table):
        return cells
    return without_placeholders(reshaped([cells], log_schema), log_schema)
