"""The one reader of users' files. The format is told from the content, not from the name."""

import contextlib
import gzip
import io
import itertools
import os
import sys
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, cast

import pandas as pd

from faultbank.errors import InputError, listing
from faultbank.logs import binary
from faultbank.logs.options import ReadOptions
from faultbank.logs.table import Table
from faultbank.logs.text import read_text

PathLike = str | os.PathLike[str]

_PIECE = 4 << 20
_GZIP = b"\x1f\x8b"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_BINARY_READERS = {
    b"PAR1": binary.read_parquet,
    b"PK\x03\x04": binary.read_excel,
    b"MATLAB 5.0": binary.read_matlab,
    b"MATLAB 7.3": binary.read_matlab,
}


def read_log(path: PathLike, **options: Any) -> pd.DataFrame:
    """Read CSV, TSV, a whitespace table, Parquet, Excel or MATLAB, gzipped or not; "-" is stdin.

    Number columns come back as floats, with NaN for missing values. Columns without a name are
    called "1", "2" and so on. `options` are the fields of `ReadOptions`.
    """
    if unknown := options.keys() - (known := ReadOptions.__dataclass_fields__):
        raise InputError(f"read_log has no option {listing(unknown)}. It takes {listing(known)}.")
    table = read_table(path, ReadOptions(**options))
    frame = table.to_frame()
    frame.attrs["faultbank"] = {key: options.get(key) for key in ("dates", "timezone")}
    return frame


def read_table(path: PathLike, options: ReadOptions) -> Table:
    return Table.joined(list(read_pieces(path, options)))


def read_pieces(path: PathLike, options: ReadOptions) -> Iterator[Table]:
    """The file in consecutive parts of bounded size. A pipe yields rows as they arrive."""
    source = "standard input" if path == "-" else os.fspath(path)
    try:
        opened = contextlib.nullcontext(sys.stdin.buffer) if path == "-" else Path(path).open("rb")  # noqa: SIM115
    except OSError as error:
        raise InputError(f"{source} cannot be opened: {error.strerror}. Check the path.") from error
    with opened as file:
        yield from _read_stream(cast(io.BufferedReader, file), source, options)


def read_bytes(content: bytes, source: str, options: ReadOptions, most: int) -> Table:
    """A file that is already in memory, and that may unpack to at most `most` bytes."""
    with _damage_named(source):
        if content.startswith(_GZIP):
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(most + 1)
        size = len(content)
        if content.startswith(b"PK\x03\x04"):
            size = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist())
    if size > most or content.startswith(_GZIP):
        raise InputError(f"{source} unpacks to more than {most:,} bytes, the limit.")
    return Table.joined(list(_read_stream(io.BufferedReader(io.BytesIO(content)), source, options)))


def _read_stream(file: io.BufferedReader, source: str, options: ReadOptions) -> Iterator[Table]:
    with _damage_named(source):
        if packed := file.peek(2).startswith(_GZIP):
            file = io.BufferedReader(gzip.GzipFile(fileobj=file))
        # A pipe gives what it has, so that a verdict follows its row at once.
        read = file.read if packed or file.seekable() else file.read1
        start = read(_PIECE)
        if start.startswith(_OLD_EXCEL):
            raise InputError(f"{source} is an old Excel file. Save it as .xlsx or CSV.")
        for magic, reader in _BINARY_READERS.items():
            if start.startswith(magic):
                whole: IO[bytes] = file
                if packed or not file.seekable():
                    whole = io.BytesIO(start + file.read())
                whole.seek(0)
                with _damage_named(source, Exception):  # each library raises kinds of its own
                    yield from reader(whole, source, options)
                return
        pieces = itertools.chain([start], iter(lambda: read(_PIECE), b""))
        yield from read_text(pieces, source, options)


@contextlib.contextmanager
def _damage_named(source: str, *more: type[Exception]) -> Iterator[None]:
    damage: tuple[type[Exception], ...]
    damage = (OSError, EOFError, UnicodeError, zlib.error, zipfile.BadZipFile, *more)
    try:
        yield
    except (InputError, MemoryError):
        raise
    except damage as error:
        raise InputError(f"{source} is damaged or cut short ({error}). Export it again.") from error
