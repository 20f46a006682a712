"""The store of alarms, in SQLite or PostgreSQL."""

import contextlib
import hashlib
import time
from collections.abc import Iterable, Iterator
from dataclasses import fields
from typing import Any

import sqlalchemy as sa

from faultbank.alarms import outbox, schema
from faultbank.alarms.addresses import recipients
from faultbank.alarms.life import BEGAN, SHELVED, STOPPED, Alarm, Change, date_of
from faultbank.alarms.schema import alarms, changes, watchers
from faultbank.core.errors import InputError
from faultbank.storage.database import engine_for, failures_named, file_of, name_of, url_of
from faultbank.storage.lock import locked

_FIELDS = [own.name for own in fields(Alarm) if own.name != "unsaved"]
_FEW = 10
MOST_COUNTED = 1000  # so that a page takes no longer for a large store


class Store:
    def __init__(self, location: str, create: bool) -> None:
        url = url_of(location)
        self.name, self._file = name_of(url), file_of(url)
        if self._file is None and url.get_backend_name() != "postgresql":
            raise InputError(f"--store takes a SQLite file or a PostgreSQL URL, not {self.name}.")
        if self._file is not None and not self._file.is_file():
            if not create or self._file.exists():
                raise InputError(f"{self.name} is no store. `faultbank watch --store` makes one.")
            self._file.parent.mkdir(parents=True, exist_ok=True)
        self._engine, self.addresses = engine_for(url), recipients()
        with self.reading() as connection:
            if not (create or sa.inspect(connection).has_table(schema.about.name)):
                raise InputError(f"{self.name} is no store. `faultbank watch --store` makes one.")
            if self._file is not None:  # so that a reader never waits for the watcher
                connection.exec_driver_sql("PRAGMA journal_mode = WAL")
        with self.writing() as connection:
            if self._file is None:
                connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_key("schema"))))
            self.identity = schema.bring_up_to_date(connection, self.name)

    @contextlib.contextmanager
    def reading(self) -> Iterator[sa.Connection]:
        with failures_named(self.name, "read"), self._engine.connect() as connection:
            yield connection

    @contextlib.contextmanager
    def writing(self) -> Iterator[sa.Connection]:
        """One transaction. What it reads `for_update` is its own until it ends."""
        with failures_named(self.name, "written"), self._engine.begin() as connection:
            if self._file is not None:
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            yield connection

    @contextlib.contextmanager
    def alone_on(self, source: str) -> Iterator[None]:
        """A lock that ends with the process, however that ends."""
        taken = f"Another watcher follows {source} into {self.name}."
        key = _key(f"{self.identity} {source}")
        if self._file is not None:
            file = self._file.resolve()
            with locked(file.with_name(f"{file.name}.{key:x}"), taken):
                yield
            return
        with self.reading() as connection:
            connection.detach()  # the lock ends when it is closed, and not in the pool
            connection.exec_driver_sql("SET LOCAL lock_timeout = '3s'")
            # So that the server notices a machine that has vanished.
            connection.exec_driver_sql("SET tcp_keepalives_idle = 30")
            try:
                connection.execute(sa.select(sa.func.pg_advisory_lock(key)))
            except sa.exc.OperationalError:
                raise InputError(taken) from None
            connection.commit()
            yield

    def close(self) -> None:
        self._engine.dispose()

    def save(self, connection: sa.Connection, changed: Iterable[Alarm]) -> None:
        """With their changes, and the notices of those."""
        known, entries = [], list[dict[str, Any]]()
        for alarm in changed:
            row = {name: getattr(alarm, name) for name in (*_FIELDS, "urgency") if name != "id"}
            if alarm.id is None:
                added = connection.execute(alarms.insert().returning(alarms.c.id), row)
                alarm.id = added.scalar_one()
            else:
                known.append(row | {"which": alarm.id})
            entries += [change._asdict() | {"alarm": alarm.id} for change in alarm.unsaved]
            outbox.post(connection, alarm, self.addresses)
            alarm.unsaved = []
        if known:
            connection.execute(alarms.update().where(alarms.c.id == sa.bindparam("which")), known)
        if entries:
            connection.execute(changes.insert(), entries)

    @contextlib.contextmanager
    def changing(self, number: int) -> Iterator[Alarm | None]:
        with self.writing() as connection:
            found = alarms_where(connection, alarms.c.id == number, for_update=True)
            yield found[0] if found else None
            self.save(connection, found)

    def tend(self) -> None:
        """What time alone brings about: shelves expire, and watchers are missed."""
        now = time.time()
        expired = (alarms.c.state == SHELVED) & (alarms.c.shelved_until <= now)
        missed = watchers.select().where(watchers.c.due_at < now)
        with self.reading() as connection:
            if not (alarms_where(connection, expired) or connection.execute(missed).first()):
                return
        with self.writing() as connection:
            found = [*map(_stopped, stopped := connection.execute(missed.with_for_update()).all())]
            ids = [watcher.id for watcher in stopped]
            connection.execute(watchers.update().where(watchers.c.id.in_(ids)).values(due_at=None))
            for alarm in alarms_where(connection, expired, for_update=True):
                alarm.unshelve()
                found.append(alarm)
            self.save(connection, found)


def alarms_where(
    connection: sa.Connection, *conditions: Any, for_update: bool = False, **page: int
) -> list[Alarm]:
    """The most urgent first. `page` has a `limit` and an `offset`."""
    query = sa.select(*(alarms.c[name] for name in _FIELDS)).where(*conditions)
    if for_update:  # in the same order for all, who then cannot lock each other out
        query = query.order_by(alarms.c.id).with_for_update()
    else:
        query = query.order_by(alarms.c.urgency.desc(), alarms.c.id.desc())
    rows = connection.execute(query.limit(page.get("limit")).offset(page.get("offset")))
    return [Alarm(**row._asdict()) for row in rows]


def latest_at(connection: sa.Connection, watcher: int, place: str) -> list[Alarm]:
    """A few, the latest first, for an update."""
    here = sa.select(alarms.c.id).where(alarms.c.watcher == watcher, alarms.c.place == place)
    ids = connection.execute(here.order_by(alarms.c.id.desc()).limit(_FEW)).scalars().all()
    return alarms_where(connection, alarms.c.id.in_(ids), for_update=True)[::-1]


def count_of(connection: sa.Connection, state: str) -> int:
    some = sa.select(alarms.c.id).where(alarms.c.state == state).limit(MOST_COUNTED).subquery()
    return connection.execute(sa.select(sa.func.count()).select_from(some)).scalar_one()


def changes_of(connection: sa.Connection, alarm: Alarm) -> list[Change]:
    query = sa.select(*(changes.c[name] for name in Change._fields))
    rows = connection.execute(query.where(changes.c.alarm == alarm.id).order_by(changes.c.id))
    return [Change(*row) for row in rows]


def _stopped(watcher: Any) -> Alarm:
    since = date_of(watcher.heard_at)
    text = f"{watcher.plant}: the watcher of {watcher.source} has stopped, since {since}."
    alarm = Alarm(watcher.id, "", STOPPED, STOPPED, text, {"start": since, "ongoing": 1})
    alarm.announce(BEGAN)
    return alarm


def _key(text: str) -> int:
    return int(hashlib.sha256(text.encode()).hexdigest()[:15], 16)
