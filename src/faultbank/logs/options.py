"""What a user can say about a file where guessing would be unsafe, and what a model remembers."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Literal

from faultbank.core.errors import InputError

MOST_COLUMNS = 20_000
LONGEST_LINE = 4_000_000  # characters
ASSET = "asset"  # the verdicts' column, and that of logs which name their asset by their file
NONE = "none"  # in place of a column: there is no such one


@dataclass(frozen=True)
class ReadOptions:
    """Each field is also a flag of the commands, and a key under [logs.format] in a study."""

    delimiter: str | None = None  # one character, "tab" or "space"
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    header: int | None = None  # the line that holds the names; 0 if none does
    names: tuple[str, ...] = ()
    transposed: bool = False
    sheet: str | None = None  # an Excel sheet or a MATLAB variable
    dates: Literal["dmy", "mdy", "ymd"] | None = None
    timezone: str | None = None
    missing: tuple[str, ...] = ()  # more markers of a missing value
    not_missing: tuple[float, ...] = ()  # readings that look like -9999
    time_format: str | None = None  # "number", "epoch-ms", "excel", or a pattern of strptime
    tag_column: str | None = None  # of a table with a row for each tag and time
    value_column: str | None = None
    quality: str | None = None  # the column that rates every value of its row
    good: tuple[str, ...] = ()  # the qualities of a good value
    join: bool | None = None  # whether several files are one recording
    table: str | None = None  # of a database
    query: str | None = None

    __pydantic_config__ = {"extra": "forbid"}

    @classmethod
    def from_keywords(cls, given: dict[str, Any]) -> "ReadOptions":
        """Where several values may be given, one may stand alone, as it does after its flag."""
        own = {key: value for key, value in given.items() if value is not None}
        for key, choices in (("decimal", (".", ",")), ("dates", ("dmy", "mdy", "ymd"))):
            if key in own and own[key] not in choices:
                raise InputError(f"`{key}` must be one of {choices}, not {own[key]!r}.")
        for key, kind in (("names", str), ("good", str), ("missing", str), ("not_missing", float)):
            values = own.get(key, ())
            if isinstance(values, str) and key in ("names", "good"):
                values = [part.strip() for part in values.split(",") if part.strip()]
            elif isinstance(values, str) or not isinstance(values, Iterable):
                values = [values]
            try:
                own[key] = tuple(map(kind, values))
            except (TypeError, ValueError):
                raise InputError(f"`{key}` takes numbers, not {given[key]!r}.") from None
        return cls(**own)


@dataclass(frozen=True)
class Conventions:
    """How the healthy logs were written. It settles what a few later rows leave open."""

    time: tuple[str, ...] = ()  # the columns that make up a stamp
    numbers: str = "number"  # what a number meant as a time; "" if there were none
    dates: str = ""  # the order of day and month
    home: str = ""  # as in `Clock`
    opc: bool = False  # whether qualities were OPC's codes
    units: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class LogSchema:
    """What the reader of a log is looking for."""

    time: str | None = None
    columns: tuple[str, ...] = ()
    grid: bool = False
    complete: bool = False  # whether no other column than those will be watched
    asset: str | None = None  # the column that says whose each row is
    asset_by_file: bool = False  # whether a file without that column is of the asset of its name
    # The rest comes from a model.
    conventions: Conventions | None = None
    optional: tuple[str, ...] = ()
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)  # of healthy readings

    @classmethod
    def asked(cls, time: str | None, asset: str | None, per_file: bool) -> "LogSchema":
        """From the flags --time, --asset and --asset-per-file."""
        return cls(time, asset=asset or (ASSET if per_file else None), asset_by_file=per_file)
