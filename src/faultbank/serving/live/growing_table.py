"""A table in a database that gains rows. They are read in the order of their time."""

import contextlib
import datetime
import decimal
import math
import re
import time
import uuid
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import sqlalchemy as sa

from faultbank.core.errors import InputError, collected_warnings, warn
from faultbank.logs.cells import Cells
from faultbank.logs.formats.sql import PIECE, SqlTable
from faultbank.logs.log import Layout
from faultbank.logs.options import LogSchema
from faultbank.logs.stamps import DAY
from faultbank.logs.tidy.clock import Clock
from faultbank.logs.tidy.long import Long
from faultbank.logs.tidy.shapes import shape_of
from faultbank.logs.tidy.time_columns import time_columns
from faultbank.logs.tidy.wide import Wide
from faultbank.serving.live.source import TOTAL, Delivery
from faultbank.storage.database import Unavailable

_SAMPLE = 1000  # rows that show the table's shape
_PAUSE = 1.0  # seconds between looks, at least
_IDLE = 20  # times as long as a look or a count took, the database is left alone
_BANDS = 20  # of assets that lag by about as much, in one query
_TYPES: dict[str, Any] = {
    "datetime": datetime.datetime.fromisoformat,
    "date": datetime.date.fromisoformat,
    "Decimal": decimal.Decimal,
    "UUID": uuid.UUID,
}


