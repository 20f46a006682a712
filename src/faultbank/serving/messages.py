"""Request bodies as tables, and verdicts as JSON."""

import contextlib
from typing import Any, Literal, TypeVar

import numpy as np
import pandas as pd
import pydantic
import pydantic_core
from pydantic import BaseModel, ConfigDict, Field

from faultbank.core.errors import InputError
from faultbank.core.numerics import Array
from faultbank.logs.cells import Cells
from faultbank.logs.options import MOST_COLUMNS, ReadOptions

SOURCE = "the request"
_ROWS_AT_ONCE = 2000  # encoding holds the GIL, so other requests get a turn between slices

Record = dict[str, Any]
Parsed = TypeVar("Parsed", bound=BaseModel)


class Choices(BaseModel):
    model_config = ConfigDict(extra="forbid")

    estimator: str | None = Field(
        None, min_length=1, max_length=60, description="Default: the server's."
    )
    per_fault: bool = Field(False, description="Add p.NAME and size.NAME for every fault.")
    expected: bool = Field(False, description="Add expected.NAME for every output.")


class Query(Choices):
    """What a URL may say: the choices, the reader's options, and the name of an uploaded file."""

    name: str = Field("the log", max_length=300)
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    header: int | None = None
    names: str | None = Field(None, description="Column names A,B,…")
    transposed: bool = False
    sheet: str | None = None
    dates: Literal["dmy", "mdy", "ymd"] | None = None
    timezone: str | None = None
    missing: str | None = None
    not_missing: float | None = None
    time_format: str | None = None
    tag_column: str | None = None
    value_column: str | None = None
    quality: str | None = None
    good: str | None = Field(None, description="Qualities A,B,…")
    join: bool | None = None

    @property
    def reading(self) -> ReadOptions:
        given = {key: value for key, value in self if key in ReadOptions.__dataclass_fields__}
        lists: dict[str, Any] = {
            "names": self.names and self.names.split(","),
            "missing": self.missing and [self.missing],
            "not_missing": self.not_missing and [self.not_missing],
            "good": self.good and self.good.split(","),
        }
        given |= {key: tuple(items or ()) for key, items in lists.items()}
        return ReadOptions(**given)


class Diagnose(Choices):
    rows: list[Record] = Field(description="One object per row, with null for a missing value.")
    state: str | None = Field(None, description="From the previous reply, or null to start.")


class Diagnosed(BaseModel):
    verdicts: list[Record]
    state: str


class Split(BaseModel):
    columns: list[str | int] = Field(max_length=MOST_COLUMNS)
    data: list[list[Any]]


class Invocation(BaseModel):
    """MLflow's scoring protocol: exactly one of the four forms."""

    dataframe_split: Split | None = None
    dataframe_records: list[Record] | None = None
    instances: list[Record] | None = None
    inputs: dict[str, list[Any]] | list[Record] | None = None
    params: Choices | None = None

    def table(self, options: ReadOptions) -> Cells:
        given = [form for name, form in self if name != "params" and form is not None]
        if len(given) != 1:
            raise InputError(
                "Give exactly one of dataframe_split, dataframe_records, instances and inputs."
            )
        [form] = given
        if isinstance(form, list):
            return table_of_records(form, options)
        if isinstance(form, dict):
            if len({len(column) for column in form.values()}) > 1:
                raise InputError("The columns in inputs differ in length.")
            return _table(list(form), list(form.values()), options)
        for index, row in enumerate(form.data):
            if len(row) != len(form.columns):
                raise InputError(
                    f"Row {index + 1} has {len(row)} values for {len(form.columns)} columns."
                )
        return _table(
            form.columns, [list(column) for column in zip(*form.data, strict=True)], options
        )


class Predictions(BaseModel):
    predictions: list[Record]


class Refusal(BaseModel):
    error_code: str
    message: str


def parsed(kind: type[Parsed], content: bytes | dict[str, str]) -> Parsed:
    try:
        if isinstance(content, bytes):
            return kind.model_validate_json(content.removeprefix(b"\xef\xbb\xbf"))
        return kind.model_validate(content)
    except pydantic.ValidationError as error:
        problems = error.errors(include_input=False)[:3]
        causes = (f"{'.'.join(map(str, p['loc']))[:100] or 'body'}: {p['msg']}" for p in problems)
        raise InputError("; ".join(causes) + ".") from error


def table_of_records(records: list[Record], options: ReadOptions) -> Cells:
    """A key that a row lacks is a missing value there."""
    names = list({name: None for record in records for name in record})
    if (
        len(names) * len(records) > 20 * sum(map(len, records)) + 10_000
        or len(names) > MOST_COLUMNS
    ):
        raise InputError(
            f"The rows have {len(names):,} different keys. Give each row the same ones."
        )
    return _table(names, [[record.get(name) for record in records] for name in names], options)


def records_json(verdicts: pd.DataFrame) -> bytes:
    """A JSON list of rows. Numbers keep every digit, and an empty value is null."""
    names, parts = list(verdicts.columns), []
    columns = [_cells(column) for _, column in verdicts.items()]
    for start in range(0, len(verdicts), _ROWS_AT_ONCE):
        rows = zip(
            *(column[start : start + _ROWS_AT_ONCE].tolist() for column in columns), strict=True
        )
        records = [dict(zip(names, row, strict=True)) for row in rows]
        parts.append(pydantic_core.to_json(records, inf_nan_mode="null", fallback=_plain)[1:-1])
    return b"[" + b",".join(parts) + b"]"


def _cells(column: pd.Series) -> Array:
    """Dates in ISO 8601, and durations in seconds."""
    if column.dtype.kind == "M":
        return np.array([None if pd.isna(date) else date.isoformat() for date in column], object)
    return (column.dt.total_seconds() if column.dtype.kind == "m" else column).to_numpy()


def _plain(value: object) -> str | None:
    return None if pd.isna(value) else str(value)


def _table(names: list[Any], columns: list[list[Any]], options: ReadOptions) -> Cells:
    frame = pd.DataFrame(dict(enumerate(map(_column, columns))), copy=False)
    frame.columns = pd.Index([str(name).strip() for name in names[: len(columns)]], dtype=object)
    return Cells(frame, SOURCE, options=options)


def _column(cells: list[Any]) -> Any:
    """Numbers as they are; anything else as text, for the reader to accept or refuse."""
    kinds = set(map(type, cells))
    if kinds <= {float, int, bool, type(None)}:
        with contextlib.suppress(OverflowError):
            return np.array(cells, dtype=np.int64 if kinds == {int} else float)
    return pd.array(
        [cell if cell is None else str(cell).encode(errors="replace").decode() for cell in cells],
        dtype="string[pyarrow]",
    )
