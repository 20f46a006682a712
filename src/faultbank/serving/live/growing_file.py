"""A text file that a logger appends to, and now and then renames or empties."""

import codecs
import contextlib
import hashlib
import os
import re
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from faultbank.core.errors import InputError, collected_warnings, warn
from faultbank.logs.cells import Cells
from faultbank.logs.formats.text import read_text
from faultbank.logs.log import Layout
from faultbank.logs.options import LONGEST_LINE, LogSchema, ReadOptions
from faultbank.logs.tidy.shapes import tidied
from faultbank.serving.live.source import LATENESS, Delivery

_CHUNK = LONGEST_LINE + 2  # bytes that are read at once
_MARK = 1024  # at its start, and before the place that was reached: they tell a file from any other
_MOST_SIBLINGS = 200
_TITLE_LINES = 30  # a file that shows no log within so many is refused
_MOST_GARBLED = 50  # lines at once
_SAMPLE = 1000  # rows
_WIDE_BREAKS = {codecs.BOM_UTF16_LE: b"\n\0", codecs.BOM_UTF16_BE: b"\0\n"}


@dataclass
class _Place:
    offset: int = 0  # bytes that have been delivered
    lines: int = 0
    head: int = 0  # bytes up to the end of the first row, which show how the rest is to be read
    mark: str = ""


