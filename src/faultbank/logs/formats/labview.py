"""LabVIEW's measurement files: segments of rows, each under a header of keys and values."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from faultbank.core.errors import InputError
from faultbank.logs.cells import Cells
from faultbank.logs.formats.dialect import trimmed
from faultbank.logs.numbers import looks_numeric
from faultbank.logs.options import ReadOptions

MAGIC = "LabVIEW Measurement"
_X, _COMMENT = "X_Value", "Comment"


def read_labview(
    lines: Iterable[str], source: str, options: ReadOptions, notes: dict[str, str]
) -> Cells:
    """Time is X. Where the rows leave it out, it is X0 and then steps of Delta_X."""
    keys: dict[str, list[str]] = {}
    rows: list[list[str]] = []
    numbers, times, count, separator = [], [], 0, ""
    for number, line in enumerate(lines, 1):
        separator = separator or ("," if line.startswith(f"{MAGIC},") else "\t")
        cells = list(trimmed([cell.strip() for cell in line.split(separator)]))
        if cells and cells[0] and not looks_numeric(cells[0]):
            keys[cells[0]], count = cells[1:], 0 if cells[0] == "X0" else count
        elif cells:
            if keys.get("X_Columns") == ["No"]:
                times.append(_times(keys, count, f"{source}, line {number}"))
            rows.append(cells)
            numbers.append(number)
            count += 1
    width = max(map(len, rows), default=1)
    names = [_X, *keys.get(_X, [str(index) for index in range(1, width)])]
    if width > len(names):
        line_number = numbers[[len(row) for row in rows].index(width)]
        raise InputError(f"{source}, line {line_number}: it has more fields than there are names.")
    names = [
        "time" if name == _X else name
        for name in names[: max(width, len(names) - (names[-1] == _COMMENT))]
    ]
    cells_by_row = [row + [""] * (len(names) - len(row)) for row in rows]
    frame = pd.DataFrame(cells_by_row, columns=pd.Index(names), dtype="string[pyarrow]")
    decimal = "," if keys.get("Decimal_Separator") == [","] else "."
    if "Decimal_Separator" not in keys and any("," in cell for row in rows[:100] for cell in row):
        decimal = ","
    options = replace(options, decimal=options.decimal or decimal, time_format="number")  # type: ignore[arg-type]
    units = {n: u for n, u in zip(names[1:], keys.get("Y_Unit_Label", ()), strict=False) if u}
    frame = _with_times(frame, np.array(times)) if times else frame
    return Cells(frame, source, np.array(numbers), options, notes | {"format": "LabVIEW"}, units)


def _times(keys: dict[str, list[str]], count: int, place: str) -> list[float]:
    try:
        first, step = ([float(x.replace(",", ".")) for x in keys[k]] for k in ("X0", "Delta_X"))
        return [round(x + count * delta, 12) for x, delta in zip(first, step, strict=True)]
    except (KeyError, ValueError) as error:
        raise InputError(f"{place}: it has no time, and no X0 and Delta_X give one.") from error


def _with_times(frame: pd.DataFrame, times: np.ndarray) -> pd.DataFrame:
    """Channels that differ in rate each get a time column."""
    signals = [frame.iloc[:, [at]] for at in range(1, frame.shape[1])]
    clocks = [pd.DataFrame({"time": own}) for own in times.T]
    if (times == times[:, :1]).all():
        return pd.concat([clocks[0], *signals], axis=1)
    return pd.concat([part for pair in zip(clocks, signals, strict=False) for part in pair], axis=1)
