"""The one reader of users' logs."""

import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import fields
from typing import Any

import pandas as pd

from faultbank.core.errors import InputError, listing
from faultbank.core.numerics import prefetched
from faultbank.logs.cells import UNITS, Cells
from faultbank.logs.fleet_files import read_fleet
from faultbank.logs.formats.detect import PathLike, pieces_of_bytes, read_pieces, source_of
from faultbank.logs.options import NONE, LogSchema, ReadOptions
from faultbank.logs.tidy.assets import Owners
from faultbank.logs.tidy.joining import recordings
from faultbank.logs.tidy.shapes import reshaped
from faultbank.logs.tidy.table import Table
from faultbank.logs.tidy.wide import without_placeholders

_STILL_HOLD = "dates", "timezone", "time_format", "not_missing"  # for the frame that was read


def read_log(path: PathLike | Sequence[PathLike], **options: Any) -> pd.DataFrame:
    """Read a file, a folder, a zip or a list of files that make one recording; "-" is stdin.

    There is a row for each time. Number columns come back as floats, with NaN for missing values.
    Columns without a name are called "1", "2" and so on. `options` are `time`, `asset`,
    `asset_per_file` and the fields of `ReadOptions`.
    """
    known = ["time", "asset", "asset_per_file", *(field.name for field in fields(ReadOptions))]
    if unknown := options.keys() - known:
        raise InputError(
            f"read_log has no option {listing(unknown)}. It takes {listing(known, 30)}."
        )
    paths = [path] if isinstance(path, str | os.PathLike) else list(path)
    asset, per_file = options.pop("asset", None), options.pop("asset_per_file", False)
    log_schema = LogSchema.asked(options.pop("time", None), asset, per_file)
    table = only(read_logs(paths, ReadOptions.from_keywords(options), log_schema))
    frame = table.to_frame()
    if (asset := log_schema.asset) is not None:
        owners = Owners.of(table, asset)
        frame[table.require(asset)] = owners.values[owners.codes]
    kept = {key: getattr(table.options, key) for key in _STILL_HOLD}
    frame.attrs = {"faultbank": kept | {"tag_column": NONE, "quality": NONE}, UNITS: table.units}
    return frame


def read_logs(
    paths: Sequence[PathLike], options: ReadOptions, log_schema: LogSchema
) -> list[Table]:
    """A tidy table for each recording that the files make."""
    if not paths:
        return []
    if log_schema.asset is not None:
        return [read_fleet(paths, options, log_schema)]
    ahead = reading_ahead(paths)
    return recordings_of([ahead(read_pieces(path, options)) for path in paths], paths, log_schema)


def reading_ahead(paths: Sequence[PathLike]) -> Callable[[Iterable[Any]], Iterator[Any]]:
    """Files are read on another thread. A pipe must not be waited on in one."""
    return prefetched if all(os.path.isfile(path) for path in paths) else iter  # noqa: PTH113


def recordings_of(
    pieces: Sequence[Iterator[Cells]], paths: Sequence[PathLike], log_schema: LogSchema
) -> list[Table]:
    """From the pieces of each path."""
    by_file = (itertools.groupby(own, lambda piece: piece.source) for own in pieces)
    files = [reshaped(own, log_schema) for _, own in itertools.chain.from_iterable(by_file)]
    if log_schema.asset is not None:
        return [without_placeholders(Table.joined(files), log_schema)]
    packed = {table.source for table in files} != set(map(source_of, paths))
    return [
        without_placeholders(table, log_schema) for table in recordings(files, log_schema, packed)
    ]


def read_bytes(
    content: bytes, source: str, options: ReadOptions, most: int, log_schema: LogSchema
) -> Table:
    """A file that is already in memory, and that may unpack to at most `most` bytes."""
    return only(
        recordings_of([pieces_of_bytes(content, source, options, most)], [source], log_schema)
    )


def read_cells(path: PathLike, options: ReadOptions) -> Cells:
    """A file that is no log, as it stands."""
    return Cells.joined(list(read_pieces(path, options)))


def only(tables: Sequence[Table]) -> Table:
    if len(tables) != 1:
        raise InputError(
            f"{listing(table.source for table in tables) or 'No files'} are separate recordings of "
            "the same signals. Give one at a time, or pass --join."
        )
    return tables[0]
