"""A watcher's signs of life in a store, and the alarms for when it or its source gives none."""

import time
import uuid

import sqlalchemy as sa

from faultbank.alarms.life import BEGAN, CLEARED, RETURNED, SILENT, STOPPED, Alarm, date_of
from faultbank.alarms.schema import alarms, watchers
from faultbank.alarms.store import Store, alarms_where, latest_at
from faultbank.core.errors import InputError, warn

_BEAT, _GRACE = 5.0, 30.0  # seconds between signs of life, and without one that mean a stop
# Under a scheduler: the least grace, that before a second run shows its pace, and the runs missed.
_SCHEDULED_GRACE, _FIRST_GRACE, _MISSED_RUNS = 600.0, 25 * 3600.0, 3


class Presence:
    def __init__(self, store: Store, plant: str, source: str, gap: float | None) -> None:
        """Only a watcher that runs once gives the `gap`, in seconds, that its rows may have."""
        self._store, self._plant, self._source, self._gap = store, plant, source, gap
        self._owner, self._grace = uuid.uuid4().hex, _GRACE
        self._delivered_at = self._signed_at = time.time()
        self._silent: bool | None = None  # until the source has shown which

    def take_over(self, connection: sa.Connection) -> int:
        """The number of its source's watcher, for which no earlier process can write any more."""
        mine, now = watchers.c.source == self._source, time.time()
        known = connection.execute(watchers.select().where(mine).with_for_update()).first()
        if known is None:
            self._warn_of_other_queries(connection)
            connection.execute(watchers.insert().values(source=self._source))
        if self._gap is not None:
            missed = _MISSED_RUNS * (now - known.heard_at) if known else _FIRST_GRACE
            self._grace = max(missed, _SCHEDULED_GRACE)
            self._delivered_at = known.delivered_at if known else now
        ours = watchers.update().where(mine).values(plant=self._plant, owner=self._owner)
        self._id: int = connection.execute(ours.returning(watchers.c.id)).scalar_one()
        self.sign(connection)
        return self._id

    def listen(self, heard: bool, silent: bool) -> bool:
        """Whether that is news."""
        if heard:
            self._delivered_at = time.time()
        elif self._gap is not None:
            silent = time.time() - self._delivered_at > max(self._gap, _SCHEDULED_GRACE)
        before, self._silent = self._silent, silent if heard or silent else self._silent
        return self._silent != before

    def sign(self, connection: sa.Connection) -> None:
        """Give a sign of life, and raise or clear the two alarms."""
        self._signed_at = now = time.time()
        times = {"heard_at": now, "due_at": now + self._grace, "delivered_at": self._delivered_at}
        mine = watchers.update().where(watchers.c.id == self._id, watchers.c.owner == self._owner)
        if not connection.execute(mine.values(times)).rowcount:
            raise InputError(
                f"Another watcher has taken {self._source} over in {self._store.name}."
            )
        ours = alarms.c.watcher == self._id, alarms.c.place.in_((SILENT, STOPPED)), alarms.c.active
        active = alarms_where(connection, *ours, for_update=True)
        changed = [_ended(own) for own in active if own.place == STOPPED or self._silent is False]
        if self._silent and all(own.place != SILENT for own in active):
            changed.append(self._silence(connection))
        self._store.save(connection, changed)

    def beat(self) -> None:
        if time.time() > self._signed_at + _BEAT:
            with self._store.writing() as connection:
                self.sign(connection)

    def _warn_of_other_queries(self, connection: sa.Connection) -> None:
        database, is_query, _ = self._source.partition(", query ")
        alike = watchers.c.source.startswith(database + is_query, autoescape=True)
        known = watchers.select().where(alike, watchers.c.plant == self._plant)
        if is_query and connection.execute(known).first():
            warn(
                f"{self._store.name} knows this plant by another query. This one is a new source, "
                "which is read from its beginning, so its alarms may be raised again."
            )

    def _silence(self, connection: sa.Connection) -> Alarm:
        earlier = [
            own for own in latest_at(connection, self._id, SILENT)[:1] if own.state == CLEARED
        ]
        alarm = earlier[0] if earlier else Alarm(self._id, "", SILENT, SILENT)
        alarm.event = {"start": (since := date_of(self._delivered_at)), "ongoing": 1}
        alarm.text = f"{self._plant}: {self._source} has been silent since {since}."
        alarm.course = {"returns": alarm.course.get("returns", -1) + 1}
        alarm.announce(RETURNED if earlier else BEGAN)
        return alarm


def _ended(alarm: Alarm) -> Alarm:
    alarm.event |= {"end": date_of(time.time()), "ongoing": 0}
    alarm.text = f"{alarm.text.removesuffix('.')}, until {alarm.event['end']}."
    alarm.clear()
    alarm.followed = False
    return alarm