class GrowingFile:
    """A file is known by its content, so it is found again under any name in its folder."""

    vouches, connected = False, True

    def __init__(
        self, path: Path, options: ReadOptions, layout: Layout, log_schema: LogSchema
    ) -> None:
        if not path.is_file() and (path.exists() or not path.absolute().parent.is_dir()):
            raise InputError(f"{path} is no file, and none can appear there. Check the path.")
        self.name = str(path.absolute())
        self._path, self._options, self._layout, self._log_schema = (
            path,
            options,
            layout,
            log_schema,
        )
        self._place, self._file = _Place(), path
        self._held: IO[bytes] | None = None
        self._grown = 0, time.monotonic()  # the file's size, and since when

    @property
    def position(self) -> dict[str, Any]:
        return asdict(self._place)

    def open(self, position: dict[str, Any] | None) -> None:
        self._place = _Place(**position or {})
        if not self._path.exists():
            warn(f"{self._path} does not exist. Waiting for it.")

    def poll(self, patience: float) -> Delivery:
        with self._found() as file:
            delivery = Delivery() if file is None else self._next(file)
        if not delivery:
            time.sleep(patience)
        return delivery

    def commit(self) -> None:
        """A file keeps its lines."""

    def close(self) -> None:
        if self._held is not None:
            self._held.close()
        self._held = None

    def _next(self, file: IO[bytes]) -> Delivery:
        status = os.fstat(file.fileno())
        if status.st_size != self._grown[0]:
            self._grown = status.st_size, time.monotonic()
        quiet, successor = time.monotonic() - self._grown[1] > LATENESS, self._successor(status)
        table = self._read(file, quiet or successor is not None, successor is not None)
        if table is None and successor is not None:
            self._place, self._file = _Place(), successor
            self.close()
        return Delivery([] if table is None else [table])

    @contextlib.contextmanager
    def _found(self) -> Iterator[IO[bytes] | None]:
        """The file that is being read, wherever it is now."""
        if self._held is None or not self._place.offset or not self._is_it(self._held):
            self.close()
            self._held = self._searched()
        try:
            yield self._held
        finally:
            if os.name == "nt":  # there, a logger cannot rename a file that is open
                self.close()

    def _searched(self) -> IO[bytes] | None:
        for path in self._candidates():
            with contextlib.suppress(OSError), contextlib.ExitStack() as opened:
                if self._is_it(file := opened.enter_context(path.open("rb", buffering=0))):
                    opened.pop_all()
                    return file
        if self._place.offset:
            warn(f"{self._path} has been replaced, and any unread end of the old one is lost.")
        self._place, self._file = _Place(), self._path
        return None

    def _candidates(self) -> Iterator[Path]:
        yield self._file
        if self._place.offset:
            yield from (path for _, path in self._siblings()[::-1][:_MOST_SIBLINGS])

    def _is_it(self, file: IO[bytes]) -> bool:
        return not self._place.offset or _mark(file, self._place.offset) == self._place.mark

    def _siblings(self) -> list[tuple[int, Path]]:
        """The files of the folder, oldest first."""
        found = []
        with contextlib.suppress(OSError):
            for path in self._path.absolute().parent.iterdir():
                with contextlib.suppress(OSError):
                    found += [(path.stat().st_mtime_ns, path)] * path.is_file()
        return sorted(found)

    def _successor(self, status: os.stat_result) -> Path | None:
        """The next file, once the logger has turned to it. It may be rotated already too."""
        assert self._held is not None
        with contextlib.suppress(OSError):
            if os.path.samestat(now := self._path.stat(), status) or not now.st_size:
                return None
            siblings = self._siblings()
            own = [path for _, path in siblings if os.path.samestat(path.stat(), status)]
            for changed, path in siblings if own else ():
                if changed > status.st_mtime_ns and _rotated_alike(self._path, own[0], path):
                    return path
            return self._path
        return None

    def _read(self, file: IO[bytes], quiet: bool, finished: bool) -> Cells | None:
        """The new whole lines, read behind the file's head so that they are understood alike."""
        place = self._place
        line_break = _WIDE_BREAKS.get(_bytes_at(file, 0, 2), b"\n")
        head = _bytes_at(file, 0, place.head).split(line_break)[:-1]
        chunk = _bytes_at(file, place.offset, _CHUNK)
        (*lines, rest), more = chunk.split(line_break), len(chunk) == _CHUNK
        if more and not lines:
            raise InputError(f"{self._path} has a line of over {LONGEST_LINE:,} bytes, the limit.")
        lines += [rest] * bool(finished and rest and not more)
        table = self._parsed(head, lines, line_break) if lines else None
        if table is None or table.lines is None:
            return None
        first_row = int(table.lines[0]) if len(table) else 0
        table, waiting = self._whole_times(table, quiet and not more)
        if not (head or len(table)):
            return None  # a title or a header may not be complete yet
        taken = lines[: waiting - place.lines - 1] if waiting else lines
        ends = place.offset + np.cumsum([0, *(len(line) + len(line_break) for line in taken)])
        if not head:
            place.head = int(ends[first_row])
        place.offset = min(int(ends[-1]), place.offset + len(chunk))
        place.lines, place.mark = place.lines + len(taken), _mark(file, place.offset)
        return table if len(table) else None

    def _parsed(self, head: list[bytes], lines: list[bytes], line_break: bytes) -> Cells | None:
        """The rows of `lines`, with the numbers that they have in the file, or None so far.

        A line that fits no row is left out, as a logger that was cut off leaves such a one.
        """
        source, shift = str(self._path), self._place.lines - len(head)
        text = [*head, *lines]
        for _ in range(_MOST_GARBLED):
            try:
                with collected_warnings() if head else contextlib.nullcontext():
                    pieces = read_text(iter([line_break.join([*text, b""])]), source, self._options)
                    table = Cells.joined(list(pieces))
                break
            except InputError as error:
                found = re.match(rf"{re.escape(source)}, line (\d+)(.*)", str(error))
                if not head and len(lines) <= _TITLE_LINES:
                    return None
                if found is None or int(found[1]) <= len(head):
                    raise
                warn(f"A row gets no verdict. {source}, line {int(found[1]) + shift}{found[2]}")
                text[int(found[1]) - 1] = b""
        else:
            raise InputError(f"{source} no longer has the columns that it began with.")
        if table.lines is None:
            raise InputError(
                f"{source} cannot be followed: it needs a line for each time or value."
            )
        if not head and table.notes.get("header") == "none" and not self._is_log(table):
            return None
        return replace(table, lines=table.lines + shift, whole=False).rows(table.lines > len(head))

    def _is_log(self, table: Cells) -> bool:
        return len(table) > _TITLE_LINES or all(map(table.find, self._log_schema.columns))

    def _whole_times(self, table: Cells, complete: bool) -> tuple[Cells, int]:
        """Where a time has several lines, the last time waits. Also the first line that does."""
        assert table.lines is not None
        count = len(table)
        if count and self._layout.positions and not self._layout.is_wide(table):
            count -= count % self._layout.width
        elif count and not complete and not all(map(table.find, self._log_schema.columns)):
            with collected_warnings(), contextlib.suppress(InputError):  # the real pass says them
                conventions = tidied(
                    table.rows(slice(-_SAMPLE, None)), self._log_schema
                ).conventions
                stamps = (
                    table.frame[[*conventions.time]].to_numpy()
                    if conventions
                    else table.lines[:, None]
                )
                count -= int(np.argmin(np.r_[(stamps == stamps[-1]).all(axis=1)[::-1], False]))
        return table.rows(slice(count)), int(table.lines[count]) if count < len(table) else 0


def _rotated_alike(watched: Path, rotated: Path, other: Path) -> bool:
    """Whether two names differ only in the numbers that rotation has added, as a.csv.1 and .2."""
    shared = os.path.commonprefix([watched.name, rotated.name])  # noqa: RUF071
    added = re.sub(r"\d+", r"\\d+", re.escape(rotated.name[len(shared) :]))
    return re.fullmatch(re.escape(shared) + added, other.name) is not None


def _bytes_at(file: IO[bytes], offset: int, count: int) -> bytes:
    file.seek(offset)
    return file.read(count)


def _mark(file: IO[bytes], offset: int) -> str:
    count = min(offset, _MARK)
    ends = _bytes_at(file, 0, count) + _bytes_at(file, offset - count, count)
    return hashlib.sha256(ends).hexdigest()[:32]
