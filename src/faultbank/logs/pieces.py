"""Cutting a long log so that its pieces can be diagnosed one after another."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from faultbank.core.errors import InputError, collected_warnings
from faultbank.logs.cells import Cells
from faultbank.logs.fleet_files import read_fleet
from faultbank.logs.formats.detect import is_database, read_pieces, source_of
from faultbank.logs.log import Layout
from faultbank.logs.options import LogSchema, ReadOptions
from faultbank.logs.read import recordings_of
from faultbank.logs.tidy.clock import Clock
from faultbank.logs.tidy.long import Long
from faultbank.logs.tidy.readings import Readings
from faultbank.logs.tidy.shapes import first_rows, reshaped, shape_of
from faultbank.logs.tidy.table import Table
from faultbank.logs.tidy.time_parts import with_one_time
from faultbank.logs.tidy.wide import Wide, without_placeholders


def recordings_in_pieces(
    paths: Sequence[str], options: ReadOptions, layout: Layout, log_schema: LogSchema
) -> list[tuple[str, Iterator[Table]]]:
    """The source and the tidy pieces of each recording. A lone file is read as it is needed."""
    if log_schema.asset is not None and paths != ["-"]:  # an asset's peers may be anywhere in them
        whole = read_fleet(paths, options, log_schema)
        return [(whole.source, iter([whole]))]
    raw = [read_pieces(path, options) for path in paths]
    first = next(raw[0])
    raw[0] = itertools.chain([first], raw[0])
    if len(paths) > 1 or (first.source != source_of(paths[0]) and not is_database(paths[0])):
        tables = recordings_of(raw, paths, log_schema)
        return [(table.source, _with_rows(iter([table]), table.source)) for table in tables]
    lasts = Path(paths[0]).is_file() or is_database(paths[0])
    again = partial(read_pieces, paths[0], options) if lasts else None
    return [(first.source, _with_rows(_tidy(raw[0], again, layout, log_schema), first.source))]


def _tidy(
    pieces: Iterator[Cells],
    again: Callable[[], Iterator[Cells]] | None,
    layout: Layout,
    log_schema: LogSchema,
) -> Iterator[Table]:
    """A file that can be read `again` is first checked for order. If its pieces overlap in time it
    is taken as one, because only the whole can be sorted."""
    first, pieces = first_rows(pieces)
    if again is not None:
        opening = list(itertools.islice(pieces, 3))
        pieces = itertools.chain(opening, pieces)
        if len(opening) < 3 or not _is_ordered(again(), layout, log_schema):
            yield _with_all(reshaped(pieces, log_schema), log_schema)
            return
    held: list[Table] = []  # rows of a grid's time that is not complete
    for table in shape_of(first, log_schema).tables(replace(own, whole=False) for own in pieces):
        whole = Table.joined([*held, _with_all(table, log_schema)])
        spare = 0 if layout.is_wide(whole) else len(whole) % layout.width
        held = [whole.rows(slice(len(whole) - spare, None))] if spare else []
        yield whole.rows(slice(len(whole) - spare))
    yield from held


def _with_all(table: Table, log_schema: LogSchema) -> Table:
    for name in log_schema.columns if len(table) else ():
        table.require(name)
    return without_placeholders(table, log_schema)


def _with_rows(pieces: Iterator[Table], source: str) -> Iterator[Table]:
    if (first := next(filter(len, pieces), None)) is None:
        raise InputError(f"{source} has no rows of data. `faultbank inspect` shows how it is read.")
    return itertools.chain([first], filter(len, pieces))


def _is_ordered(pieces: Iterator[Cells], layout: Layout, log_schema: LogSchema) -> bool:
    clock, latest = Clock.after(layout.conventions), -np.inf
    with collected_warnings():  # the real pass repeats them
        first, pieces = first_rows(pieces)
        if not isinstance(shape := shape_of(first, log_schema), Wide | Long):
            return False
        if isinstance(shape, Wide) and layout.time is None:
            return not layout.positions
        for piece in filter(len, pieces):
            if isinstance(shape, Long):  # within a piece, tags may come in any order
                seconds = np.sort(shape.readings(piece).seconds)
            else:
                cells, time = with_one_time(piece, shape.time)
                seconds, _ = clock.read(cells, time or layout.time or "time")
            if (np.diff(seconds, prepend=latest) < 0).any():
                return False
            latest = seconds.max(initial=latest)
        if isinstance(shape, Long):  # a tag that never comes is refused now, not found dead later
            for name in log_schema.columns:
                shape.table(Readings.joined([]), first).require(name)
    return True
