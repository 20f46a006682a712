"""Tables as CSV that a spreadsheet opens safely."""

import io
import re

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from faultbank.logs.names import FORMULA

_FORMULA = f"^({FORMULA})"
_NEEDS_QUOTES = r'[",\r\n]'


def csv_text(frame: pd.DataFrame) -> str:
    return csv_bytes(frame).decode()


def csv_bytes(frame: pd.DataFrame, header: bool = True) -> bytes:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    columns = [_cells(column) for _, column in frame.items()]
    texts = [column for column in columns if pa.types.is_large_string(column.type)]
    quoted = any(
        pc.any(pc.match_substring_regex(text.unique(), _NEEDS_QUOTES)).as_py() for text in texts
    )
    file = io.BytesIO()
    if header:
        file.write((",".join(_heading(str(name)) for name in frame.columns) + "\n").encode())
    options = pyarrow.csv.WriteOptions(
        include_header=False, quoting_style="needed" if quoted else "none"
    )
    pyarrow.csv.write_csv(pa.table(columns, [str(n) for n in range(len(columns))]), file, options)
    return file.getvalue()


def _cells(column: pd.Series) -> pa.Array:
    if column.dtype.kind in "fiub":
        return pa.array(column, from_pandas=True)
    text = pa.array(column.astype("string[pyarrow]")).cast(pa.large_string())
    if pc.any(pc.match_substring_regex(text.unique(), _FORMULA)).as_py():
        return pc.replace_substring_regex(text, _FORMULA, r"'\1")
    return text


def _heading(name: str) -> str:
    name = re.sub(_FORMULA, r"'\1", name)
    return '"' + name.replace('"', '""') + '"' if re.search(_NEEDS_QUOTES, name) else name
