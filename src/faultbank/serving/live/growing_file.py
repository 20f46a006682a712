"""A text file that a logger appends to, and now and then renames or empties."""

import codecs
import contextlib
import os
import re
import time
from dataclasses import asdict, replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from faultbank.core.errors import InputError, collected_warnings, warn
from faultbank.logs.cells import Cells
from faultbank.logs.formats import dialect
from faultbank.logs.formats.labview import MAGIC, LabviewReader
from faultbank.logs.formats.text import read_text
from faultbank.logs.log import Layout
from faultbank.logs.options import LONGEST_LINE, LogSchema, ReadOptions
from faultbank.logs.tidy.shapes import tidied
from faultbank.serving.live.growing_labview import GrowingLabview
from faultbank.serving.live.rotation import BYTES, Place, Rotation, bytes_at
from faultbank.serving.live.source import LATENESS, Delivery

_CHUNK = LONGEST_LINE + 2  # bytes that are read at once
_TITLE_LINES = 30  # a file that shows no log within so many is refused
_ODD_LINES = 10  # at the start of a file, after which it is taken to have a layout of its own
_ROW, _NAMES, _OTHER = "row", "names", "other"  # kinds of line
_MOST_GARBLED = 50  # lines at once
_SAMPLE = 1000  # rows
_WIDE_BREAKS = {codecs.BOM_UTF16_LE: b"\n\0", codecs.BOM_UTF16_BE: b"\0\n"}


