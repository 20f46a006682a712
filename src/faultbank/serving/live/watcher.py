"""The loop of `faultbank watch`: poll, judge, tell, and only then note how far it has come."""

import contextlib
import json
import math
import re
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol

import pandas as pd

from faultbank.core.errors import InputError, collected_warnings, warn
from faultbank.core.numerics import Array
from faultbank.diagnosis.events import EventList, Writer, plain
from faultbank.logs.options import ASSET
from faultbank.serving.live.judge import Judge, Judged
from faultbank.serving.live.publisher import Publisher
from faultbank.serving.live.source import TOTAL, Source
from faultbank.serving.messages import records_json

_PATIENCE = 0.1  # seconds of one poll
_REMINDER = 600.0  # seconds before the same kind of warning comes again
_MOST_KINDS = 1000
_AGEING = 1.25  # a growing event is told again each time that it has become this much longer
_STATE_FORMAT = 2
_UNSAVED = 8  # times as long as the last saving took, before the next: a fleet's state is large
_UNREACHED = 30.0  # seconds after which --once gives a source up
_CONNECTION_NEWS = re.compile(r"^Watching | is connected\.$| Trying again\.$")


class Keeper(Protocol):
    """Where a watcher's place is kept: a state file, or a store with its alarms."""

    name: str

    def held(self) -> contextlib.AbstractContextManager[str]:
        """What was saved last. No other watcher saves there until the block ends."""

    def add(self, verdicts: pd.DataFrame, seconds: Array, written: Writer, samples: Array) -> None:
        """New verdicts, whose alarms are saved with the next state."""

    def listen(self, heard: bool, silent: bool) -> bool:
        """Whether the source's delivery or silence is news to save."""

    def save(self, state: str) -> None: ...


class EventNews:
    """A row for an event when it begins, when its fault or its trend changes, and when it ends.

    One that grows also gets a row now and then, for its forecast.
    """

    def __init__(self, events: EventList) -> None:
        self.events, self.told = events, dict[str, list[str]]()

    def of(self, judged: Judged) -> pd.DataFrame:
        self.events.add(judged.verdicts, judged.seconds, judged.written)
        table = self.events.table(up_to_date=True)
        self.events.forget_closed()
        places = map(str, table.get(ASSET, table.get("position", [""] * len(table))))
        news = []
        for place, rows, event in zip(places, table["rows"], table.itertuples(), strict=True):
            age = int(math.log(rows, _AGEING)) if event.trend == "growing" else 0
            now = [str(own) for own in (event.start, event.fault, event.trend, age)]
            news.append(self.told.pop(place, None) != now or not event.ongoing)
            self.told |= {place: now} if event.ongoing else {}
        return table.loc[news]


