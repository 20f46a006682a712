"""Working out from its first lines how a text file is laid out."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from faultbank.errors import InputError
from faultbank.logs.numbers import MARKERS, decimal_votes, looks_numeric
from faultbank.logs.options import MOST_COLUMNS, ReadOptions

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


@dataclass(frozen=True)
class Head:
    """Where the names and the data begin, as indices into the first rows."""

    names: list[str]
    header: int | None
    first_data: int

    @property
    def notes(self) -> dict[str, str]:
        notes = {"header": "none" if self.header is None else f"line {self.header + 1}"}
        return notes | {"data from": f"line {self.first_data + 1}"}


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
        rows = [_trimmed(split_line(line, delimiter)) for line in sample]
        cells = [cell for row in rows if any(map(is_data, row)) for cell in row[:200]]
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


def find_head(rows: Sequence[Sequence[str]], options: ReadOptions, source: str) -> Head:
    """Skip title lines, take the names, and skip a row of units below them."""
    trimmed = [_trimmed(row) for row in rows]
    widths = Counter(len(row) for row in trimmed if any(map(is_data, row)))
    width = max(widths, key=lambda size: (widths[size] * size, size), default=0)
    if width > MOST_COLUMNS and not options.transposed:
        raise InputError(
            f"{source} has {width:,} columns, and the limit is {MOST_COLUMNS:,}. "
            "If each line holds one signal, pass --transposed."
        )
    if options.header is None:
        header, first_data = _guess_header(trimmed, width)
    elif not 0 <= options.header <= len(rows):
        raise InputError(f"{source} has no line {options.header} near its start. Correct --header.")
    else:
        header = options.header - 1 if options.header else None
        first_data = _next_data(trimmed, options.header)
    names = [] if header is None else [cell.strip() for cell in trimmed[header]]
    if names[:1] == ["#"] and len(names) == width + 1:
        names = names[1:]
    elif names:
        names[0] = names[0].removeprefix("# ")
    width = len(names) or max((len(row) for row in trimmed[first_data:]), default=0)
    if options.names and len(options.names) != width:
        raise InputError(
            f"{source} has {width} columns, and --names gives {len(options.names)}. "
            "Give one name for each."
        )
    names = list(options.names) or names or [""] * width
    return Head([name or str(index + 1) for index, name in enumerate(names)], header, first_data)


def sniff_decimal(rows: Sequence[Sequence[str]], delimiter: str, source: str) -> str | None:
    """The decimal mark, or None while no cell has shown one."""
    votes, doubtful = decimal_votes(cell for row in rows for cell in row[:200])
    if any(votes.values()):
        return max(votes, key=lambda mark: votes[mark])
    if doubtful is None or "," not in doubtful:
        return None if doubtful is None else "."
    if delimiter == ";":
        return ","
    raise InputError(
        f"{source}: the comma in '{doubtful}' may be a decimal mark or may group thousands. "
        "Pass --decimal , or --decimal . to say which mark is the decimal one."
    )


def _guess_header(rows: Sequence[Sequence[str]], width: int) -> tuple[int | None, int]:
    # A title may hold a number or a date, but is narrower than the data.
    full = [index for index, row in enumerate(rows) if len(row) >= max(width, 1)]
    first_data = next((index for index in full if _is_data_row(rows, index, full)), len(rows))
    above = [index for index in full if index < first_data]
    if not above:
        texts = [i for i in range(first_data) if rows[i] and not any(map(is_data, rows[i]))]
        # Names that are fewer than the values must not pass for a title.
        above = [index for index in texts[-1:] if len(rows[index]) > max(1, width / 2)]
    if not above:
        return None, _next_data(rows, 0) if len(rows[0]) > 1 else first_data
    widest = max(len(rows[index]) for index in above)
    named = [i for i in above if len(rows[i]) == widest and all(map(str.strip, rows[i][1:]))]
    block = named or above
    header = block[-1]
    while header - 1 in block:  # the rows that follow the names are units or descriptions
        header -= 1
    return header, _next_data(rows, header + 1)


def _is_data_row(rows: Sequence[Sequence[str]], index: int, full: list[int]) -> bool:
    """Whether a row has values wherever the last full row has them."""
    row, typical = rows[index], rows[full[-1]]
    pairs = [(cell, is_data(other)) for cell, other in zip(row, typical, strict=False)]
    words = sum(numeric and not is_data(cell) and not _is_marker(cell) for cell, numeric in pairs)
    values = sum(is_data(cell) for cell, _ in pairs)
    # A wide file may name its columns by position, after a first column such as "time".
    names_first = index == full[0] and words and not is_data(row[0]) and len(full) > 1
    return values > words and not names_first


def _next_data(rows: Sequence[Sequence[str]], start: int) -> int:
    """The first row from `start` with a value in it, or with nothing but missing-value markers."""
    for index in range(start, len(rows)):
        filled = [cell for cell in rows[index] if cell.strip() not in ("", "-", "1")]
        if any(map(is_data, filled)) or (
            any(cell.strip() not in ("", "-") for cell in rows[index])
            and all(map(_is_marker, filled))
        ):
            return index
    return len(rows)


def is_data(cell: str) -> bool:
    return looks_numeric(cell) or _STAMP.fullmatch(cell.strip()) is not None


def _is_marker(cell: str) -> bool:
    return cell.strip().lower() in MARKERS


def _trimmed(row: Sequence[str]) -> Sequence[str]:
    end = len(row)
    while end and not row[end - 1].strip():
        end -= 1
    return row[:end]
