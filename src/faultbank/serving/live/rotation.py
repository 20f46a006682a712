"""Keeping to a log's bytes while its file is renamed, emptied or replaced by a copy."""

import contextlib
import hashlib
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from faultbank.core.errors import warn

BYTES = "latin-1"  # holds any of them as text, for a state file
_MARK = 1024  # at its start, and before the place that was reached: they tell a file from any other
_MOST_SIBLINGS = 200
_MONTH = "(?:Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)"
_BLOCK = 1 << 22


@dataclass
class Place:
    offset: int = 0  # bytes that have been delivered
    lines: int = 0
    mark: str = ""  # a digest of the file's first bytes and of those before the offset
    # The bytes up to the end of the first row, which show how the rest is to be read.
    # A file that has no header keeps those of the one before.
    heading: str = ""
    head: int = 0  # their count, which is all that a state of format 1 holds of them
    start: str = ""  # the file's first bytes, to beyond its heading
    tail: str = ""  # the last that were delivered
    # From when a file ends until the next has shown how it begins:
    ended_at: int = 0
    unfinished: str = ""  # the old one's last line, which lacked its end

    def advance(self, file: IO[bytes], offset: int, lines: int) -> None:
        self.offset, self.lines, self.mark = offset, self.lines + lines, _mark(file, offset)
        self.start = bytes_at(file, 0, min(offset, len(self.heading) + _MARK)).decode(BYTES)
        self.tail = bytes_at(file, max(offset - _MARK, 0), min(offset, _MARK)).decode(BYTES)


class Rotation:
    """A file is known by its content, so it is found again under any name in its folder."""

    def __init__(self, path: Path, place: Place) -> None:
        self.place, self._path, self._file = place, path, path
        self._held: IO[bytes] | None = None

    @contextlib.contextmanager
    def found(self) -> Iterator[IO[bytes] | None]:
        """The file that is being read, wherever it is now."""
        if self._held is None or not self.place.offset or not self._is_it(self._held):
            self.close()
            self._held = self._searched()
        try:
            yield self._held
        finally:
            if os.name == "nt":  # there, a logger cannot rename a file that is open
                self.close()

    def close(self) -> None:
        if self._held is not None:
            self._held.close()
        self._held = None

    def turn_to(self, path: Path, unfinished: bytes = b"") -> None:
        place, self._file = self.place, path
        place.ended_at = place.offset or place.ended_at
        place.unfinished = unfinished.decode(BYTES) or place.unfinished
        place.offset = place.lines = place.head = 0
        self.close()

    def successor(self, status: os.stat_result) -> Path | None:
        """The next file, once the logger has turned to it. It may be rotated already too."""
        with contextlib.suppress(OSError):
            if os.path.samestat(self._path.stat(), status):
                return None
            siblings = self._siblings()
            own = [path for _, path in siblings if os.path.samestat(path.stat(), status)]
            for changed, path in siblings if own else ():
                if changed > status.st_mtime_ns and _rotated_alike(self._path, own[0], path):
                    return path
            # Until it has more than a header, the logger may yet write to the old one.
            header = self.place.heading.rstrip("\r\n\0").rpartition("\n")[0] + "\n\0"
            with self._path.open("rb") as file:
                is_bare = header.encode(BYTES).startswith(file.read(len(header) + 1))
            return None if is_bare else self._path
        return None

    def skip_copied(self, file: IO[bytes], line_break: bytes, has_time: bool) -> bool:
        """Go on behind the old file's last bytes, if the new one holds them too.

        Where rows have a time, the last line alone shows that.
        """
        place, tail = self.place, self.place.tail.encode(BYTES)
        if has_time and (at := tail.rstrip(b"\r\n\0").rfind(line_break)) >= 0:
            tail = (
                tail[at:] if re.match(rb"\n\0?[^\t]", tail[at:]) else tail
            )  # LabVIEW may leave it out
        starts = range(0, os.fstat(file.fileno()).st_size if tail else 0, _BLOCK)
        hits = ((k, bytes_at(file, k, _BLOCK + len(tail)).find(tail)) for k in starts)
        if not (end := next((k + at + len(tail) for k, at in hits if at >= 0), 0)):
            return False
        blocks = (bytes_at(file, k, min(_BLOCK, end - k)) for k in range(0, end, _BLOCK))
        place.advance(file, end, sum(block.count(line_break) for block in blocks))
        place.ended_at, place.unfinished = 0, ""
        return True

    def is_being_copied(self, file: IO[bytes]) -> bool:
        """Whether the new file is, so far, only a shorter copy of the old one."""
        return os.fstat(file.fileno()).st_size < self.place.ended_at and self.begins_alike(file)

    def begins_alike(self, file: IO[bytes]) -> bool:
        start = self.place.start.encode(BYTES)
        return start.startswith(bytes_at(file, 0, len(start) or 1))

    def _searched(self) -> IO[bytes] | None:
        for path in self._candidates():
            with contextlib.suppress(OSError), contextlib.ExitStack() as opened:
                if self._is_it(file := opened.enter_context(path.open("rb", buffering=0))):
                    opened.pop_all()
                    return file
        if self.place.offset:
            warn(f"{self._path} has been replaced, and any unread end of the old one is lost.")
        self.turn_to(self._path)
        return None

    def _candidates(self) -> Iterator[Path]:
        yield self._file
        if self.place.offset:
            recent = [path for _, path in self._siblings()[::-1][:_MOST_SIBLINGS]]
            yield from sorted(recent, key=_size, reverse=True)  # a backup may lack its end

    def _is_it(self, file: IO[bytes]) -> bool:
        return not self.place.offset or _mark(file, self.place.offset) == self.place.mark

    def _siblings(self) -> list[tuple[int, Path]]:
        """The files of the folder, oldest first."""
        found = []
        with contextlib.suppress(OSError):
            for path in self._path.absolute().parent.iterdir():
                with contextlib.suppress(OSError):
                    found += [(path.stat().st_mtime_ns, path)] * path.is_file()
        return sorted(found)


def bytes_at(file: IO[bytes], offset: int, count: int) -> bytes:
    file.seek(offset)
    return file.read(count)


def _size(path: Path) -> int:
    with contextlib.suppress(OSError):
        return path.stat().st_size
    return 0


def _rotated_alike(watched: Path, rotated: Path, other: Path) -> bool:
    """Whether two names differ only in what rotation has added, as a.csv.1 and .2."""
    shared = os.path.commonprefix([watched.name, rotated.name])  # noqa: RUF071
    added = re.sub(r"\d+", r"\\d+", re.escape(rotated.name[len(shared) :]))
    added = re.sub(_MONTH, _MONTH, added)
    return re.fullmatch(re.escape(shared) + added, other.name) is not None


def _mark(file: IO[bytes], offset: int) -> str:
    count = min(offset, _MARK)
    ends = bytes_at(file, 0, count) + bytes_at(file, offset - count, count)
    return hashlib.sha256(ends).hexdigest()[:32]
