"""Verdicts as a list of events: a row for each unbroken alarm."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from faultbank.logs.clock import Clock
from faultbank.logs.table import Table

_RECENT_ROWS = 20
_COLUMNS = ["start", "end", "rows", "fault", "signals", "onset"]
_MEASURES = ["size", "size_low", "size_high", "slope"]


@dataclass
class _Event:
    position: float
    start: Any
    order: int
    end: Any = None
    rows: int = 0
    ongoing: bool = True
    votes: Counter[str] = field(default_factory=Counter)
    first: dict[str, pd.DataFrame] = field(default_factory=dict)
    latest: dict[str, pd.DataFrame] = field(default_factory=dict)

    def extend(self, verdicts: pd.DataFrame) -> None:
        self.end, self.rows = verdicts["time"].iloc[-1], self.rows + len(verdicts)
        for name, rows in verdicts.groupby("fault", sort=False):
            self.votes[name] += len(rows)
            self.first[name] = pd.concat([self.first.get(name), rows]).head(_RECENT_ROWS)
            self.latest[name] = pd.concat([self.latest.get(name), rows]).tail(3 * _RECENT_ROWS)

    def record(self) -> dict[str, Any]:
        """The commonest verdict. Medians of its last rows pass over an alarm's fading end."""
        name = self.votes.most_common(1)[0][0]
        early, late = self.first[name], self.latest[name]
        now = (late.tail(_RECENT_ROWS) if self.ongoing else late)[_MEASURES].median()
        before = early["size"].median()
        trend = "" if pd.isna(now["size"]) else "steady"
        if abs(now["size"] - before) > now["size_high"] - now["size_low"]:
            trend = "growing" if abs(now["size"]) > abs(before) else "shrinking"
        about = self.start, self.end, self.rows, name, late["signals"].mode()[0], early["onset"].iloc[-1]
        facts = dict(zip(_COLUMNS, about, strict=True)) | dict(now)
        return facts | {"trend": trend, "ongoing": int(self.ongoing), "position": self.position}


class EventList:
    """Takes verdicts a piece at a time. On a grid each position has events of its own."""

    def __init__(self) -> None:
        self._events: list[_Event] = []
        self._open: dict[float, _Event] = {}
        self._clock, self._seen, self._grid = Clock(), 0, False

    def add(self, verdicts: pd.DataFrame, seconds: Any = None) -> None:
        if seconds is None:
            seconds, _ = self._clock.read(Table.of(verdicts), "time")
        ordered = verdicts.iloc[np.argsort(seconds, kind="stable")].reset_index(drop=True)
        self._grid = "position" in ordered
        for position, rows in ordered.groupby("position") if self._grid else [(0.0, ordered)]:
            alarm = rows["alarm"].to_numpy()
            edges = np.flatnonzero(np.diff(alarm, prepend=0, append=0)).reshape(-1, 2)
            if len(alarm) and not alarm[0]:
                self._close(position)
            for start, stop in edges:
                if position not in self._open:
                    order = self._seen + rows.index[start]
                    self._open[position] = _Event(position, rows["time"].iloc[start], order)
                    self._events.append(self._open[position])
                self._open[position].extend(rows.iloc[start:stop][["time", *_COLUMNS[3:], *_MEASURES]])
                if stop < len(alarm):
                    self._close(position)
        self._seen += len(verdicts)

    def table(self) -> pd.DataFrame:
        columns = [*_COLUMNS[:2], *["position"] * self._grid, *_COLUMNS[2:], *_MEASURES]
        events = sorted(self._events, key=lambda event: event.order)
        return pd.DataFrame([e.record() for e in events], columns=[*columns, "trend", "ongoing"])

    def _close(self, position: float) -> None:
        if position in self._open:
            self._open.pop(position).ongoing = False


def events(verdicts: pd.DataFrame) -> pd.DataFrame:
    """A row for each unbroken alarm in a verdict table: start, end, fault, size and trend."""
    found = EventList()
    found.add(verdicts)
    return found.table()
