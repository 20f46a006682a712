"""Cells whose shape is understood: a row for each time, and a column of values for each signal."""

from dataclasses import dataclass, fields
from typing import Any

from faultbank.logs.cells import Cells
from faultbank.logs.options import Conventions


@dataclass(frozen=True, kw_only=True)
class Table(Cells):
    conventions: Conventions
    time: str | None  # its column; None if the rows are counted

    @classmethod
    def like(cls, cells: Cells, **changes: Any) -> "Table":
        """With their origin, options and notes."""
        return cls(**{own.name: getattr(cells, own.name) for own in fields(Cells)} | changes)
