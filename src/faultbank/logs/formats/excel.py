"""Workbooks: .xlsx, .xls, .xlsb and .ods."""

import datetime
from collections.abc import Iterator
from dataclasses import replace
from typing import IO

from faultbank.logs.cells import Cells
from faultbank.logs.formats import parsers
from faultbank.logs.formats.apart import Allowance, apart
from faultbank.logs.formats.arrays import choose
from faultbank.logs.formats.head import find_head
from faultbank.logs.formats.text import SNIFFED_LINES, table_of_cells
from faultbank.logs.numbers import decimal_mark
from faultbank.logs.options import ReadOptions
from faultbank.logs.stamps import elapsed_text

_DAY_0 = datetime.datetime(1899, 12, 31)


def read_excel(
    file: IO[bytes], source: str, options: ReadOptions, allowance: Allowance | None
) -> Iterator[Cells]:
    sheets = apart(parsers.sheets, source, allowance, file.read(), options.sheet)
    filled = {name: rows for name, rows in sheets.items() if any(c != "" for r in rows for c in r)}
    name = choose(filled, list(sheets), "sheet", source, options)
    # Numbers have no decimal mark in a workbook, so only its text can show one.
    decimal = options.decimal or decimal_mark(_texts(filled[name], source, options), source) or "."
    rows = [[_cell_text(cell, decimal) for cell in row] for row in filled[name]]
    notes = {"format": "Excel", "sheet": name}
    yield table_of_cells(rows, source, replace(options, decimal=decimal), notes, "\t")


def _texts(rows: list[list[object]], source: str, options: ReadOptions) -> Iterator[str]:
    top = [[_cell_text(cell, ".") for cell in row] for row in rows[:SNIFFED_LINES]]
    first = 0 if options.transposed else find_head(top, options, source).first_data
    return (cell for row in rows[first:] for cell in row if isinstance(cell, str))


def _cell_text(cell: object, decimal: str) -> str:
    if isinstance(cell, datetime.date) and not isinstance(cell, datetime.datetime):
        cell = datetime.datetime.combine(cell, datetime.time())
    if isinstance(cell, datetime.datetime) and cell.year <= 1900:  # a time that has passed 24:00
        cell = cell - _DAY_0
    if isinstance(cell, datetime.timedelta):
        return elapsed_text(cell.total_seconds())
    if isinstance(cell, datetime.datetime | datetime.time):
        return cell.isoformat()
    if isinstance(cell, int | float):
        return repr(cell + 0).removesuffix(".0").replace(".", decimal)
    return str(cell)
