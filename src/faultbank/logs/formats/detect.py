"""Which reader a file goes to. The format is told from the content, not from the name."""

import contextlib
import gzip
import io
import itertools
import os
import sys
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path, PurePosixPath
from typing import IO, Any, cast

from faultbank.core.errors import InputError, listing, warn
from faultbank.logs.cells import Cells
from faultbank.logs.formats.apart import Allowance
from faultbank.logs.formats.excel import read_excel
from faultbank.logs.formats.matlab import is_version_4, read_matlab
from faultbank.logs.formats.parquet import read_parquet
from faultbank.logs.formats.text import read_text
from faultbank.logs.names import vocabulary
from faultbank.logs.options import MOST_COLUMNS, ReadOptions

PathLike = str | os.PathLike[str]

_PIECE = 4 << 20
_GZIP, _ZIP = b"\x1f\x8b", b"PK\x03\x04"
_SQLITE = b"SQLite format 3\0"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_NO_LOGS = vocabulary(".md .pdf .json .xml .html .htm .png .jpg .jpeg .toml .yaml .yml .ini .docx")
_NO_LOG_NAMES = vocabulary("readme license licence thumbs _success _metadata _common_metadata")


def source_of(path: PathLike) -> str:
    return "standard input" if path == "-" else os.fspath(path)


def is_database(path: PathLike) -> bool:
    """A URL, or a SQLite file."""
    if "://" in os.fspath(path):
        return True
    with contextlib.suppress(OSError):
        if Path(path).is_file():
            with Path(path).open("rb") as file:
                return file.read(len(_SQLITE)) == _SQLITE
    return False


def files_in(path: PathLike) -> list[PathLike]:
    """The logs in a folder; or else the path itself."""
    if path == "-" or not Path(path).is_dir():
        return [path]
    names = [p.relative_to(path).as_posix() for p in Path(path).rglob("*") if p.is_file()]
    return [Path(path, name) for name in _logs_among(names, source_of(path))]


def read_pieces(path: PathLike, options: ReadOptions) -> Iterator[Cells]:
    """A file in consecutive parts of bounded size. A pipe yields rows as they arrive.

    A folder or a zip gives those of each file in it, which differ in their `source`.
    """
    source = source_of(path)
    if is_database(path):
        from faultbank.logs.formats.sql import SqlTable

        yield from SqlTable(source, options).pieces()
        return
    if path != "-" and Path(path).is_dir():
        for own in files_in(path):
            yield from read_pieces(own, options)
        return
    try:
        opened = contextlib.nullcontext(sys.stdin.buffer) if path == "-" else Path(path).open("rb")  # noqa: SIM115
    except OSError as error:
        raise InputError(f"{source} cannot be opened: {error.strerror}. Check the path.") from error
    with opened as file:
        yield from _read_stream(cast(io.BufferedReader, file), source, options)


def pieces_of_bytes(
    content: bytes, source: str, options: ReadOptions, most: int
) -> Iterator[Cells]:
    """A file that is already in memory, and that may unpack to at most `most` bytes."""
    allowance = Allowance(most)
    with _damage_named(source, NotImplementedError, RuntimeError):
        if _unpacked_size(content, most, depth=3) > most:
            raise allowance.exceeded(source)
    return _read_stream(io.BufferedReader(io.BytesIO(content)), source, options, allowance)


def _unpacked_size(content: bytes, most: int, depth: int) -> int:
    """Counting stops beyond `most`. What is packed more than `depth` times counts as too large."""
    if len(content) > most or not content.startswith((_GZIP, _ZIP)):
        return len(content)
    if not depth:
        return most + 1
    if content.startswith(_GZIP):
        inner = gzip.GzipFile(fileobj=io.BytesIO(content)).read(most + 1)
        return _unpacked_size(inner, most, depth - 1)
    archive, size = zipfile.ZipFile(io.BytesIO(content)), 0
    for member in archive.infolist():
        with archive.open(member) as file:
            packed = file.read(most - size + 1)
        size += max(len(packed), _unpacked_size(packed, most - size, depth - 1))
        if size > most:
            break
    return size


def _read_stream(
    file: io.BufferedReader, source: str, options: ReadOptions, allowance: Allowance | None = None
) -> Iterator[Cells]:
    with _damage_named(source):
        if packed := file.peek(2).startswith(_GZIP):
            file = io.BufferedReader(gzip.GzipFile(fileobj=file))
        # A pipe gives what it has, so that a verdict follows its row at once.
        read = file.read if packed or file.seekable() else file.read1
        start = read(_PIECE)
        if (reader := _binary_reader(start)) is None:
            pieces = itertools.chain([start], iter(lambda: read(_PIECE), b""))
            yield from read_text(pieces, source, options)
            return
        whole: IO[bytes] = file
        if packed or not file.seekable():
            whole = io.BytesIO(start + file.read())
        whole.seek(0)
        with _damage_named(source, Exception):  # each library raises kinds of its own
            yield from reader(whole, source, options, allowance)


def _binary_reader(start: bytes) -> Callable[..., Iterator[Cells]] | None:
    if start.startswith((b"MATLAB 5.0", b"MATLAB 7.3")) or is_version_4(start):
        return read_matlab
    readers = {b"PAR1": read_parquet, _ZIP: _read_zip, _OLD_EXCEL: read_excel}
    return readers.get(start[:4])


def _read_zip(
    file: IO[bytes], source: str, options: ReadOptions, allowance: Allowance | None
) -> Iterator[Cells]:
    archive = zipfile.ZipFile(file)
    names = [member.filename for member in archive.infolist() if not member.is_dir()]
    if "[Content_Types].xml" in names or "mimetype" in names:
        file.seek(0)
        yield from read_excel(file, source, options, allowance)
        return
    for name in _logs_among(names, source):
        with archive.open(name) as member:
            buffered = io.BufferedReader(cast(Any, member))
            yield from _read_stream(buffered, f"{source}/{name}", options, allowance)


def _logs_among(names: Iterable[str], source: str) -> list[str]:
    paths = [PurePosixPath(name) for name in sorted(set(names))]
    shown = [p for p in paths if not any(s.startswith((".", "__MACOSX", "~$")) for s in p.parts)]
    others = [p for p in shown if p.suffix.lower() in _NO_LOGS or p.stem.lower() in _NO_LOG_NAMES]
    logs = [str(path) for path in shown if path not in others]
    if not 0 < len(logs) <= MOST_COLUMNS:
        raise InputError(f"{source} holds {len(logs):,} logs, and must hold 1 to {MOST_COLUMNS:,}.")
    if others:
        warn(f"{source}: files that are no logs are left out: {listing(others)}.")
    return logs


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
