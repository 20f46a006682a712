"""Cutting a long log so that its pieces can be diagnosed one after another."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from faultbank.core.errors import InputError, collected_warnings
from faultbank.logs.fleet_files import read_fleet
from faultbank.logs.formats.detect import read_pieces, source_of
from faultbank.logs.log import Layout
from faultbank.logs.options import LogSchema, ReadOptions
from faultbank.logs.read import recordings_of
from faultbank.logs.table import Table
from faultbank.logs.tidy.clock import Clock
from faultbank.logs.tidy.shapes import tidy_pieces, times_alone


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
    if len(paths) > 1 or first.source != source_of(paths[0]):
        tables = recordings_of(raw, paths, log_schema)
        return [(table.source, _with_rows(iter([table]), table.source)) for table in tables]
    if not Path(paths[0]).is_file():
        pieces = _in_time_order(tidy_pieces(raw[0], log_schema, None), layout, None)
    else:
        again = partial(read_pieces, paths[0], options)
        pieces = _in_time_order(
            tidy_pieces(raw[0], log_schema, again), layout, lambda: times_alone(again(), log_schema)
        )
    return [(first.source, _with_rows(pieces, first.source))]


def _with_rows(pieces: Iterator[Table], source: str) -> Iterator[Table]:
    if (first := next(filter(len, pieces), None)) is None:
        raise InputError(f"{source} has no rows of data. `faultbank inspect` shows how it is read.")
    return itertools.chain([first], filter(len, pieces))


def _in_time_order(
    pieces: Iterator[Table], layout: Layout, again: Callable[[], Iterator[Table]] | None
) -> Iterator[Table]:
    """Tidy pieces that each hold whole time rows.

    A file that can be read `again` is first checked for order. If its pieces overlap in time it
    is taken as one, because only the whole can be sorted.
    """
    if again is not None:
        opening = list(itertools.islice(pieces, 3))
        pieces = itertools.chain(opening, pieces)
        if len(opening) < 3 or not _is_ordered(again(), layout):
            yield replace(Table.joined(list(pieces)), whole=True)
            return
    held: list[Table] = []
    for piece in pieces:
        whole = Table.joined([*held, piece])
        spare = 0 if layout.is_wide(whole) else len(whole) % layout.width
        held = [whole.rows(slice(len(whole) - spare, None))] if spare else []
        yield replace(whole.rows(slice(len(whole) - spare)), whole=False)
    yield from held


def _is_ordered(pieces: Iterator[Table], layout: Layout) -> bool:
    if layout.time is None:
        return not layout.positions
    clock, latest = Clock.after(layout.conventions), -np.inf
    with collected_warnings():  # the real pass repeats them
        for piece in filter(len, pieces):
            seconds, _ = clock.read(piece, layout.time_in(piece))
            if (np.diff(seconds, prepend=latest) < 0).any():
                return False
            latest = seconds[-1]
    return True
