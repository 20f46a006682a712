"""Working out from its first lines how a text file is written."""

import codecs
import csv
import re
from collections.abc import Sequence

from faultbank.core.errors import InputError
from faultbank.logs.numbers import MARKERS, looks_numeric
from faultbank.logs.stamps import fields_of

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
    """The delimiter that cuts the last lines into the most numbers, of an even count."""
    if given is not None:
        delimiter = _NAMED_DELIMITERS.get(given, given)
        if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n\0':
            raise InputError(f"--delimiter takes one character, tab or space, not '{given}'.")
        return delimiter
    sample = [line for line in lines if line.strip()][-30:]

    def merit(delimiter: str) -> float:
        rows = [split_line(line, delimiter) for line in sample]
        cells = [cell for row in rows if any(map(is_data, row)) for cell in trimmed(row)[:200]]
        if sum(len(row) > 1 for row in rows) * 2 < len(rows) or not cells:
            return 0.0
        # A wrong delimiter leaves the right one inside its cells.
        others = [other for other in "\t;|" if other != delimiter]
        torn = sum(any(other in cell.strip() for other in others) for cell in cells)
        return (sum(map(is_data, cells)) > 0) * (2 - 2 * torn / len(cells) - (torn > 0) / 2) + (
            delimiter != WHITESPACE
        ) / 4

    best = max(_DELIMITERS, key=merit)
    if merit(best) > 0:
        return best
    return next((d for d in _DELIMITERS[:-1] if sample and d in sample[0]), ",")


def is_data(cell: str) -> bool:
    return looks_numeric(cell) or is_stamp(cell)


def is_stamp(cell: str) -> bool:
    if looks_numeric(cell) and cell.count(".") != 2:
        return False
    return _STAMP.fullmatch(cell.strip()) is not None or (
        ":" in cell and fields_of(cell) is not None
    )


def is_marker(cell: str) -> bool:
    return cell.strip().lower() in MARKERS


def trimmed(row: Sequence[str]) -> Sequence[str]:
    end = len(row)
    while end and not row[end - 1].strip():
        end -= 1
    return row[:end]
