"""Rows that come as messages, made fit for a model."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

from faultbank.core.errors import listing, warn
from faultbank.diagnosis.model import Model
from faultbank.logs.cells import key_of
from faultbank.logs.names import TIME, is_only
from faultbank.serving.live.source import Row


class RowShaper:
    def __init__(self, model: Model, source: str) -> None:
        self._layout, self._log_schema, self._source = model.layout, model.log_schema, source
        self._names = {
            key_of(name): name for name in (*model.log_schema.columns, *model.log_schema.optional)
        }
        self._spelt = self._names | (
            {key_of(model.layout.asset): model.layout.asset} if model.layout.asset else {}
        )
        self._time = key_of(model.layout.time or "time")
        self.partial: list[Row] = []  # of a grid's latest time

    def shaped(self, rows: Sequence[Row]) -> Iterator[Row]:
        """A signal that a row lacks is missing in it. A row that has none of them is left out."""
        for cells, arrival in self._whole_times(rows):
            if self._names.keys() & map(key_of, cells):
                spelt = {self._spelt.get(key_of(name), name): cell for name, cell in cells.items()}
                yield Row(dict.fromkeys(self._log_schema.columns) | spelt, arrival)
            else:
                wanted = listing(self._log_schema.columns)
                warn(f"{self._source}: a row that has none of {wanted} is left out.")

    def has_time(self, cells: dict[str, Any]) -> bool:
        return any(is_only(key, TIME) or key_of(key) == self._time for key in cells)

    def _whole_times(self, rows: Sequence[Row]) -> Iterator[Row]:
        """On a grid, a time waits until it has a row for each position."""
        layout, place = self._layout, key_of(self._layout.position or "position")
        if not layout.positions or not layout.time:
            yield from rows
            return
        rows, self.partial = [*self.partial, *rows], []
        for _, group in itertools.groupby(rows, lambda row: _cell(row, self._time)):
            if self.partial:
                warn(f"{self._source}: a time that lacks some positions is left out.")
            self.partial = list(group)
            if len(self.partial) >= layout.width or _cell(self.partial[0], place) is None:
                whole, self.partial = self.partial, []
                yield from whole


def _cell(row: Row, key: str) -> Any:
    return next((cell for name, cell in row.cells.items() if key_of(name) == key), None)
