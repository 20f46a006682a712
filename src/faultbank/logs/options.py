"""What a user can say about a file where guessing would be unsafe."""

from dataclasses import dataclass
from typing import Literal

MOST_COLUMNS = 20_000
LONGEST_LINE = 4_000_000  # characters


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
    dates: Literal["dmy", "mdy"] | None = None
    timezone: str | None = None
    missing: tuple[str, ...] = ()  # more markers of a missing value

    __pydantic_config__ = {"extra": "forbid"}
