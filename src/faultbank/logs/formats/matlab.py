"""MATLAB files, from -v4 to -v7.3."""

import struct
from collections.abc import Iterator
from dataclasses import replace
from typing import IO, Any

import numpy as np
import pandas as pd

from faultbank.core.errors import InputError, listing, warn
from faultbank.core.numerics import Array
from faultbank.logs.cells import Cells
from faultbank.logs.formats import parsers
from faultbank.logs.formats.apart import Allowance, apart
from faultbank.logs.formats.arrays import check_width, choose, named
from faultbank.logs.options import ReadOptions

_LONGEST_NAME = 64


def is_version_4(start: bytes) -> bool:
    """It has no signature. It begins with a type, a shape, a flag and the length of a name."""
    for order, types in (("<", range(53)), (">", range(1000, 1053))):
        kind, _, _, imaginary, length = struct.unpack(f"{order}5I", start[:20].ljust(20, b"\xff"))
        if kind in types and imaginary < 2 and 1 < length <= _LONGEST_NAME:
            return start[19 + length : 20 + length] == b"\0"
    return False


def read_matlab(
    file: IO[bytes], source: str, options: ReadOptions, allowance: Allowance | None
) -> Iterator[Cells]:
    """A matrix gives columns 1, 2, …; several variables of one length give columns by name."""
    variables = apart(parsers.matlab_variables, source, allowance, file.read())
    chosen = {name: value for name, value in variables.items() if options.sheet in (None, name)}
    if len(chosen) == 1 and isinstance(fields := next(iter(chosen.values())), dict):
        chosen = chosen if "signals" in fields else fields
    arrays = {
        name: value.T if options.transposed else value
        for name, value in chosen.items()
        if isinstance(value, np.ndarray) and value.ndim in (1, 2)
    }
    scopes = {n: own for n, own in chosen.items() if isinstance(own, dict) and "signals" in own}
    for name, scope in scopes.items():
        _add_scope(arrays, name, scope, source)
        if isinstance(scope.get("time"), list | parsers.Opaque):
            chosen = {"time": scope["time"]} | chosen
    if len({len(array) for array in arrays.values()}) != 1:
        objects = {n: own for n, own in chosen.items() if isinstance(own, parsers.Opaque)}
        _warn_of_unread(objects, source)
        choose(arrays, list(variables), "variable", source, options)
    rows, used = len(next(iter(arrays.values()))), {*arrays, *scopes}
    texts = {
        name: _column_of(cells)
        for name, cells in chosen.items()
        if isinstance(cells, list) and len(cells) == rows and all(map(_is_cell, cells))
    }
    _warn_of_unread({n: own for n, own in chosen.items() if n not in {*used, *texts}}, source)
    columns = {}
    for name, array in arrays.items():
        if array.ndim == 1:
            columns[name] = array
        else:
            check_width(array.shape[1], source)
            prefix = name if len(arrays) > 1 else ""
            columns |= {f"{prefix}{index + 1}": column for index, column in enumerate(array.T)}
    native = {name: own.astype(own.dtype.newbyteorder("=")) for name, own in columns.items()}
    if len(options.names) == len(native):  # they name the numbers alone
        native = dict(zip(options.names, native.values(), strict=True))
        options = replace(options, names=())
    notes = {"format": "MATLAB", "variables": listing([*arrays, *texts])}
    yield named(Cells(pd.DataFrame(texts | native), source, None, options, notes))


def _is_cell(value: Any) -> bool:
    return isinstance(value, str | int | float | None) or getattr(value, "size", 2) <= 1


def _column_of(cells: list[Any]) -> Any:
    """A cell array, or a matrix of characters, as text."""
    plain = (next(own.flat, None) if isinstance(own, np.ndarray) else own for own in cells)
    return pd.array(["" if own is None else str(own).strip() for own in plain], "string[pyarrow]")


def _warn_of_unread(left: dict[str, Any], source: str) -> None:
    """Single numbers and texts are settings, and no signals."""
    for name, value in left.items():
        if isinstance(value, parsers.Opaque):
            cure = (
                f"posixtime({name}) or cellstr({name})" if value.kind == "datetime" else "numbers"
            )
            warn(
                f"{source}: '{name}' is a {value.kind}, which only MATLAB reads, and is left out. "
                f"Save it as {cure}."
            )
        elif not _is_cell(value):
            warn(f"{source}: '{name}' has no value for each row, and is left out. See --sheet.")


def _add_scope(arrays: dict[str, Array], name: str, scope: dict[str, Any], source: str) -> None:
    """Simulink's "structure with time". A signal without a label is called after the structure."""
    time, signals = scope.get("time"), scope["signals"]
    if isinstance(time, np.ndarray) and time.size:
        if not np.array_equal(arrays.setdefault("time", time), time):
            raise InputError(f"{source}: '{name}' has a time of its own. Choose one with --sheet.")
        if np.array_equal(arrays.get("tout", ()), time):  # Simulink's other copy of it
            del arrays["tout"]
    signals = signals if isinstance(signals, list) else [signals]
    for number, signal in enumerate(signals, 1):
        values = signal.get("values") if isinstance(signal, dict) else None
        if not isinstance(values, np.ndarray) or values.ndim not in (1, 2):
            raise InputError(f"{source}: signal {number} of '{name}' is no vector over time.")
        # Simulink puts time last in a signal that is a matrix, also of one row.
        last = values.ndim == 2 and "time" in arrays and len(values) != len(arrays["time"])
        label = str(signal.get("label") or "").strip()
        if not label or label in arrays:
            label = f"{label or name}_{number}" if len(signals) > 1 else f"{name} {label}".strip()
        arrays[label] = values.T if last else values