@dataclass
class Watcher:
    source: Source
    judge: Judge
    write: Callable[[pd.DataFrame], None]
    say: Callable[[str], None]
    silence: float  # seconds without data that are worth a warning
    news: EventNews | None = None
    publisher: Publisher | None = None
    keeper: Keeper | None = None
    shown: Callable[[pd.DataFrame], pd.DataFrame] = lambda verdicts: verdicts
    _unsaved: bool = False
    _next_saving: float = 0.0
    _heard: float = field(default_factory=time.monotonic)
    _silent: bool = False
    _unsaid: dict[str, str] = field(default_factory=dict)
    _said: dict[str, float] = field(default_factory=dict)

    def run(self, stopped: Callable[[], bool], once: bool = False) -> None:
        with contextlib.ExitStack() as held:
            if self.publisher is not None:
                held.callback(self.publisher.close)
            with self._warnings_said():
                self.source.open(self._resumed(held))
                held.callback(self.source.close)
                self._save()
            while not stopped():
                with self._warnings_said():
                    self.step()
                if once and self._is_done():
                    break
            with self._warnings_said(last=True):
                self._save()
            if self.publisher and not self.keeper and (left := self.publisher.unconfirmed):
                self.say(f"Warning: {len(left):,} rows could not be published.")
            if self.publisher and self.publisher.refused:
                raise InputError(f"The broker refused {self.publisher.refused:,} rows.")

    def step(self) -> None:
        delivery = self.source.poll(_PATIENCE)
        self._listen(bool(delivery.tables or delivery.rows or delivery.readings))
        tables = []
        for judged in self.judge.judge(delivery):
            if self.keeper is not None:
                self.keeper.add(*judged)
            tables.append(self.news.of(judged) if self.news else self.shown(judged.verdicts))
        for table in tables:
            self.write(table)
        waiting = 0
        if self.publisher is not None:
            waiting = len(self.publisher.unconfirmed)
            rows = (row for table in tables for row in json.loads(records_json(table)))
            self.publisher.send(map(json.dumps, rows))
            waiting -= len(self.publisher.unconfirmed)
        self._unsaved |= bool(delivery or tables or waiting)
        if not self._unsaved:
            self.source.commit()
        elif time.monotonic() >= self._next_saving:
            self._save()

    @property
    def has_saved(self) -> bool:
        return self._next_saving > 0

    def _is_done(self) -> bool:
        if not self.source.connected and time.monotonic() - self._heard > _UNREACHED:
            raise InputError(f"{self.source.name} cannot be reached.")
        return self.source.caught_up

    def _listen(self, heard: bool) -> None:
        quiet_for = time.monotonic() - self._heard
        if heard and self._silent:
            self.say(f"{self.source.name} delivers again, after {quiet_for:.0f} s.")
        elif not heard and not self._silent and quiet_for > self.silence:
            self.say(f"Warning: {self.source.name} has been silent for {quiet_for:.0f} s.")
        self._silent = not heard and quiet_for > self.silence
        self._heard = time.monotonic() if heard else self._heard
        if self.keeper is not None:
            self._unsaved |= self.keeper.listen(heard, self._silent)

    @contextlib.contextmanager
    def _warnings_said(self, last: bool = False) -> Iterator[None]:
        """Those that differ only in their numbers are of one kind, and are not repeated at once.

        The number in a signal's name does count. A total is said later, or at the `last`.
        """
        with collected_warnings() as messages:
            try:
                yield
            finally:
                now = time.monotonic()
                for message in messages:
                    kind = re.sub(r"(?<![A-Za-z_])\d[\d.,]*", "0", message)
                    kind += str([name for name in self.judge.signals if f"'{name}'" in message])
                    if _CONNECTION_NEWS.search(message):
                        self.say(message)
                    elif TOTAL in message or self._is_due(kind, now):
                        self._unsaid[kind] = message
                for kind in [own for own in self._unsaid if last or self._is_due(own, now)]:
                    self.say(f"Warning: {self._unsaid.pop(kind)}")
                    self._said = dict([*self._said.items()][-_MOST_KINDS:]) | {kind: now}

    def _is_due(self, kind: str, now: float) -> bool:
        return now - self._said.get(kind, -math.inf) >= _REMINDER

    def _save(self) -> None:
        began = time.monotonic()
        if self.keeper is not None:
            self.keeper.save(json.dumps(self._state(), default=plain))
        self.source.commit()
        self._unsaved = False
        self._next_saving = time.monotonic() + _UNSAVED * (time.monotonic() - began)

    def _state(self) -> dict[str, Any]:
        return {
            "faultbank": "watch",
            "format": _STATE_FORMAT,
            "source": self.source.name,
            "position": self.source.position,
            "judge": self.judge.state,
            "events": self.news and {"open": self.news.events.state, "told": self.news.told},
            "unpublished": self.publisher.unconfirmed if self.publisher else [],
        }

    def _resumed(self, held: contextlib.ExitStack) -> dict[str, Any] | None:
        """The source's position. The keeper is ours until `held` ends."""
        if self.keeper is None:
            return None
        if not (text := held.enter_context(self.keeper.held())):
            return {}
        state, path = json.loads(text), self.keeper.name
        if int(state["format"]) > _STATE_FORMAT:
            raise InputError(f"{path} is of a newer format. Upgrade faultbank.")
        try:
            self.judge.resume(state["judge"])
            if self.news and state["events"]:
                self.news.events.resume(state["events"]["open"])
                self.news.told = state["events"]["told"]
        except InputError:
            warn(f"{path} is from another model or estimator. Filters restart where it stopped.")
        if self.publisher is not None:
            self.publisher.send(state["unpublished"])
        return dict(state["position"])