class GrowingTable:
    """A row is new if it is later than its asset's last. Any other is late, and is only counted."""

    vouches = False

    def __init__(self, table: SqlTable, layout: Layout, log_schema: LogSchema) -> None:
        self.name, self._table = table.name, table
        self._layout, self._log_schema = layout, log_schema
        self.connected, self.caught_up = True, False
        self._reached: dict[Any, Any] = {}  # the last time of each asset, or of None
        self._known = 0  # rows that were delivered or reported as late
        self._middle: tuple[Any, int] = None, 0  # a time, and the rows before it at the last count
        self._late = 0  # since this start
        self._time = ""  # the column, once a row has shown it
        self._from: Any = None  # where the next page begins, while there are more
        self._counted: int | None = None  # all rows, just before the first page
        self._next_look = self._next_count = 0.0

    @property
    def position(self) -> dict[str, Any]:
        reached = [[*map(_stored, pair)] for pair in self._reached.items()]
        return {"reached": reached, "known": self._known, "middle": [*map(_stored, self._middle)]}

    def open(self, position: dict[str, Any] | None) -> None:
        if position:
            self._reached = {_restored(key): _restored(last) for key, last in position["reached"]}
            self._known = position["known"]
            self._middle = _restored(position["middle"][0]), position["middle"][1]
        self._look_at_shape()

    def poll(self, patience: float) -> Delivery:
        if (began := time.monotonic()) < self._next_look:
            time.sleep(patience)
            return Delivery()
        try:
            rows = self._new_rows() if self._time or self._look_at_shape() else None
            if not self.connected:
                warn(f"{self.name} is connected.")
            self.connected = True
        except Unavailable as error:
            if self.connected:
                warn(f"{error} Trying again.")
            rows, self.connected = None, False
        self.caught_up = self.connected and self._from is None
        if self._from is None or not self.connected:
            took = time.monotonic() - began
            self._next_look = time.monotonic() + max(_PAUSE, took * (1 if rows else _IDLE))
        return Delivery([rows] if rows else [])

    def commit(self) -> None:
        """A table keeps its rows."""

    def close(self) -> None:
        self._table.close()

    def _look_at_shape(self) -> bool:
        with self._table.reading() as connection:
            result = connection.execute(self._table.select().limit(_SAMPLE))
            names, rows = [*result.keys()], result.all()
        if not len(cells := self._table.cells(names, rows)):
            return False
        spelt, asset = dict(zip(cells.names, names, strict=True)), self._layout.asset
        self._asset = spelt[cells.require(asset)] if asset else None
        bare = replace(
            cells, frame=cells.frame.drop(columns=[cells.require(asset)] if asset else [])
        )
        with collected_warnings():  # the real pass says them
            shape = shape_of(bare, replace(self._log_schema, asset=None))
            # A model that counts its rows needs them in order all the same.
            parts = time_columns(bare, LogSchema()) if isinstance(shape, Wide) else ()
        if not isinstance(shape, Wide | Long) or len(parts := shape.time or parts) != 1:
            raise InputError(f"{self.name} needs one column of times. Make one with --query.")
        stamps = cells.frame[parts[0]].dropna()
        if (
            len(stamps)
            and isinstance(first := stamps.iloc[0], str)
            and not re.match(r"\d{4}", first)
        ):
            raise InputError(
                f"{self.name}: times in text such as '{first}' do not sort. Convert them to dates "
                "or numbers with --query."
            )
        for name in self._log_schema.columns if isinstance(shape, Wide) else ():
            cells.require(name)
        self._rows_per_time = len(self._log_schema.columns) if isinstance(shape, Long) else 1
        self._rows_per_time *= 1 if self._layout.is_wide(cells) else self._layout.width
        self._time = spelt[parts[0]]
        return True

    def _new_rows(self) -> Cells | None:
        with self._table.reading() as connection:
            if self._from is None and time.monotonic() >= self._next_count:
                self._count(connection)
            names, page = self._page(connection, PIECE)
        at = names.index(self._time)
        whose = None if self._asset is None else names.index(self._asset)
        keys = pd.DataFrame(
            [(_instant(row[at]), None if whose is None else row[whose]) for row in page],
            columns=pd.Index(["time", "asset"]),
            dtype=object,
        )
        pairs = zip(keys["time"], keys["asset"], strict=True)
        new = np.array([(last := self._reached.get(k)) is None or t > last for t, k in pairs], bool)
        waiting = new & self._are_waiting(keys) if self._from is None else np.zeros_like(new)
        waiting |= new & self._are_misdated(keys["time"], new)
        new &= ~waiting
        self._reached |= zip(keys["asset"][new], keys["time"][new], strict=True)
        self._known += int(new.sum())
        if self._from is None and self._counted is not None:
            if (late := self._counted - self._known - int(waiting.sum())) > 0:
                self._known += late
                self._late += late
                warn(
                    f"{self.name}: rows came late, after later ones had been judged, and get no "
                    f"verdict: {self._late:,} {TOTAL}."
                )
            self._counted = None
        rows = [row for row, wanted in zip(page, new, strict=True) if wanted]
        return replace(self._table.cells(names, rows), whole=False) if rows else None

    def _count(self, connection: sa.Connection) -> None:
        """The older half is counted apart, or purged rows would hide as many late ones."""
        began, stamp, (middle, were_older) = time.monotonic(), self._stamp, self._middle
        in_order = sa.select(stamp).select_from(self._table.rows).where(stamp.is_not(None))
        new_middle = connection.scalar(in_order.order_by(stamp).offset(self._known // 2).limit(1))
        older_rows = [sa.func.count(sa.case((stamp < _raw(t), 1))) for t in (middle, new_middle)]
        query = sa.select(sa.func.count(), sa.func.max(stamp), older_rows[0], older_rows[1])
        counts = connection.execute(query.select_from(self._table.rows))
        count, latest, older, now_older = counts.one()
        self._next_count = began + _IDLE * (time.monotonic() - began)
        self._known = min(self._known - max(were_older - older, 0), count)
        self._counted, self._middle = count, (new_middle, now_older)
        if latest is not None and any(own > _instant(latest) for own in self._reached.values()):
            warn(f"{self.name} has lost its latest rows. The watcher goes on from {latest}.")
            self._reached = {key: min(own, _instant(latest)) for key, own in self._reached.items()}

    def _are_misdated(self, times: pd.Series, new: Any) -> Any:
        """Marks what leaps into the future. It must wait, or all rows until then would be late."""
        known = [max(self._reached.values())] if self._reached else []
        column = pd.Series([*known, *times[new]])
        marks = np.zeros(len(times), bool)
        with collected_warnings(), contextlib.suppress(InputError):  # the real pass says both
            clock = Clock.after(self._layout.conventions, exact=True)
            cells = Cells(pd.DataFrame({"time": column}), options=self._table.options)
            seconds = clock.read(cells, "time")[0]
            leaps = (np.diff(seconds, prepend=seconds[:1]) > DAY) & (seconds > time.time() + DAY)
            marks[new] = (np.cumsum(leaps) > 0)[len(known) :] & bool(clock.home)
        if marks.any():
            warn(
                f"{self.name}: the rows from {times[marks].iloc[0]} on lie in the future, and wait."
            )
        return marks

    @property
    def _stamp(self) -> sa.ColumnElement[Any]:
        return sa.column(self._time)

    def _page(self, connection: sa.Connection, size: int) -> tuple[list[str], list[Any]]:
        """Whole times. No lock is held between pages, so the logger can go on writing."""
        stamp = self._stamp
        query = self._table.select().where(stamp.is_not(None), self._unread()).order_by(stamp)
        if self._from is not None:
            query = query.where(stamp >= _raw(self._from))
        result = connection.execute(query.limit(size))
        names, rows = [*result.keys()], [*result.all()]
        at = names.index(self._time)
        if len(rows) < size:
            self._from = None
            return names, rows
        if _instant(rows[0][at]) == (last := _instant(rows[-1][at])):
            return self._page(connection, 2 * size)
        self._from = last
        return names, [row for row in rows if _instant(row[at]) != last]

    def _unread(self) -> sa.ColumnElement[bool]:
        """It may let in more, but all rows that are new."""
        if not self._reached:
            return sa.true()
        stamp, latest = self._stamp, max(self._reached.values())
        lagging = [asset for asset, last in self._reached.items() if last < latest]
        lagging.sort(key=self._reached.__getitem__)
        size = max(math.ceil(len(lagging) / _BANDS), 1)
        bands = (lagging[start : start + size] for start in range(0, len(lagging), size))
        known = [_raw(asset) for asset in self._reached if asset is not None]
        # No index finds an asset that has lagged from its start, so look only as often as we count.
        searches = self._asset is not None and self._counted is not None
        return sa.or_(
            sa.column(self._asset or "").not_in(known) if searches else sa.false(),
            stamp > _raw(latest),
            *(
                sa.column(self._asset or "").in_([*map(_raw, band)])
                & (stamp > _raw(self._reached[band[0]]))
                for band in bands
            ),
        )

    def _are_waiting(self, keys: pd.DataFrame) -> Any:
        """Marks each asset's last time while it lacks some of its tags or positions."""
        if self._rows_per_time == 1 or not len(keys):
            return np.zeros(len(keys), bool)
        times, assets = (pd.Series(pd.factorize(keys[name])[0]) for name in ("time", "asset"))
        counts = times.groupby([assets, times]).transform("size")
        usual = counts.groupby(assets).transform("max").clip(lower=self._rows_per_time)
        return ((times == times.groupby(assets).transform("max")) & (counts < usual)).to_numpy()


def _instant(value: Any) -> Any:
    """Python compares dates of one zone by their wall clock, which repeats an hour in autumn."""
    return value.astimezone(datetime.UTC) if getattr(value, "tzinfo", None) else value


def _raw(value: Any) -> sa.ColumnElement[Any]:
    """It goes back to the driver as it came."""
    return sa.literal(value, sa.types.NullType())


def _stored(value: Any) -> Any:
    plain = isinstance(value, str | int | float | None)
    return value if plain else [type(value).__name__, str(value)]


def _restored(value: Any) -> Any:
    if not isinstance(value, list):
        return value
    return _TYPES.get(value[0], str)(value[1])
