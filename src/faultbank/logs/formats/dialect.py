"""Working out from its first lines how a text file is written."""

import codecs
import csv
import itertools
import re
import statistics
from collections.abc import Sequence

from faultbank.core.errors import InputError
from faultbank.logs.numbers import MARKERS, looks_numeric
from faultbank.logs.stamps import fields_of, is_time_of_day

WHITESPACE = " "
_DELIMITERS = ("\t", ";", "|", ",", WHITESPACE)
_NAMED_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": WHITESPACE}
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STAMP = re.compile(r"\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4}([ T].*)?|\d+:\d\d.*")
_QUOTED_CELL = re.compile(r'(?<![^,;\t|\n]) *"(?:[^"]|""){0,1000}"(?![^,;\t|\n])')


def sniff_encoding(start: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[0:400:2].count(0), start[1:400:2].count(0)
    if max(even, odd) > len(start[:400]) / 3:
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def records(text: str) -> tuple[list[str], list[int]]:
    """Its lines, of which a quoted cell may join several; and how many come before each."""
    found = _QUOTED_CELL.sub(lambda cell: cell[0].replace("\n", "\r"), text).split("\n")
    return found, [0, *itertools.accumulate(record.count("\r") + 1 for record in found)]


def split_line(line: str, delimiter: str) -> list[str]:
    if delimiter == WHITESPACE:
        line = line.replace("\t", " ").strip()
    if '"' not in line:
        return line.split() if delimiter == WHITESPACE else line.split(delimiter)
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]


def sniff_delimiter(lines: Sequence[str], given: str | None) -> str:
    """The delimiter that sets most digits free as numbers and times, under as many names."""
    if given is not None:
        delimiter = _NAMED_DELIMITERS.get(given, given)
        if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n\0':
            raise InputError(f"--delimiter takes one character, tab or space, not '{given}'.")
        return delimiter
    filled = [line for line in lines if line.strip()]

    def merit(delimiter: str) -> tuple[bool, bool, int]:
        rows = [split_line(line, delimiter) for line in filled[-30:]]
        cells = [cell for row in rows for cell in row[:200] if is_value(cell)]
        if sum(len(row) > 1 for row in rows) * 2 < len(rows) or not cells:
            return False, False, 0
        width = statistics.mode(map(len, reversed(rows)))
        tops = [split_line(line, delimiter) for line in lines[:30]]
        named = any(
            len(row) == len(below) == width and not any(map(is_data, row[:200]))
            for row, below in itertools.pairwise(tops)
        )
        # Spaces cut finer than any other, so they are the last resort.
        return delimiter != WHITESPACE, named, sum(map(str.isdigit, "".join(cells)))

    best = max(_DELIMITERS, key=merit)
    if any(merit(best)):
        return best
    return next((d for d in _DELIMITERS[:-1] if filled and d in filled[0]), ",")


def is_value(cell: str) -> bool:
    """Unlike `is_data`, it must be nothing else."""
    return looks_numeric(cell) or is_time_of_day(cell) or fields_of(cell) is not None


def is_data(cell: str) -> bool:
    return looks_numeric(cell) or is_stamp(cell)


def is_stamp(cell: str) -> bool:
    if looks_numeric(cell) and cell.count(".") != 2:
        return False
    worded = re.search(r":|[^\W\d]{3}.*\d\d", cell) is not None  # such as 7 Jan 2025
    return _STAMP.fullmatch(cell.strip()) is not None or (worded and fields_of(cell) is not None)


def is_marker(cell: str) -> bool:
    return cell.strip().lower() in MARKERS


def stripped(row: Sequence[str]) -> Sequence[str]:
    """Without spaces round its cells, line breaks within them, or empty ones at its end."""
    cells = (" ".join(cell.split()) if "\n" in cell or "\r" in cell else cell for cell in row)
    return trimmed([cell.strip() for cell in cells])


def trimmed(row: Sequence[str]) -> Sequence[str]:
    end = len(row)
    while end and not row[end - 1].strip():
        end -= 1
    return row[:end]
