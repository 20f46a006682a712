"""The rows around each alarm, for its plots and for an update. They are bounded."""

import collections
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sqlalchemy as sa

from faultbank.alarms.following import Course
from faultbank.alarms.life import Alarm
from faultbank.alarms.schema import alarms, history
from faultbank.core.numerics import Array
from faultbank.diagnosis.events import Writer
from faultbank.diagnosis.sentences import moment
from faultbank.logs.log import Layout

# The columns. Then come the model's signals, and what was expected of each output.
# JUDGED is -1 while the filters start.
OWNER, POSITION, SECONDS, SCORE, ALARM, JUDGED, MODEL_TIME, SIGNALS = range(8)
BEFORE, AFTER = 300, 100  # rows of time
_EACH_END = 2000  # rows of time, of a long alarm
_MOST_VALUES = 100_000  # at each end
_MOST_RECENT_VALUES = 5_000_000
_MOST_ALARMS = 2000  # the latest, which keep their rows; so do those that go on


class Addition(NamedTuple):
    alarm: Alarm
    rows: Array
    before: int  # the rows that it has had


class History:
    """Of one watcher, which also keeps its latest rows for the alarms to come."""

    def __init__(
        self, connection: sa.Connection, watcher: int, layout: Layout, signals: list[str] | None
    ) -> None:
        """Its latest rows are of these `signals`, and of no use to a model with others."""
        self._watcher, self._signals, self._width = watcher, [*layout.signals], layout.width
        self._values = (SIGNALS + len(layout.signals) + len(layout.outputs)) * layout.width
        self._each_end = layout.width * max(min(_EACH_END, _MOST_VALUES // self._values), AFTER)
        self._ours = (history.c.watcher == watcher) & history.c.alarm.is_(None)
        if signals != self._signals:
            connection.execute(history.delete().where(self._ours))
        rows = connection.execute(history.select().where(self._ours).order_by(history.c.id))
        self._recent = collections.deque((row.id, _unpacked(row)) for row in rows)

    def next_of(self, alarm: Alarm, rows: Array, written: Writer) -> Addition:
        """Of its asset's new rows, those that it is to keep. Its course takes note of them."""
        course, tail = Course(**alarm.course), AFTER * self._width
        if course.kept_until is None:
            rows = self._with_earlier(rows, course.first)
        else:
            rows = self._with_earlier(rows, course.latest_began) if course.after >= tail else rows
            rows = rows[rows[:, SECONDS] > course.kept_until]
        until_last = int(np.count_nonzero(rows[:, SECONDS] <= course.last))
        course.after *= not until_last
        rows = rows[: (until_last + tail - course.after) * (course.signals == self._signals)]
        before = course.kept
        if len(rows):
            ends = [*map(moment, written(rows[[0, -1], SECONDS]))]
            course.ends = [(course.ends or ends)[0], ends[1]]
            course.kept, course.kept_until = before + len(rows), float(rows[-1, SECONDS])
            course.after += len(rows) - until_last
        alarm.course = vars(course)
        alarm.followed = alarm.active or (len(rows) > 0 and course.after < tail)
        return Addition(alarm, rows, before)

    def add(
        self, connection: sa.Connection, parts: Sequence[Addition], latest: Array, assets: int
    ) -> None:
        """The middle of a long alarm goes."""
        self._add_recent(connection, latest[np.argsort(latest[:, SECONDS], kind="stable")], assets)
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

    def _with_earlier(self, new: Array, first: float | None) -> Array:
        """An asset's rows from some before `first` on."""
        owner = new[0, OWNER]
        rows = np.vstack([*(own[own[:, OWNER] == owner] for _, own in self._recent), new])
        earlier = np.flatnonzero(rows[:, SECONDS] < (first or 0.0))
        return rows[max(earlier.max(initial=-1) + 1 - BEFORE * self._width, 0) :]

    def _add_recent(self, connection: sa.Connection, rows: Array, assets: int) -> None:
        most = min(BEFORE * assets, _MOST_RECENT_VALUES // self._values) * self._width
        added = connection.execute(
            history.insert().returning(history.c.id), self._row(rows[-most:])
        )
        self._recent.append((added.scalar_one(), rows[-most:]))
        kept = sum(len(own) for _, own in self._recent)
        while kept - len(self._recent[0][1]) >= most:
            kept -= len(self._recent.popleft()[1])
        connection.execute(history.delete().where(self._ours, history.c.id < self._recent[0][0]))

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
