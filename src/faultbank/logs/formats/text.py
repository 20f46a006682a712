"""Delimited text, read a block of lines at a time so that memory stays flat."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from faultbank.core.errors import InputError, warn
from faultbank.core.numerics import Array
from faultbank.logs.cells import Cells
from faultbank.logs.formats import dialect, labview
from faultbank.logs.formats.body import Body, Line
from faultbank.logs.formats.head import Head, find_head
from faultbank.logs.numbers import decimal_mark
from faultbank.logs.options import LONGEST_LINE, ReadOptions

SNIFFED_LINES = 200


def read_text(pieces: Iterator[bytes], source: str, options: ReadOptions) -> Iterator[Cells]:
    """A table for each piece of the file, as soon as the first lines have shown the layout."""
    notes = {"format": "text"}
    blocks = _whole_lines(_decoded(pieces, source, options.encoding, notes), source)
    text = ""
    for block in blocks:
        text += block
        if re.search(r"\n.*\d.*\n", text) and _shows_data(text, options, source):
            break
    if not text.strip():
        raise InputError(f"{source} is empty. Give a log with a row for each sample.")
    if text.startswith(labview.MAGIC):
        lines = (line for block in (text, *blocks) for line in block.split("\n")[:-1])
        yield labview.LabviewReader(source, options).read(lines, notes)
        return
    delimiter, rows, starts = _first_rows(text, options)
    if options.transposed:
        signals, _ = dialect.records(text + "".join(blocks))
        cells = [dialect.split_line(line, delimiter) for line in signals if line.strip()]
        yield table_of_cells(cells, source, options, notes, delimiter)
        return
    head = find_head(rows, options, source)
    notes |= {"delimiter": "spaces" if delimiter == " " else repr(delimiter)} | head.notes
    skipped = starts[head.first_data]
    data = itertools.chain(text.split("\n", skipped)[skipped:], blocks)
    for frame, numbers in _frames(data, skipped + 1, delimiter, head, source):
        options = _with_decimal(options, frame, delimiter, source)
        notes = notes | {"decimal": options.decimal or "."}
        yield Cells(frame, source, numbers, options, notes, head.units)


def table_of_cells(
    cells: list[list[str]], source: str, options: ReadOptions, notes: dict[str, str], delimiter: str
) -> Cells:
    """A table from rows of text that are already in memory: a sheet, or a transposed file."""
    if options.transposed:
        if len({len(row) for row in cells}) > 1:
            raise InputError(f"{source}: its lines differ in length, so it cannot be transposed.")
        cells = [list(row) for row in zip(*cells, strict=True)]
    head = find_head(cells[:SNIFFED_LINES], options, source)
    numbered = list(enumerate(cells, start=1))[head.first_data :]
    body = Body(head, source)
    frames, numbers = zip(body.frame(numbered), body.end(), strict=True)
    frame, lines = pd.concat(frames, ignore_index=True), np.concatenate(numbers)
    options = _with_decimal(options, frame, delimiter, source)
    known = None if options.transposed else lines
    return Cells(frame, source, known, options, notes | head.notes, head.units)


def _decoded(
    pieces: Iterator[bytes], source: str, given: str | None, notes: dict[str, str]
) -> Iterator[str]:
    start = next(pieces, b"")
    notes["encoding"] = encoding = given or dialect.sniff_encoding(start)
    try:
        b"a".decode(encoding, "ignore")  # also refuses codecs that are not text encodings
    except (LookupError, ValueError) as error:
        raise InputError(f"--encoding '{encoding}' is not known. Try utf-8 or cp1252.") from error
    if encoding == "cp1252" and not given:
        warn(f"{source} is read as Windows-1252, not UTF-8. If names look odd, pass --encoding.")
    # A byte that does not decode becomes U+FFFD, which no number column accepts.
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)("replace"), True)
    first = decoder.decode(start).lstrip("\ufeff")
    if "\0" in first[:10_000].rstrip("\0"):
        raise InputError(
            f"{source} is not a text, Parquet, Excel or MATLAB file. Export it as CSV."
        )
    yield first
    for piece in pieces:
        yield decoder.decode(piece)
    yield decoder.decode(b"", final=True)


def _whole_lines(pieces: Iterator[str], source: str) -> Iterator[str]:
    rest = ""
    for piece in pieces:
        text = rest + piece
        end = text.rfind("\n") + 1
        if len(text) - end > LONGEST_LINE or text.find("\n") > LONGEST_LINE:
            raise InputError(f"{source} has a line of over {LONGEST_LINE:,} characters, the limit.")
        if '"' in text and text.count('"', 0, end) % 2 and len(text) < LONGEST_LINE:
            end = 0  # the line break is inside quotes
        rest = text[end:]
        if end:
            yield text[:end]
    if rest := rest.rstrip("\x1a\0"):
        yield rest if rest.endswith("\n") else rest + "\n"


def _first_rows(text: str, options: ReadOptions) -> tuple[str, list[list[str]], list[int]]:
    """The delimiter, the rows, and the number of lines before each and after the last."""
    lines, starts = dialect.records("\n".join(text.split("\n", SNIFFED_LINES)[:-1]))
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0]):
        options, lines[0] = replace(options, delimiter=options.delimiter or declared[1]), ""
    delimiter = dialect.sniff_delimiter(lines, options.delimiter)
    return delimiter, [dialect.split_line(line, delimiter) for line in lines], starts


def _shows_data(text: str, options: ReadOptions, source: str) -> bool:
    """On a pipe, the first lines may be no more than a title."""
    if text.count("\n") >= SNIFFED_LINES or options.transposed or text.startswith(labview.MAGIC):
        return True
    _, rows, _ = _first_rows(text, options)
    if (options.header or 0) >= len(rows):
        return False
    head = find_head(rows, replace(options, names=()), source)
    data = rows[head.first_data :]
    # A title may hold a number, but has more words than numbers and no rows like it below.
    alike = len(data) > 2 and len({len(row) for row in data[-3:]}) == 1
    numeric = bool(data) and all(
        2 * sum(map(dialect.is_data, row)) >= len(row) for row in data[:1] + data[-1:]
    )
    return (alike or numeric) and (head.header is not None or len(head.names) > 1)


def _with_decimal(
    options: ReadOptions, frame: pd.DataFrame, delimiter: str, source: str
) -> ReadOptions:
    if options.decimal is not None:
        return options
    spread = frame.iloc[:: max(1, len(frame) // 100), :200].to_numpy().tolist()
    cells = (cell for row in spread for cell in row)
    return replace(options, decimal=decimal_mark(cells, source, "," if delimiter == ";" else None))


def _frames(
    blocks: Iterator[str], line: int, given: str, head: Head, source: str
) -> Iterator[tuple[pd.DataFrame, Array]]:
    """Every cell as text. pyarrow takes a regular block, and the csv module an irregular one."""
    body = Body(head, source)
    for written in blocks:
        block, delimiter = written, given
        if delimiter == dialect.WHITESPACE and '"' not in block:
            block = "".join("\t".join(row.split()) + "\n" for row in block.split("\n")[:-1])
            delimiter = "\t"
        lines = np.arange(block.count("\n")) + line
        line += len(lines)
        table = _parse_regular(block, delimiter, len(head.names))
        if table is not None and len(table) == len(lines) and body.is_plain(table):
            yield table.to_pandas().set_axis(head.names, axis=1), lines
        else:
            yield body.frame(_split(block, delimiter, lines, source))
    frame, lines = body.end()
    if len(frame):
        yield frame, lines


def _split(block: str, delimiter: str, lines: Array, source: str) -> list[Line]:
    reader = csv.reader(io.StringIO(block), delimiter=delimiter, skipinitialspace=True)
    try:
        return [(lines[reader.line_num - 1], row) for row in reader]
    except csv.Error as error:
        line = lines[reader.line_num - 1]
        raise InputError(f"{source}, line {line}: {error}. Is a quote left open?") from error


def _parse_regular(block: str, delimiter: str, width: int) -> pa.Table | None:
    """None unless every line has the same fields, none is blank and any extra ones are empty."""
    fields = len(dialect.split_line(block[: block.find("\n")], delimiter))
    keys = [str(index) for index in range(max(fields, width))]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(block.encode()),
            pyarrow.csv.ReadOptions(column_names=keys, block_size=2 * LONGEST_LINE),
            pyarrow.csv.ParseOptions(delimiter=delimiter),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(keys, pa.large_string())),
        )
    except pa.ArrowInvalid:
        return None

    def blank(index: int) -> pa.Array:
        return pc.equal(pc.utf8_trim_whitespace(table.column(index)), "")

    if width == 0 or any(not pc.all(blank(extra)).as_py() for extra in range(width, len(keys))):
        return None
    empty = blank(0)
    for index in range(1, width):
        if not pc.any(empty).as_py():
            break
        empty = pc.and_(empty, blank(index))
    return None if pc.any(empty).as_py() else table.select(range(width))
