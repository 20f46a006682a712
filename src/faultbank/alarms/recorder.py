"""A watcher's side of the store: its alarms, their history and its place, in one transaction."""

import contextlib
import json
import time
import uuid
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
import sqlalchemy as sa

from faultbank.alarms.following import Course, Event, Follower
from faultbank.alarms.history import (
    AFTER,
    ALARM,
    JUDGED,
    OWNER,
    POSITION,
    SECONDS,
    SIGNALS,
    History,
)
from faultbank.alarms.life import BEGAN, CLEARED, RETURNED, SILENT, STOPPED, Alarm, date_of
from faultbank.alarms.notices import tended
from faultbank.alarms.schema import alarms, history, places, watchers
from faultbank.alarms.store import Store, alarms_where
from faultbank.core.errors import InputError
from faultbank.core.numerics import Array
from faultbank.diagnosis import sentences
from faultbank.diagnosis.events import EventList, Writer, plain
from faultbank.diagnosis.model import Model
from faultbank.logs.options import ASSET
from faultbank.logs.tidy.assets import asset_name

_BEAT, _GRACE = 5.0, 30.0  # seconds between signs of life, and without one that mean a stop
# Under a scheduler: the least grace, that before a second run shows its pace, and the runs missed.
_SCHEDULED_GRACE, _FIRST_GRACE, _MISSED_RUNS = 600.0, 25 * 3600.0, 3
_RECURRENCE_ROWS, _RECURRENCE = 2000, 86_400.0  # whichever is longer; the second in seconds
_CANDIDATES = 10  # earlier alarms at a place