class GrowingFile:
    vouches, connected, caught_up = False, True, False

    def __init__(
        self, path: Path, options: ReadOptions, layout: Layout, log_schema: LogSchema
    ) -> None:
        if not path.is_file() and (path.exists() or not path.absolute().parent.is_dir()):
            raise InputError(f"{path} is no file, and none can appear there. Check the path.")
        self.name = str(path.absolute())
        self._path, self._options = path, options
        self._layout, self._log_schema = layout, log_schema
        self._grown = 0, time.monotonic()  # the file's size, and since when
        self._labview: GrowingLabview | None = None
        # The inode, size and time of a new file whose beginning has shown nothing so far.
        self._unclear: tuple[int, ...] = ()

    @property
    def position(self) -> dict[str, Any]:
        return asdict(self._known)

    def open(self, position: dict[str, Any] | None) -> None:
        self._place = Place(**position or {})
        self._known = replace(self._place)  # the last at which a file can be told by its bytes
        self._rotation = Rotation(self._path, self._place)
        if not self._path.exists():
            warn(f"{self._path} does not exist. Waiting for it.")

    def poll(self, patience: float) -> Delivery:
        before = replace(self._place)
        with self._rotation.found() as file:
            delivery = Delivery() if file is None else self._next(file)
        self._known = replace(self._place) if self._place.offset else self._known
        self.caught_up = self._place == before and not self._is_waiting
        if not delivery:
            time.sleep(patience)
        return delivery

    def commit(self) -> None:
        """A file keeps its lines."""

    def close(self) -> None:
        self._rotation.close()

    @property
    def _is_waiting(self) -> bool:
        return self._labview is not None and self._labview.waiting_since is not None

    def _next(self, file: IO[bytes]) -> Delivery:
        place, status = self._place, os.fstat(file.fileno())
        if status.st_size != self._grown[0]:
            age = 0.0 if self._grown[0] else max(time.time() - status.st_mtime, 0.0)
            self._grown = status.st_size, time.monotonic() - age
        place.heading = place.heading or bytes_at(file, 0, place.head).decode(BYTES)
        opening = place.heading[:2].encode(BYTES) or bytes_at(file, 0, 2)
        line_break = _WIDE_BREAKS.get(opening, b"\n")
        successor, before = self._rotation.successor(status), replace(place)
        if place.ended_at:
            seen = status.st_ino, status.st_size, status.st_mtime_ns
            delivery = Delivery() if seen == self._unclear else self._begun(file, line_break)
            self._unclear = seen if place.ended_at else ()
        else:
            quiet = successor is not None or time.monotonic() - self._grown[1] > LATENESS
            table = self._read(file, line_break, quiet)
            delivery = Delivery([] if table is None else [table])
        if successor and place == before and not self._is_waiting:
            rest = b"" if place.ended_at else bytes_at(file, place.offset, _CHUNK)
            self._rotation.turn_to(successor, rest * bool(place.heading))
        return delivery

    def _begun(self, file: IO[bytes], line_break: bytes) -> Delivery:
        """A new file may be a copy of the old one, go on without a header, or have its own."""
        place, head = self._place, self._head(line_break)
        if self._rotation.skip_copied(file, line_break, self._layout.time is not None):
            self._labview = None
            return Delivery(rewound=True)
        hole = 0  # a logger that does not append writes on where it was, behind zeros
        while line_break == b"\n" and (chunk := bytes_at(file, hole, _CHUNK))[:1] == b"\0":
            hole += len(chunk) - len(chunk.lstrip(b"\0"))
        lines = bytes_at(file, hole, _CHUNK).split(line_break, _TITLE_LINES)[:-1]
        if not lines or self._rotation.is_being_copied(file):
            return Delivery()
        rest = place.unfinished.encode(BYTES)
        if torn := bool(rest) and self._kind(rest + lines[0], line_break) == _ROW:
            rest += lines[0]
        kinds = [_OTHER] * torn + [self._kind(line, line_break) for line in lines[torn:]]
        first = next((at for at, kind in enumerate(kinds) if kind != _OTHER), None)
        if first is None and not torn and len(lines) < _ODD_LINES:
            return Delivery()
        if any(line.startswith(rest) for line in lines[torn:]):  # the logger has written it again
            rest = b""
        last = self._parsed(head, [rest], line_break) if rest else None
        skipped = lines[: first or torn]
        if not torn and (first is None or kinds[first] == _NAMES):
            place.heading, self._labview, skipped = "", None, []
        elif any(line.strip() for line in skipped[torn:]):
            warn(f"{self._path} begins with lines that are no rows. They get no verdict.")
        # A number may well count a new run's time from the start, and a date never does.
        rewound = bool(self._layout.conventions.home) or self._rotation.begins_alike(file)
        place.advance(file, hole + sum(len(own + line_break) for own in skipped), len(skipped))
        place.ended_at, place.unfinished = 0, ""
        return Delivery([] if last is None or not len(last) else [last], rewound=rewound)

    def _head(self, line_break: bytes) -> list[bytes]:
        return self._place.heading.encode(BYTES).split(line_break)[:-1]

    def _kind(self, line: bytes, line_break: bytes) -> str:
        """A row has the fields of the heading's, and a value where that has its first."""
        if not (heading := self._place.heading.encode(BYTES)) or line.startswith(MAGIC.encode()):
            return _NAMES
        *above, row, new = self._text(heading + line + line_break).split("\n")[:-1]
        delimiter = dialect.sniff_delimiter([*above, row], self._options.delimiter)
        known, cells = (dialect.split_line(own.rstrip("\r"), delimiter) for own in (row, new))
        key = next((at for at, cell in enumerate(known) if dialect.is_data(cell)), 0)
        is_value = dialect.is_value if dialect.is_value(known[key]) else dialect.is_data
        if len(cells) == len(known) and is_value(cells[key]):
            return _ROW
        worded = len(cells) >= len(known) and not any(map(dialect.is_data, cells))
        named = all(name.casefold() in new.casefold() for name in self._log_schema.columns)
        return _NAMES if worded or named or (new.strip() and new in above) else _OTHER

    def _text(self, content: bytes) -> str:
        return content.decode(self._options.encoding or dialect.sniff_encoding(content), "replace")

    def _read(self, file: IO[bytes], line_break: bytes, quiet: bool) -> Cells | None:
        """The new whole lines, read behind the file's head so that they are understood alike."""
        place, head = self._place, self._head(line_break)
        chunk = bytes_at(file, place.offset, _CHUNK)
        (*lines, _), more = chunk.split(line_break), len(chunk) == _CHUNK
        if more and not lines:
            raise InputError(f"{self._path} has a line of over {LONGEST_LINE:,} bytes, the limit.")
        if self._labview is None and bytes_at(file, 0, len(MAGIC)) == MAGIC.encode():
            self._labview = self._labview_at(file)
        table = self._parsed(head, lines, line_break) if lines else None
        if table is None or table.lines is None:
            return None
        first_row = int(table.lines[0]) if len(table) else 0
        is_labview = self._labview is not None
        table, waiting = (table, 0) if is_labview else self._whole_times(table, quiet and not more)
        if not (head or len(table)):
            self._labview = None
            return None  # a title or a header may not be complete yet
        taken = lines[: waiting - place.lines - 1] if waiting else lines
        if not head:
            place.heading = line_break.join([*lines[: first_row - place.lines], b""]).decode(BYTES)
        length = sum(len(line) + len(line_break) for line in taken)
        place.advance(file, place.offset + length, len(taken))
        return table if len(table) else None

    def _labview_at(self, file: IO[bytes]) -> GrowingLabview:
        """A row's time and channels depend on all that is above it, so that is read once more."""
        reader, rest = LabviewReader(str(self._path), self._options), b""
        for start in range(0, self._place.offset, _CHUNK):
            block = rest + bytes_at(file, start, min(_CHUNK, self._place.offset - start))
            text, _, rest = block.rpartition(b"\n")
            reader.read(self._text(text).split("\n"), {})
        return GrowingLabview(reader, self._log_schema.columns)

    def _parsed(self, head: list[bytes], lines: list[bytes], line_break: bytes) -> Cells | None:
        """The rows of `lines`, with the numbers that they have in the file, or None so far.

        A line that fits no row is left out, as a logger that was cut off leaves such a one.
        """
        if self._labview is not None:
            return self._labview.rows(self._text(b"\n".join(lines)).split("\n"))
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
                parts = tidied(table.rows(slice(-_SAMPLE, None)), self._log_schema).conventions.time
                stamps = table.frame[[*parts]].to_numpy()
                count -= int(np.argmin(np.r_[(stamps == stamps[-1]).all(axis=1)[::-1], False]))
        return table.rows(slice(count)), int(table.lines[count]) if count < len(table) else 0
