"""Verdicts as a list of events: a row for each unbroken alarm."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from faultbank.core.numerics import Array, runs_of
from faultbank.diagnosis.growth import RECENT_ROWS, Course
from faultbank.faults.catalogue import UNKNOWN, Fault
from faultbank.logs.cells import Cells
from faultbank.logs.options import ASSET
from faultbank.logs.tidy.assets import Owners
from faultbank.logs.tidy.clock import Clock

if TYPE_CHECKING:
    from faultbank.diagnosis.model import Model

Writer = Callable[[Array], Any]  # from seconds to times in the form of a log's own
_MEASURES = ["size", "size_low", "size_high", "slope"]
_FORECAST = ["high_at", "high_at_earliest", "high_at_latest"]


@dataclass
class _Reading:
    """The rows of an event that give one verdict."""

    course: Course = field(default_factory=Course)
    onset: Any = None
    signals: dict[str, int] = field(default_factory=dict)  # in how many rows each entry stood
    notes: dict[str, int] = field(default_factory=dict)  # likewise

    def extend(self, measures: Array, signals: Array, notes: Array, onsets: Array) -> None:
        if self.course.rows < RECENT_ROWS:  # the onset is revised at first
            self.onset = onsets[: RECENT_ROWS - self.course.rows][-1]
        self.course.extend(measures)
        self.signals = dict(Counter(self.signals) + Counter(signals))
        self.notes = dict(Counter(self.notes) + Counter(notes[notes != ""]))


@dataclass
class _Event:
    order: int
    position: float | str  # or the name of its asset
    start: Any
    end: Any = None
    readings: dict[str, _Reading] = field(default_factory=dict)
    latest: str = ""  # the verdict of the last row, and
    streak: int = 0  # in how many rows in succession it was given
    settled: str = ""  # the last verdict that held for RECENT_ROWS
    unjudged: int = 0  # rows
    asset: Any = None  # as the verdicts give it

    def follow(self, names: Array) -> None:
        starts = np.flatnonzero(np.r_[True, names[1:] != names[:-1]])
        for name, rows in zip(names[starts], np.diff(starts, append=len(names)), strict=True):
            self.streak = int(rows) + self.streak * (name == self.latest)
            self.latest = name
            self.settled = name if self.streak >= RECENT_ROWS else self.settled

    def record(self, ongoing: bool, faults: Sequence[Fault], name: str = "") -> dict[str, Any]:
        """Of the rows with that verdict, or else with the commonest."""
        name = name or max(self.readings, key=lambda own: self.readings[own].course.rows)
        reading = self.readings[name]
        now, trend = reading.course.now(ongoing), reading.course.trend(ongoing)
        fault = first_fault(faults, name) if ongoing and trend == "growing" else None
        times = reading.course.reaching(fault.high) if fault and fault.sized else ()
        return {
            ASSET: self.asset,
            "start": self.start,
            "end": self.end,
            "position": self.position,
            "rows": sum(each.course.rows for each in self.readings.values()),
            "fault": name,
            "signals": max(reading.signals, key=reading.signals.__getitem__),
            "onset": self.start if name == UNKNOWN and len(self.readings) > 1 else reading.onset,
            **dict(zip(_MEASURES, now[1:], strict=True)),
            "trend": trend,
            "ongoing": int(ongoing),
            **dict(zip(_FORECAST, times, strict=False)),
            "unjudged_rows": self.unjudged,
            "note": max(reading.notes, key=reading.notes.__getitem__, default=""),
            "first": min(each.course.first[0][0] for each in self.readings.values()),
            "last": max(each.course.last[-1][0] for each in self.readings.values()),
        }


class EventList:
    """Takes verdicts a piece at a time. Each asset, or position on a grid, has its own events."""

    def __init__(self, faults: Sequence[Fault] = ()) -> None:
        self._faults = faults
        self._closed: dict[int, dict[str, Any]] = {}
        self._open: dict[float | str, _Event] = {}
        self._seen, self._grid, self._fleet = 0, False, False
        self._written: Writer = np.asarray

    def add(self, verdicts: pd.DataFrame, seconds: Array, written: Writer = np.asarray) -> None:
        if not len(verdicts):
            return
        self._grid, self._written = "position" in verdicts, written
        ordered = np.argsort(seconds, kind="stable")
        self._fleet, places = ASSET in verdicts, _places(verdicts)
        alarm = verdicts["alarm"].to_numpy()[ordered] > 0
        raised, index = verdicts.iloc[ordered[alarm]], np.cumsum(alarm) - 1
        time, onset, fault = (raised[name].array for name in ("time", "onset", "fault"))
        fault, signals = np.asarray(fault), raised["signals"].fillna("").to_numpy()
        # A table that an earlier release wrote has neither column.
        judged = np.broadcast_to(raised.get("judged", 1), len(raised))
        notes = raised.get("note", pd.Series("", raised.index)).fillna("").to_numpy(object)
        measures = np.column_stack([seconds[ordered[alarm]], raised[_MEASURES].to_numpy(float)])
        each = places._replace(codes=places.codes[ordered]).rows()
        for position, asset, own in zip(places.names, places.values.tolist(), each, strict=True):
            if not alarm[own[0]]:
                self._close(position)
            for start, stop in runs_of(alarm[own]) if alarm[own].any() else ():
                rows = index[own[start:stop]]
                new = _Event(self._seen + int(own[start]), position, time[rows[0]], asset=asset)
                event = self._open.setdefault(position, new)
                event.end = time[rows[-1]]
                event.follow(fault[rows])
                event.unjudged += int((judged[rows] == 0).sum())
                for name in dict.fromkeys(fault[rows]):
                    said = rows[fault[rows] == name]
                    reading = event.readings.setdefault(name, _Reading())
                    reading.extend(
                        measures[said], signals[said], notes[said], onset[said[:RECENT_ROWS]]
                    )
                if stop < len(own):
                    self._close(position)
        self._seen += len(verdicts)

    def table(self, up_to_date: bool = False, seconds: bool = False) -> pd.DataFrame:
        """If `up_to_date`, an ongoing event goes by what it is now, and not by most of its past.

        `seconds` adds its `first` and `last`.
        """
        columns = [*[ASSET] * self._fleet, "start", "end", *["position"] * self._grid]
        columns += ["rows", "fault", "signals", "onset"]
        columns += [*_MEASURES, "trend", "ongoing", *_FORECAST, "unjudged_rows", "note"]
        columns += ["first", "last"] * seconds
        ongoing = {
            event.order: event.record(True, self._faults, event.settled if up_to_date else "")
            for event in self._open.values()
        }
        records = dict(sorted((self._closed | ongoing).items()))
        table = pd.DataFrame([*records.values()], columns=pd.Index(columns))
        for name in _FORECAST if len(table) else ():
            table[name] = self._written(table[name].to_numpy(float))
        return table

    def forget_closed(self) -> None:
        self._closed.clear()

    @property
    def state(self) -> dict[str, Any]:
        """The open events as plain values, for `resume`."""
        return {"seen": self._seen, "open": [*map(asdict, self._open.values())]}

    def resume(self, state: dict[str, Any]) -> None:
        self._seen = state["seen"]
        for event in state["open"]:
            readings = {
                name: _Reading(**own | {"course": Course(**own["course"])})
                for name, own in event["readings"].items()
            }
            self._open[event["position"]] = _Event(**event | {"readings": readings})

    def _close(self, position: float | str) -> None:
        if event := self._open.pop(position, None):
            self._closed[event.order] = event.record(False, self._faults)


def first_fault(faults: Sequence[Fault], verdict: str) -> Fault | None:
    """The one that a verdict sizes. A fault's own name may hold a "+"."""
    fitting = (fault for fault in faults if f"{verdict}+".startswith(f"{fault.name}+"))
    return max(fitting, key=lambda fault: len(fault.name), default=None)


