"""Parquet, Excel and MATLAB files."""

import datetime
import io
from collections.abc import Iterator
from dataclasses import replace
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow.parquet

from faultbank.errors import InputError, listing
from faultbank.logs.options import MOST_COLUMNS, ReadOptions
from faultbank.logs.table import Table
from faultbank.logs.text import table_of_cells

_BATCH_ROWS = 50_000


def read_parquet(file: IO[bytes], source: str, options: ReadOptions) -> Iterator[Table]:
    parquet = pyarrow.parquet.ParquetFile(file)
    _check_width(len(parquet.schema_arrow), source)
    batches = parquet.iter_batches(_BATCH_ROWS) if parquet.metadata.num_rows else [parquet.read()]
    for batch in batches:
        table = Table.of(batch.to_pandas(), source)
        yield _named(replace(table, options=options, notes={"format": "Parquet"}))


def read_excel(file: IO[bytes], source: str, options: ReadOptions) -> Iterator[Table]:
    import openpyxl

    book = openpyxl.load_workbook(file, read_only=True, data_only=True)
    sheets = {
        sheet.title: [[_cell_text(cell, options) for cell in row] for row in sheet.values]
        for sheet in book.worksheets
        if options.sheet in (None, sheet.title)
    }
    filled = {name: rows for name, rows in sheets.items() if any(map(any, rows))}
    name = _choose(filled, book.sheetnames, "sheet", source, options)
    width = max(map(len, filled[name]))
    rows = [row + [""] * (width - len(row)) for row in filled[name]]
    options = replace(options, decimal=options.decimal or ".")
    yield table_of_cells(rows, source, options, {"format": "Excel", "sheet": name}, "\t")


def read_matlab(file: IO[bytes], source: str, options: ReadOptions) -> Iterator[Table]:
    """A matrix gives columns 1, 2, …; several variables of one length give columns by name."""
    import scipy.io

    try:
        stored = scipy.io.loadmat(io.BytesIO(file.read()), simplify_cells=True)
    except NotImplementedError as error:
        raise InputError(
            f"{source} is a MATLAB 7.3 file. Save it with save(..., '-v7')."
        ) from error
    variables = {name: value for name, value in stored.items() if not name.startswith("__")}
    chosen = {name: value for name, value in variables.items() if options.sheet in (None, name)}
    if len(chosen) == 1 and isinstance(fields := next(iter(chosen.values())), dict):
        chosen = fields
    arrays = {
        name: value.T if options.transposed else value
        for name, value in chosen.items()
        if isinstance(value, np.ndarray) and value.dtype.kind in "fiub" and value.ndim in (1, 2)
    }
    if len({len(array) for array in arrays.values()}) != 1:
        _choose(arrays, list(variables), "variable", source, options)
    columns = {}
    for name, array in arrays.items():
        if array.ndim == 1:
            columns[name] = array
        else:
            _check_width(array.shape[1], source)
            prefix = name if len(arrays) > 1 else ""
            columns |= {f"{prefix}{index + 1}": column for index, column in enumerate(array.T)}
    notes = {"format": "MATLAB", "variables": listing(arrays)}
    yield _named(Table(pd.DataFrame(columns), source, None, options, notes))


def _choose(
    found: dict[str, Any], known: list[str], kind: str, source: str, options: ReadOptions
) -> str:
    if len(found) == 1:
        return next(iter(found))
    problem = f"has several {kind}s" if found else f"has no {kind} with data"
    if options.sheet is not None:
        problem = f"has no {kind} '{options.sheet}' with data"
    raise InputError(f"{source} {problem}. Choose one with --sheet: {listing(known)}.")


def _cell_text(cell: object, options: ReadOptions) -> str:
    if isinstance(cell, datetime.date | datetime.time):
        return cell.isoformat()
    if isinstance(cell, int | float):
        return repr(cell + 0).replace(".", options.decimal or ".")
    return "" if cell is None else str(cell)


def _named(table: Table) -> Table:
    names = table.options.names
    if names and len(names) != len(table.names):
        raise InputError(
            f"{table.source} has {len(table.names)} columns, and --names gives {len(names)}."
        )
    return replace(table, frame=table.frame.set_axis(list(names), axis=1)) if names else table


def _check_width(columns: int, source: str) -> None:
    if columns > MOST_COLUMNS:
        raise InputError(
            f"{source} has {columns:,} columns, and the limit is {MOST_COLUMNS:,}. "
            "If each row holds one signal, pass --transposed."
        )
