"""A maintenance log: when the plant was at fault, and with what."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from faultbank.core.errors import InputError, listing, warn
from faultbank.core.numerics import Array
from faultbank.logs.cells import Cells
from faultbank.logs.formats.detect import PathLike
from faultbank.logs.names import unescaped, words
from faultbank.logs.options import ASSET, ReadOptions
from faultbank.logs.read import read_cells
from faultbank.logs.stamps import DAY, fields_of
from faultbank.logs.tidy.assets import asset_name
from faultbank.logs.tidy.clock import Clock
from faultbank.logs.tidy.counted_time import EXCEL, NUMBER

ABNORMAL = "abnormal"  # the name of an entry that gives none

_STAMP = re.compile(r"\d+[-/.:]\d+")
_FAULT_COLUMNS = (
    *("fault", "fault name", "fault type", "failure", "failure mode"),
    *("cause", "root cause", "defect", "problem"),
)


@dataclass(frozen=True)
class MaintenanceLog:
    table: Cells  # with the columns start and end
    faults: Array
    sizes: Array
    asset: str = ASSET  # the column that says whose each entry is, if there is one

    @classmethod
    def read(cls, path: PathLike, options: ReadOptions) -> "MaintenanceLog":
        return cls.of(read_entries(path, options))

    @classmethod
    def of(cls, table: Cells) -> "MaintenanceLog":
        if len(table.names) == 2 and not (table.find("start") or table.find("end")):
            table = _without_header(table)
        if not (table.find("start") and table.find("end")):
            raise InputError(
                f"{table.source} needs the columns start and end, and may have fault and size. "
                f"It has: {listing(table.names)}. Without a header it must have two columns."
            )
        if not len(table):
            raise InputError(f"{table.source} has no entry. Add one, or leave --labels out.")
        faults = np.full(len(table), ABNORMAL, dtype=object)
        if column := _fault_column(table):
            typed = names_in(table, column).replace("", ABNORMAL)
            faults = typed.groupby(typed.str.casefold()).transform("first").to_numpy(dtype=object)
        sizes = table.numbers("size") if table.find("size") else np.full(len(table), np.nan)
        return cls(table, faults, sizes)

    def spans(self, clock: Clock, log: Cells) -> Array:
        """(entries, 2) on the `clock` that has read `log`. An empty end is still open.

        An end that is only a date includes that day. An entry for another asset has no span.
        """
        ends = self.table.frame[self.table.require("end")].astype("string").fillna("").str.strip()
        spans = np.full((len(ends), 2), np.inf)
        spans[:, 0] = self._times("start", np.ones(len(ends), dtype=bool), clock, log)[0]
        if (closed := (ends != "").to_numpy(dtype=bool)).any():
            seconds, own = self._times("end", closed, clock, log)
            longer = DAY - (own.wall(seconds + DAY) - own.wall(seconds))  # as the clocks change
            whole_day = self._is_a_day(ends[closed], own.wall(seconds), own)
            spans[closed, 1] = seconds + whole_day * (DAY + longer - 1e-3)
        if (backwards := spans[:, 1] < spans[:, 0]).any():
            place = self.table.place(int(np.argmax(backwards)))
            raise InputError(f"{place}: the entry ends before it starts. Correct its times.")
        if log.asset is not None and (column := self.table.find(self.asset)):
            spans[~names_in(self.table, column).map(asset_name).isin(["", log.asset])] = np.nan
        return spans

    def _is_a_day(self, ends: pd.Series, wall: Array, clock: Clock) -> Array:
        """Marks the ends without a time of day. A spreadsheet cannot tell those from midnight."""
        midnight = (wall % DAY == 0) & bool(clock.home)
        if clock.numbers == EXCEL:
            return np.asarray(midnight)
        if self.table.notes.get("format") == "Excel":  # as its reader spells a cell that is a date
            ends = ends.str.removesuffix("T00:00:00")
        stamps = map(fields_of, ends)
        dates = [own is not None and own["hour"] is None for own in stamps]
        return np.asarray(midnight & (dates | ends.str.fullmatch(r"\d{8}").to_numpy(bool)))

    def _times(self, column: str, rows: Array, clock: Clock, log: Cells) -> tuple[Array, Clock]:
        table, zone = self.table, log.options.timezone or self.table.options.timezone
        # Where the log's stamps do not spell their zone out, the entries' need not either.
        spelt = "%z" in clock.pattern or not (clock.pattern or clock.numbers)
        options = replace(table.options, timezone=zone or (None if spelt else clock.zone or None))
        entries = replace(table.rows(rows), options=options)
        own = Clock(order=clock.order or log.options.dates or "")
        own.numbers = clock.numbers if clock.numbers in (NUMBER, EXCEL) else ""
        seconds, _ = own.read(entries, column)
        if bool(own.home) != bool(clock.home):
            theirs, ours = ("dates", "no dates") if clock.home else ("no dates", "dates")
            raise InputError(
                f"{log.source} has {theirs} as its time, and the column '{column}' of "
                f"{table.source} has {ours}. Write the times as the log does."
            )
        if bool(own.zone) != bool(clock.zone):
            raise InputError(
                f"Of {table.source} and {log.source}, only one gives its times with a zone. "
                "Pass --timezone for the other, such as Europe/Berlin."
            )
        return seconds, own


def _fault_column(table: Cells) -> str | None:
    spelt = {" ".join(words(name)): name for name in table.single_names}
    column = table.find("fault") or next(filter(None, map(spelt.get, _FAULT_COLUMNS)), None)
    known = set(map(table.find, ("start", "end", "size", ASSET)))
    if column is None and (unread := [name for name in table.names if name not in known]):
        warn(
            f"{table.source} has no column 'fault', so every entry is '{ABNORMAL}'. If one of "
            f"{listing(unread)} names the faults, call it so."
        )
    return column


def read_entries(path: PathLike, options: ReadOptions) -> Cells:
    """Of the options for the plant's logs, only those on time hold for such a file too."""
    return read_cells(path, ReadOptions(dates=options.dates, timezone=options.timezone))


def names_in(table: Cells, column: str) -> pd.Series:
    """A column of fault names as text; faults may be called by number."""
    text = table.frame[column].astype("string").fillna("").str.strip().map(unescaped)
    are_floats = table.frame[column].dtype.kind == "f"
    return text.astype("string").str.removesuffix(".0") if are_floats else text


def _without_header(table: Cells) -> Cells:
    """The reader takes a first line of dates for names."""
    frame, lines = table.frame.set_axis(["start", "end"], axis=1), table.lines
    if all(_STAMP.search(name) or fields_of(name) for name in table.names):
        first = pd.DataFrame([table.names], columns=frame.columns)
        frame = pd.concat([first, frame.astype("string")], ignore_index=True)
        lines = None if lines is None else np.r_[max(lines[:1].sum() - 1, 1), lines]
    return replace(table, frame=frame, lines=lines)
