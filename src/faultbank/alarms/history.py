"""The rows around each alarm, for its plots and for an update. They are bounded."""

import collections
from collections.abc import Sequence

import numpy as np
import sqlalchemy as sa

from faultbank.alarms.life import Alarm
from faultbank.alarms.schema import alarms, history
from faultbank.core.numerics import Array

# The columns. Then come the model's signals, and what was expected of each output.
OWNER, POSITION, SECONDS, SCORE, ALARM, JUDGED, MODEL_TIME, SIGNALS = range(8)
BEFORE, AFTER = 300, 100  # rows of time
_EACH_END = 2000  # rows of time, of a long alarm
_MOST_VALUES = 100_000  # at each end
_MOST_RECENT_VALUES = 5_000_000
_MOST_ALARMS = 2000  # the latest, which keep their rows; so do those that go on


class History:
    """Of one watcher. A time has `width` rows."""

    def __init__(self, connection: sa.Connection, watcher: int, columns: int, width: int) -> None:
        self._watcher, self._columns, self._width = watcher, columns, width
        self._each_end = width * max(min(_EACH_END, _MOST_VALUES // (columns * width)), AFTER)
        self._ours = (history.c.watcher == watcher) & history.c.alarm.is_(None)
        rows = connection.execute(history.select().where(self._ours).order_by(history.c.id))
        self._recent = collections.deque((row.id, _unpacked(row)) for row in rows)

    def before(self, owner: int, latest: Array, first: float) -> Array:
        """An asset's rows from some before `first` on, of which the `latest` are not yet added."""
        rows = np.vstack([*(own[own[:, OWNER] == owner] for _, own in self._recent), latest])
        earlier = np.flatnonzero(rows[:, SECONDS] < first)
        return rows[max(earlier.max(initial=-1) + 1 - BEFORE * self._width, 0) :]

    def add_recent(self, connection: sa.Connection, rows: Array, assets: int) -> None:
        most = min(BEFORE * assets, _MOST_RECENT_VALUES // (self._columns * self._width))
        rows, most = rows[-most * self._width :], most * self._width
        added = connection.execute(history.insert().returning(history.c.id), self._row(rows))
        self._recent.append((added.scalar_one(), rows))
        kept = sum(len(own) for _, own in self._recent)
        while kept - len(self._recent[0][1]) >= most:
            kept -= len(self._recent.popleft()[1])
        connection.execute(history.delete().where(self._ours, history.c.id < self._recent[0][0]))

    def add(self, connection: sa.Connection, parts: Sequence[tuple[Alarm, Array, int]]) -> None:
        """Each with the count of its alarm's earlier rows. The middle of a long one goes."""
        new, long, end = [], [], self._each_end
        for alarm, rows, before in parts:
            head, total = rows[: max(end - before, 0)], before + len(rows)
            for own, until in ((head, before + len(head)), (rows[len(head) :][-end:], total)):
                new += [self._row(own) | {"alarm": alarm.id, "until": until}] if len(own) else []
            long += [{"which": alarm.id, "last": total - end}] * (total > 2 * end)
        if new:
            connection.execute(history.insert(), new)
        if long:
            middle = (history.c.until > end) & (history.c.until <= sa.bindparam("last"))
            its = history.c.alarm == sa.bindparam("which")
            connection.execute(history.delete().where(its, middle), long)

    def forget_old(self, connection: sa.Connection) -> None:
        latest = sa.select(alarms.c.id).order_by(alarms.c.id.desc()).offset(_MOST_ALARMS).limit(1)
        if (last := connection.execute(latest).scalar()) is not None:
            followed = sa.exists().where(alarms.c.id == history.c.alarm, alarms.c.followed)
            connection.execute(history.delete().where(history.c.alarm <= last, ~followed))

    def _row(self, rows: Array) -> dict[str, object]:
        return {
            "watcher": self._watcher,
            "rows": len(rows),
            "numbers": rows.astype("<f8").tobytes(),
        }


def rows_of(connection: sa.Connection, alarm: Alarm) -> Array | None:
    query = history.select().where(history.c.alarm == alarm.id).order_by(history.c.id)
    parts = [*map(_unpacked, connection.execute(query))]
    return np.vstack(parts) if parts else None


def _unpacked(row: sa.Row[tuple[object, ...]]) -> Array:
    return np.frombuffer(row.numbers, "<f8").reshape(row.rows, -1)