class Recorder:
    def __init__(
        self, store: Store, model: Model, source: str, say: Callable[[str], None], gap: float | None
    ) -> None:
        """Only a watcher that runs once gives the `gap`, in seconds, that its rows may have."""
        self.name, self._store, self._model, self._source = store.name, store, model, source
        self._say, self._gap, self._owner = say, gap, uuid.uuid4().hex
        self._events, self._assets = EventList(model.monitor.faults), dict[str, int]()
        self._new: list[tuple[pd.DataFrame, Array]] = []
        self._written: Writer = np.asarray
        self._delivered_at = self._beat_at = time.time()
        self._silent: bool | None = None  # until the source has shown which
        self._grace = _GRACE

    @contextlib.contextmanager
    def held(self) -> Iterator[str]:
        """The watcher's state as it was saved. No other writes for this source in the block."""
        with contextlib.closing(self._store), self._store.alone_on(self._source):
            with self._store.writing() as connection:
                state = self._take_over(connection)
            with tended(self._store, self._say, self._beat):
                yield state

    def add(self, verdicts: pd.DataFrame, seconds: Array, written: Writer, samples: Array) -> None:
        codes, assets = pd.factorize(verdicts[ASSET]) if ASSET in verdicts else (0, [""])
        numbers = [self._assets.setdefault(asset_name(own), len(self._assets)) for own in assets]
        columns = [
            np.broadcast_to(np.array(numbers)[codes], len(verdicts)),
            np.broadcast_to(verdicts.get("position", 0.0), len(verdicts)),
            seconds,
            *(verdicts[name] for name in ("score", "alarm", "judged")),
            samples,
            *(verdicts[f"expected.{name}"] for name in self._model.layout.outputs),
        ]
        self._new.append((verdicts, np.column_stack(columns).astype(float)))
        self._written = written

    def listen(self, heard: bool, silent: bool) -> bool:
        """Whether that is news."""
        if heard:
            self._delivered_at = time.time()
        elif self._gap is not None:
            silent = time.time() - self._delivered_at > max(self._gap, _SCHEDULED_GRACE)
        before, self._silent = self._silent, silent if heard or silent else self._silent
        return self._silent != before

    def save(self, state: str) -> None:
        with self._store.writing() as connection:
            if not self._sign(connection):
                raise InputError(f"Another watcher has taken over {self._source} in {self.name}.")
            ours = alarms.c.watcher == self._id, alarms.c.followed.is_(True)
            followed = alarms_where(connection, *ours, for_update=True)
            changed, parts = self._of_the_source(connection, followed), []
            if self._new:
                parts = self._of_new_rows(connection, followed, changed)
            has_new = any(alarm.id is None for alarm in changed)
            self._store.save(connection, changed)
            self._history.add(connection, parts)
            if has_new:
                self._history.forget_old(connection)
            own = {
                "events": self._events.state,
                "assets": [*self._assets],
                "at": self._delivered_at,
            }
            saved = {"state": state, "recorder": json.dumps(own, default=plain)}
            connection.execute(places.update().where(places.c.watcher == self._id).values(saved))

    def _take_over(self, connection: sa.Connection) -> str:
        layout, mine = self._model.layout, watchers.c.source == self._source
        known = connection.execute(watchers.select().where(mine).with_for_update()).first()
        facts = {"plant": self._model.name, "signals": [*layout.signals], "owner": self._owner}
        if known is None:
            added = watchers.insert().values(source=self._source).returning(watchers.c.id)
            self._id = connection.execute(added).scalar_one()
            connection.execute(places.insert().values(watcher=self._id, state="", recorder=""))
        else:
            self._id = known.id
            if known.signals != facts["signals"]:
                recent = history.c.watcher == known.id, history.c.alarm.is_(None)
                connection.execute(history.delete().where(*recent))
        if self._gap is not None:
            pace = time.time() - known.heard_at if known else _FIRST_GRACE / _MISSED_RUNS
            self._grace = max(_MISSED_RUNS * pace, _SCHEDULED_GRACE)
        connection.execute(watchers.update().where(mine).values(facts))
        self._sign(connection)
        columns = SIGNALS + len(layout.signals) + len(layout.outputs)
        self._history = History(connection, self._id, columns, layout.width)
        saved = connection.execute(places.select().where(places.c.watcher == self._id)).one()
        if saved.recorder:
            own = json.loads(saved.recorder)
            self._events.resume(own["events"])
            self._assets = {name: number for number, name in enumerate(own["assets"])}
            self._delivered_at = own["at"] if self._gap is not None else time.time()
        return str(saved.state)

    def _sign(self, connection: sa.Connection) -> bool:
        """Give a sign of life, if this is still the one watcher of its source."""
        self._beat_at = now = time.time()
        mine = watchers.update().where(watchers.c.id == self._id, watchers.c.owner == self._owner)
        return bool(
            connection.execute(mine.values(heard_at=now, due_at=now + self._grace)).rowcount
        )

    def _beat(self) -> None:
        if time.time() > self._beat_at + _BEAT:
            with self._store.writing() as connection:
                if self._sign(connection):
                    missed = (
                        alarms.c.watcher == self._id,
                        alarms.c.place == STOPPED,
                        alarms.c.active,
                    )
                    self._store.save(
                        connection, map(_ended, alarms_where(connection, *missed, for_update=True))
                    )

    def _of_the_source(self, connection: sa.Connection, followed: list[Alarm]) -> list[Alarm]:
        """The alarms on the watcher and on its source that change."""
        over = {STOPPED} | ({SILENT} if self._silent is False else set())
        changed = [_ended(alarm) for alarm in followed if alarm.place in over]
        if self._silent and all(alarm.place != SILENT for alarm in followed):
            since = date_of(self._delivered_at)
            earlier = [own for own in self._earlier(connection, SILENT)[:1] if own.state == CLEARED]
            alarm = earlier[0] if earlier else Alarm(self._id, "", SILENT, SILENT)
            alarm.text = f"{self._model.name}: {self._source} has been silent since {since}."
            alarm.event = {"start": since, "ongoing": 1}
            alarm.course = {"returns": alarm.course.get("returns", -1) + 1}
            alarm.announce(RETURNED if earlier else BEGAN)
            changed.append(alarm)
        return changed

    def _of_new_rows(
        self, connection: sa.Connection, followed: list[Alarm], changed: list[Alarm]
    ) -> list[tuple[Alarm, Array, int]]:
        """Adds to `changed`, and gives the rows that are new in each alarm's history."""
        (tables, parts), self._new = zip(*self._new, strict=True), []
        rows, at_place = np.vstack(parts), dict[str, list[Alarm]]()
        for alarm in followed:
            if alarm.place not in (SILENT, STOPPED):
                at_place.setdefault(alarm.place, []).append(alarm)
        known = [self._assets.get(own[0].asset, -1) for own in at_place.values()]
        wanted = np.isin(rows[:, OWNER], [*known, *np.unique(rows[rows[:, ALARM] > 0, OWNER])])
        events, additions = self._events_of(tables, rows, wanted), []
        by_owner = rows[wanted][np.lexsort(rows[wanted][:, [SECONDS, OWNER]].T)]
        for place in at_place | events:
            asset, position = json.loads(place)
            owner = self._assets.get(asset, -1)
            own = by_owner[slice(*np.searchsorted(by_owner[:, OWNER], [owner, owner + 1]))]
            quiet = (own[:, POSITION] == position) & (own[:, JUDGED] > own[:, ALARM])
            follower = Follower(
                self._model,
                at_place.get(place, []),
                partial(self._earlier, connection, place),
                partial(self._new_alarm, asset, place),
                self._recurrence,
            )
            follower.follow(events.get(place, []), own[quiet, SECONDS])
            if len(own):
                changed += follower.alarms
                additions += [self._addition(alarm, owner, own) for alarm in follower.alarms]
        latest = rows[np.argsort(rows[:, SECONDS], kind="stable")]
        self._history.add_recent(connection, latest, len(self._assets))
        return additions

    def _events_of(
        self, tables: tuple[pd.DataFrame, ...], rows: Array, wanted: Array
    ) -> dict[str, list[Event]]:
        """By place."""
        found: dict[str, list[Event]] = {}
        if wanted.any():
            verdicts = pd.concat(tables, ignore_index=True)[wanted]
            self._events.add(verdicts, rows[wanted, SECONDS], self._written)
            for record in self._events.table(up_to_date=True, seconds=True).to_dict("records"):
                event = {str(name): plain(value) for name, value in record.items()}
                place = [asset_name(event.get(ASSET, "")), float(event.get("position", 0.0))]
                found.setdefault(json.dumps(place), []).append(event)
            self._events.forget_closed()
        return found

    def _addition(self, alarm: Alarm, owner: int, rows: Array) -> tuple[Alarm, Array, int]:
        course, layout = Course(**alarm.course), self._model.layout
        if course.kept_until is None or course.after >= AFTER * layout.width:
            began = course.first if course.kept_until is None else course.latest_began
            rows = self._history.before(owner, rows, began or 0.0)
        rows = rows[
            rows[:, SECONDS] > (-np.inf if course.kept_until is None else course.kept_until)
        ]
        until_last = np.count_nonzero(rows[:, SECONDS] <= course.last)
        course.after *= not until_last
        rows = rows[: until_last + AFTER * layout.width - course.after]
        rows = rows[: len(rows) * (course.signals == [*layout.signals])]
        before = course.kept
        if len(rows):
            ends = [*map(sentences.moment, self._written(rows[[0, -1], SECONDS]))]
            course.ends = [*(course.ends or ends)[:1], ends[1]]
            course.kept, course.kept_until = before + len(rows), float(rows[-1, SECONDS])
            course.after += len(rows) - int(until_last)
        alarm.course = vars(course)
        alarm.followed = alarm.active or (bool(len(rows)) and course.after < AFTER * layout.width)
        return alarm, rows, before

    def _earlier(self, connection: sa.Connection, place: str) -> list[Alarm]:
        here = alarms.c.watcher == self._id, alarms.c.place == place
        latest = sa.select(alarms.c.id).where(*here).order_by(alarms.c.id.desc()).limit(_CANDIDATES)
        ids = connection.execute(latest).scalars().all()
        return alarms_where(connection, alarms.c.id.in_(ids), for_update=True)[::-1]

    def _new_alarm(self, asset: str, place: str, event: Event) -> Alarm:
        model, course = self._model, Course(event["first"], self._model.fingerprint)
        course.signals, course.outputs = [*model.layout.signals], [*model.layout.outputs]
        return Alarm(self._id, asset, place, event["fault"], course=vars(course))

    @property
    def _recurrence(self) -> float:
        unit = sentences.seconds_per_time_unit(self._model.layout)
        return max(
            _RECURRENCE_ROWS * self._model.monitor.sampling.step, _RECURRENCE / unit if unit else 0
        )


def _ended(alarm: Alarm) -> Alarm:
    alarm.event |= {"end": date_of(time.time()), "ongoing": 0}
    alarm.text = f"{alarm.text.removesuffix('.')}, until {alarm.event['end']}."
    alarm.clear()
    alarm.followed = False
    return alarm
