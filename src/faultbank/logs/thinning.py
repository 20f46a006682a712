"""An even sample of a log that is too long to hold, taken while it is read."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from faultbank.core.errors import collected_warnings, warn
from faultbank.logs.cells import Cells
from faultbank.logs.formats.detect import PathLike, is_database, read_pieces
from faultbank.logs.options import LogSchema, ReadOptions
from faultbank.logs.read import read_logs
from faultbank.logs.tidy.shapes import SAMPLE, shape_of, tidied
from faultbank.logs.tidy.table import Table
from faultbank.logs.tidy.wide import Wide

_MOST_ROWS = 1_000_000  # ten times what the models are fitted on; the rest only calibrates
_MOST_VALUES = 10_000_000
_BLOCK = 10_000  # rows in succession: twice the longest stretch
_FEWEST_BLOCKS = 16  # they get shorter where signals are many, and so are their stretches
_SMALL_FILES = 2 << 20  # bytes


def read_thinned(
    paths: Sequence[PathLike], options: ReadOptions, log_schema: LogSchema
) -> list[Table]:
    """As `read_logs`. But of very long logs, blocks at even distances are the recordings."""
    files = [own for path in map(Path, paths) for own in sorted(path.glob("*")) or [path]]
    in_database = all(map(is_database, paths))
    if options.join or log_schema.asset or not (in_database or all(map(Path.is_file, files))):
        return read_logs(paths, options, log_schema)
    if in_database or sum(file.stat().st_size for file in files) > _SMALL_FILES:
        pieces = (piece for path in paths for piece in read_pieces(path, options))
        if (sample := thinned(pieces, log_schema)) is not None:
            return sample
    return read_logs(paths, options, log_schema)


def thinned(pieces: Iterator[Cells], log_schema: LogSchema) -> list[Table] | None:
    """None if all fit, or if they are not one table with a row for each time."""
    first = next(pieces)
    with collected_warnings():  # reading it repeats them
        shape = shape_of(first.rows(slice(SAMPLE)), log_schema)
    if log_schema.grid or not isinstance(shape, Wide):
        return None
    most = min(_MOST_ROWS, max(_MOST_VALUES // len(first.names), 2 * _BLOCK))
    length = min(_BLOCK, most // _FEWEST_BLOCKS)
    kept, stride, rows, count = list[Cells](), 1, 0, 0
    for count, block in enumerate(_blocks(itertools.chain([first], pieces), length)):
        if block.names != first.names:
            return None
        rows += len(block)
        if count % stride == 0:
            kept.append(replace(block, frame=block.frame.copy()))  # a view would hold its piece
        if sum(map(len, kept)) > most:
            kept, stride = kept[::2], 2 * stride
    if stride == 1:
        return None
    kept += [block] * bool(count % stride)  # the plant as it was most recently
    warn(
        f"{first.source}: of {rows:,} rows, an even sample of {sum(map(len, kept)):,} is fitted "
        f"on, in {len(kept)} blocks. It may miss a rare operating point; `update` can add that."
    )
    return [tidied(block, log_schema) for block in kept]


def _blocks(pieces: Iterator[Cells], length: int) -> Iterator[Cells]:
    for _, own in itertools.groupby(pieces, lambda piece: piece.source):
        waiting: list[Cells] = []
        for piece in own:
            whole = Cells.joined([*waiting, piece])
            ends = range(length, len(whole) + 1, length)
            yield from (whole.rows(slice(end - length, end)) for end in ends)
            waiting = [whole.rows(slice(-left, None))] if (left := len(whole) % length) else []
        yield from waiting