def plain(value: Any) -> Any:
    """An event's cell, for JSON."""
    if pd.isna(value):
        return None
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, str | int | float) else str(value)


def _places(verdicts: pd.DataFrame) -> Owners:
    if ASSET in verdicts:
        return Owners.of(Cells(verdicts, "the verdict table"), ASSET)
    if "position" not in verdicts:
        return Owners(np.zeros(len(verdicts), np.int8), [0.0], np.zeros(1))
    codes, positions = pd.factorize(verdicts["position"])
    return Owners(codes, positions.tolist(), np.asarray(positions))


def timed(verdicts: pd.DataFrame, model: "Model | None") -> tuple[pd.DataFrame, Array, Writer]:
    """A user's verdict table, as `EventList.add` takes it."""
    table = Cells.of(verdicts, "the verdict table")
    for name in ("alarm", "fault", "signals", "onset", *_MEASURES):
        table.require(name)
    series = Owners.of(table, ASSET).codes if ASSET in table.frame else None
    clock = model.layout.clock() if model else Clock()
    seconds, stamps = clock.read(table, "time", series)
    return table.frame, seconds, lambda times: clock.write(times, stamps)


def events(verdicts: pd.DataFrame, model: "Model | None" = None) -> pd.DataFrame:
    """A row for each unbroken alarm in a verdict table: start, end, fault, size and trend.

    With the `model`, a growing one also says when it will reach the largest size that was taught.
    """
    frame = Cells.of(verdicts, "the verdict table").frame
    if "log" in frame and len(frame):  # several recordings, whose times may overlap
        recordings = frame.groupby("log", sort=False, dropna=False)
        return joined_events(
            [events(own.drop(columns="log"), model).assign(log=log) for log, own in recordings]
        )
    found = EventList(model.monitor.faults if model else ())
    found.add(*timed(verdicts, model))
    return found.table()


def joined_events(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Empty tables are left out, since their columns have no types."""
    return pd.concat([own for own in tables if len(own)] or tables, ignore_index=True)
