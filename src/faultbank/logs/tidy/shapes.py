"""A file of any shape as a tidy table: a row for each time, and a column for each signal."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from faultbank.core.errors import collected_warnings, listing, warn
from faultbank.logs.options import Needs
from faultbank.logs.table import Table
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


def tidied(table: Table, needs: Needs) -> Table:
    if table.habits is not None:
        return table
    return without_placeholders(reshaped(iter([table]), needs), needs)


def reshaped(pieces: Pieces, needs: Needs) -> Table:
    """All pieces of one file as one table, which still has its -9999."""
    first = _first_rows(pieces)
    if not isinstance(shape := _shape_of(first, needs), Long):
        table = Table.joined([first, *pieces])
        # A table that goes on from one machine to the next shows that only after its first piece.
        shape = _shape_of(table, needs) if len(table) > len(first) else shape
        if not isinstance(shape, Long):
            return shape.tidy(table) if shape else of_own_times(table, needs, _ratings(needs))
        first = table
    readings = Readings.joined([*map(shape.readings, itertools.chain([first], pieces))])
    if needs.habits is None and (unused := shape.unused(first)):
        warn(f"{first.source}: beside its tags, columns are left out: {listing(unused, 100)}.")
    return shape.table(readings, first)


def tidy_pieces(pieces: Pieces, needs: Needs, again: Callable[[], Pieces] | None) -> Pieces:
    """One file in tidy pieces of bounded size, as far as its shape allows.

    Rows of tags must be in time order for that, which is checked if the file can be read `again`.
    """
    first = _first_rows(pieces)
    shape, every = _shape_of(first, needs), itertools.chain([first], pieces)
    if isinstance(shape, Wide):
        made: Pieces = (_with_all(shape.tidy(piece), needs) for piece in every)
    elif shape is None or (again is not None and not _is_long_and_ordered(again(), needs)):
        made = iter([reshaped(every, needs)])
    else:
        made = _by_whole_times(every, shape)
    return (without_placeholders(table, needs) for table in made)


def times_alone(pieces: Pieces, needs: Needs) -> Pieces:
    """For checking the order of a table with a row for each time. Others are put in order here."""
    first = _first_rows(pieces)
    if isinstance(shape := _shape_of(first, needs), Wide):
        for piece in itertools.chain([first], pieces):
            table, time = with_one_time(piece, shape.time)
            yield replace(table, time=time)


def has_a_row_per_time(table: Table, needs: Needs) -> bool:
    with collected_warnings():  # reading it repeats them
        return isinstance(_shape_of(table.rows(slice(_SAMPLE)), needs), Wide)


def _with_all(table: Table, needs: Needs) -> Table:
    for name in needs.columns if len(table) else ():
        table.require(name)
    return table


def _first_rows(pieces: Pieces) -> Table:
    first = next(pieces)
    return first if len(first) else next(filter(len, pieces), first)


def _shape_of(table: Table, needs: Needs) -> Wide | Long | None:
    """None where each signal has its own time column."""
    if own_times(table, needs):
        return None
    time, ratings = time_columns(table, needs), _ratings(needs)
    tags = find_tags(*with_one_time(table.rows(slice(_SAMPLE)) if time[1:] else table, time), needs)
    if tags is None:
        return Wide(time, needs, ratings)
    return Long(time, tags, needs, ratings, Clock.after(needs.habits, exact=True))


def _ratings(needs: Needs) -> Ratings:
    return Ratings(bool(needs.habits and needs.habits.opc))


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


def _is_long_and_ordered(pieces: Pieces, needs: Needs) -> bool:
    with collected_warnings():  # the real pass repeats them
        first = _first_rows(pieces)
        shape, latest, count = _shape_of(first, needs), -np.inf, 0
        assert isinstance(shape, Long)
        for piece in itertools.chain([first], pieces):
            seconds, count = shape.readings(piece).seconds, count + 1
            if seconds.min(initial=np.inf) < latest:
                return False
            latest = seconds.max(initial=latest)
        if count > 2:  # a tag that never comes is refused now, and not found dead later
            nothing = shape.table(Readings.joined([]), first)
            for name in needs.columns:
                nothing.require(name)
    return count > 2
