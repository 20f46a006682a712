"""A watcher's side of the store: its alarms, their history and its place, in one transaction."""

import contextlib
import json
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
import sqlalchemy as sa

from faultbank.alarms.following import SETTLING, Course, Event, Follower
from faultbank.alarms.history import (
    ALARM,
    JUDGED,
    OWNER,
    POSITION,
    SECONDS,
    Addition,
    History,
)
from faultbank.alarms.life import SILENT, STOPPED, Alarm
from faultbank.alarms.notices import tended
from faultbank.alarms.presence import Presence
from faultbank.alarms.schema import alarms, places
from faultbank.alarms.store import Store, alarms_where, latest_at
from faultbank.core.numerics import Array
from faultbank.diagnosis.events import EventList, Writer, plain
from faultbank.diagnosis.model import Model
from faultbank.logs.options import ASSET
from faultbank.logs.tidy.assets import asset_name
from faultbank.logs.treating import seconds_per_unit

_RECURRENCE_ROWS, _RECURRENCE = 2000, 86_400.0  # whichever is longer; the second in seconds


class Recorder:
    def __init__(
        self, store: Store, model: Model, source: str, say: Callable[[str], None], gap: float | None
    ) -> None:
        """`gap` is as for `Presence`."""
        self.name, self._store, self._model, self._source = store.name, store, model, source
        self._say, self._presence = say, Presence(store, model.name, source, gap)
        self._events, self._assets = EventList(model.monitor.faults), dict[str, int]()
        self._new: list[tuple[pd.DataFrame, Array]] = []
        self._written: Writer = np.asarray

    @contextlib.contextmanager
    def held(self) -> Iterator[str]:
        """The watcher's state as it was saved. No other writes for this source in the block."""
        with contextlib.closing(self._store), self._store.alone_on(self._source):
            with self._store.writing() as connection:
                state = self._take_over(connection)
            with tended(self._store, self._say, self._presence.beat):
                yield state

    def add(self, verdicts: pd.DataFrame, seconds: Array, written: Writer, samples: Array) -> None:
        codes, assets = pd.factorize(verdicts[ASSET]) if ASSET in verdicts else (0, [""])
        numbers = [self._assets.setdefault(asset_name(own), len(self._assets)) for own in assets]
        columns = [
            np.broadcast_to(np.array(numbers)[codes], len(verdicts)),
            np.broadcast_to(verdicts.get("position", 0.0), len(verdicts)),
            seconds,
            *(verdicts[name] for name in ("score", "alarm")),
            np.where(verdicts["note"].str.startswith("starting"), -1, verdicts["judged"]),
            samples,
            *(verdicts[f"expected.{name}"] for name in self._model.layout.outputs),
        ]
        self._new.append((verdicts, np.column_stack(columns).astype(float)))
        self._written = written

    def listen(self, heard: bool, silent: bool) -> bool:
        return self._presence.listen(heard, silent)

    def save(self, state: str) -> None:
        with self._store.writing() as connection:
            self._presence.sign(connection)
            if self._new:
                self._record(connection)
            signals = self._model.layout.signals
            own = {"events": self._events.state, "assets": [*self._assets], "signals": signals}
            saved = {"state": state, "recorder": json.dumps(own, default=plain)}
            connection.execute(places.update().where(places.c.watcher == self._id).values(saved))

    def _take_over(self, connection: sa.Connection) -> str:
        self._id, layout = self._presence.take_over(connection), self._model.layout
        saved = connection.execute(places.select().where(places.c.watcher == self._id)).first()
        if saved is None:
            connection.execute(places.insert().values(watcher=self._id))
        own = json.loads(saved.recorder) if saved and saved.recorder else {}
        if own:
            self._events.resume(own["events"])
            self._assets = {name: number for number, name in enumerate(own["assets"])}
        self._history = History(connection, self._id, layout, own.get("signals"))
        return (saved and saved.state) or ""

    def _record(self, connection: sa.Connection) -> None:
        ours = alarms.c.watcher == self._id, alarms.c.followed.is_(True)
        followed = alarms_where(connection, *ours, for_update=True)
        (tables, parts), self._new = zip(*self._new, strict=True), []
        rows, at_place = np.vstack(parts), dict[str, list[Alarm]]()
        for alarm in followed:
            if alarm.place not in (SILENT, STOPPED):
                at_place.setdefault(alarm.place, []).append(alarm)
        known = [self._assets.get(own[0].asset, -1) for own in at_place.values()]
        wanted = np.isin(rows[:, OWNER], [*known, *np.unique(rows[rows[:, ALARM] > 0, OWNER])])
        events, additions = self._events_of(tables, rows, wanted), list[Addition]()
        by_owner = rows[wanted][np.lexsort(rows[wanted][:, [SECONDS, OWNER]].T)]
        for place in at_place | events:
            asset, position = json.loads(place)
            owner = self._assets.get(asset, -1)
            own = by_owner[slice(*np.searchsorted(by_owner[:, OWNER], [owner, owner + 1]))]
            quiet = (own[:, POSITION] == position) & (own[:, JUDGED] > own[:, ALARM])
            follower = Follower(
                self._model,
                at_place.get(place, []),
                partial(latest_at, connection, self._id, place),
                partial(self._new_alarm, asset, place),
                self._recurrence,
            )
            follower.follow(events.get(place, []), own[quiet, SECONDS], -1 in own[:, JUDGED])
            if len(own):
                additions += [self._history.next_of(a, own, self._written) for a in follower.alarms]
        has_new = any(addition.alarm.id is None for addition in additions)
        self._store.save(connection, (addition.alarm for addition in additions))
        self._history.add(connection, additions, rows, len(self._assets))
        if has_new:
            self._history.forget_old(connection)

    def _events_of(
        self, tables: tuple[pd.DataFrame, ...], rows: Array, wanted: Array
    ) -> dict[str, list[Event]]:
        """By place, each as it was every few rows, so that a long log hides no turn of one."""
        found: dict[str, list[Event]] = {}
        if not wanted.any():
            return found
        order = np.flatnonzero(wanted)[np.argsort(rows[wanted, SECONDS], kind="stable")]
        verdicts, rows = pd.concat(tables, ignore_index=True).iloc[order], rows[order]
        counts = pd.Series(order).groupby(rows[:, OWNER]).cumcount()
        is_open = True
        for part in counts.groupby(
            counts // (SETTLING * self._model.layout.width)
        ).indices.values():
            if is_open or rows[part, ALARM].any():
                self._events.add(verdicts.iloc[part], rows[part, SECONDS], self._written)
                records = self._events.table(up_to_date=True, seconds=True).to_dict("records")
                self._events.forget_closed()
                is_open = bool(records)
                for record in records:
                    event = {str(name): plain(value) for name, value in record.items()}
                    place = [asset_name(event.get(ASSET, "")), float(event.get("position", 0.0))]
                    found.setdefault(json.dumps(place), []).append(event)
        return found

    def _new_alarm(self, asset: str, place: str, event: Event) -> Alarm:
        model, course = self._model, Course(event["first"], self._model.fingerprint)
        course.signals, course.outputs = [*model.layout.signals], [*model.layout.outputs]
        return Alarm(self._id, asset, place, event["fault"], course=vars(course))

    @property
    def _recurrence(self) -> float:
        unit = seconds_per_unit(self._model.layout.time, self._model.layout.conventions)
        return max(
            _RECURRENCE_ROWS * self._model.monitor.sampling.step, _RECURRENCE / unit if unit else 0
        )
