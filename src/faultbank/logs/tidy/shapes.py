"""A file of any shape as a tidy table: a row for each time, and a column for each signal."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from faultbank.core.errors import collected_warnings, listing, warn
from faultbank.logs.options import ASSET, LogSchema
from faultbank.logs.table import Table
from faultbank.logs.tidy.assets import (
    by_asset,
    check_tags_are_no_assets,
    with_asset_of_path,
    without_column,
)
from faultbank.logs.tidy.clock import Clock
from faultbank.logs.tidy.long import Long
from faultbank.logs.tidy.own_times import of_own_times, own_times
from faultbank.logs.tidy.quality import Ratings
from faultbank.logs.tidy.readings import Readings
from faultbank.logs.tidy.tags import find_tags
from faultbank.logs.tidy.time_columns import time_columns
from faultbank.logs.tidy.time_parts import with_one_time
from faultbank.logs.tidy.wide import Wide, without_placeholders

Pieces = Iterator[Table]
_SAMPLE = 20_000  # rows that show a table's shape


def tidied(table: Table, log_schema: LogSchema) -> Table:
    if table.conventions is not None:
        return table
    return without_placeholders(reshaped(iter([table]), log_schema), log_schema)


def reshaped(pieces: Pieces, log_schema: LogSchema) -> Table:
    """All pieces of one file as one table, which still has its -9999."""
    if log_schema.asset is not None:
        return _of_assets(with_asset_of_path(Table.joined([*pieces]), log_schema), log_schema)
    first = _first_rows(pieces)
    if not isinstance(shape := _shape_of(first, log_schema), Long):
        table = Table.joined([first, *pieces])
        # A table that goes on from one machine to the next shows that only after its first piece.
        shape = _shape_of(table, log_schema) if len(table) > len(first) else shape
        if not isinstance(shape, Long):
            return (
                shape.tidy(table)
                if shape
                else of_own_times(table, log_schema, _ratings(log_schema))
            )
        first = table
    readings = Readings.joined([*map(shape.readings, itertools.chain([first], pieces))])
    if log_schema.conventions is None and (unused := shape.unused(first)):
        warn(f"{first.source}: beside its tags, columns are left out: {listing(unused, 100)}.")
    return shape.table(readings, first)


def _of_assets(table: Table, log_schema: LogSchema) -> Table:
    """The first asset shows the shape. Rows of tags are put together for each asset in turn."""
    column, single = table.require(log_schema.asset or ASSET), replace(log_schema, asset=None)
    bare, names = without_column(table, column), table.frame[column]
    first = bare.rows(np.flatnonzero(pd.factorize(names[:_SAMPLE])[0] == 0))
    if isinstance(shape := _shape_of(first, single), Wide):
        parts: list[tuple[Table, object]] = [(shape.tidy(bare), names.array)]
    else:
        parts = [(reshaped(iter([own]), single), own.asset) for own in by_asset(table, column)]
    named = [replace(own, frame=own.frame.assign(**{column: name})) for own, name in parts]
    return replace(Table.joined(named), source=table.source, asset=None)


def tidy_pieces(
    pieces: Pieces, log_schema: LogSchema, again: Callable[[], Pieces] | None
) -> Pieces:
    """One file in tidy pieces of bounded size, as far as its shape allows.

    Rows of tags must be in time order for that, which is checked if the file can be read `again`.
    """
    if log_schema.asset is not None:
        return (tidied(replace(piece, whole=False), log_schema) for piece in filter(len, pieces))
    first = _first_rows(pieces)
    shape, every = _shape_of(first, log_schema), itertools.chain([first], pieces)
    if isinstance(shape, Wide):
        made: Pieces = (_with_all(shape.tidy(piece), log_schema) for piece in every)
    elif shape is None or (again is not None and not _is_long_and_ordered(again(), log_schema)):
        made = iter([reshaped(every, log_schema)])
    else:
        made = _by_whole_times(every, shape)
    return (without_placeholders(table, log_schema) for table in made)


def times_alone(pieces: Pieces, log_schema: LogSchema) -> Pieces:
    """For checking the order of a table with a row for each time. Others are put in order here."""
    first = _first_rows(pieces)
    if isinstance(shape := _shape_of(first, log_schema), Wide):
        for piece in itertools.chain([first], pieces):
            table, time = with_one_time(piece, shape.time)
            yield replace(table, time=time)


def has_a_row_per_time(table: Table, log_schema: LogSchema) -> bool:
    with collected_warnings():  # reading it repeats them
        return isinstance(_shape_of(table.rows(slice(_SAMPLE)), log_schema), Wide)


def _with_all(table: Table, log_schema: LogSchema) -> Table:
    for name in log_schema.columns if len(table) else ():
        table.require(name)
    return table


def _first_rows(pieces: Pieces) -> Table:
    first = next(pieces)
    return first if len(first) else next(filter(len, pieces), first)


def _shape_of(table: Table, log_schema: LogSchema) -> Wide | Long | None:
    """None where each signal has its own time column."""
    if own_times(table, log_schema):
        return None
    time, ratings = time_columns(table, log_schema), _ratings(log_schema)
    tags = find_tags(
        *with_one_time(table.rows(slice(_SAMPLE)) if time[1:] else table, time), log_schema
    )
    if tags is None:
        return Wide(time, log_schema, ratings)
    if log_schema.conventions is None and not table.options.tag_column and len(tags.values) > 1:
        check_tags_are_no_assets(table, tags.keys)
    return Long(time, tags, log_schema, ratings, Clock.after(log_schema.conventions, exact=True))


def _ratings(log_schema: LogSchema) -> Ratings:
    return Ratings(bool(log_schema.conventions and log_schema.conventions.opc))


def _by_whole_times(pieces: Pieces, shape: Long) -> Pieces:
    """The last time of a piece waits for the next, which may hold more of its tags."""
    held, piece = Readings.joined([]), None
    for piece in filter(len, pieces):
        readings = Readings.joined([held, shape.readings(piece)])
        last = readings.seconds == readings.seconds.max(initial=-np.inf)
        held = readings[last]
        yield shape.table(readings[~last], replace(piece, whole=False))
    if piece is not None:
        yield shape.table(held, replace(piece, whole=False))


def _is_long_and_ordered(pieces: Pieces, log_schema: LogSchema) -> bool:
    with collected_warnings():  # the real pass repeats them
        first = _first_rows(pieces)
        shape, latest, count = _shape_of(first, log_schema), -np.inf, 0
        assert isinstance(shape, Long)
        for piece in itertools.chain([first], pieces):
            seconds, count = shape.readings(piece).seconds, count + 1
            if seconds.min(initial=np.inf) < latest:
                return False
            latest = seconds.max(initial=latest)
        if count > 2:  # a tag that never comes is refused now, and not found dead later
            nothing = shape.table(Readings.joined([]), first)
            for name in log_schema.columns:
                nothing.require(name)
    return count > 2
