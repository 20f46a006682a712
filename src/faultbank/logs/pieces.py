"""Cutting a long log so that its pieces can be diagnosed one after another."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from faultbank.errors import collected_warnings
from faultbank.logs.clock import Clock
from faultbank.logs.log import Layout
from faultbank.logs.table import Table


def in_time_order(
    pieces: Iterator[Table], layout: Layout, again: Callable[[], Iterator[Table]] | None
) -> Iterator[Table]:
    """Pieces that each hold whole time rows.

    A file that can be read `again` is first checked for order. If its pieces overlap in time it
    is taken as one, because only the whole can be sorted.
    """
    if again is not None:
        opening = list(itertools.islice(pieces, 3))
        pieces = itertools.chain(opening, pieces)
        if len(opening) < 3 or not _is_ordered(again(), layout):
            yield Table.joined(list(pieces))
            return
    held: list[Table] = []
    for piece in pieces:
        whole = Table.joined([*held, piece])
        spare = 0 if layout.is_wide(whole) else len(whole) % layout.width
        held = [whole.rows(slice(len(whole) - spare, None))] if spare else []
        yield whole.rows(slice(len(whole) - spare))
    yield from held


def _is_ordered(pieces: Iterator[Table], layout: Layout) -> bool:
    if layout.time is None:
        return not layout.positions
    clock, latest = Clock(), -np.inf
    with collected_warnings():  # the real pass repeats them
        for piece in filter(len, pieces):
            seconds, _ = clock.read(piece, layout.time)
            if (np.diff(seconds, prepend=latest) < 0).any():
                return False
            latest = seconds[-1]
    return True
