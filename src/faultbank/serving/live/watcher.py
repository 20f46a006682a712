"""The loop of `faultbank watch`: poll, judge, tell, and only then note how far it has come."""

import contextlib
import json
import math
import re
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from faultbank.core.errors import InputError, collected_warnings, warn
from faultbank.diagnosis.events import EventList
from faultbank.logs.options import ASSET
from faultbank.serving.live.judge import Judge, Judged
from faultbank.serving.live.publisher import Publisher
from faultbank.serving.live.source import Source
from faultbank.serving.messages import records_json
from faultbank.storage.atomic import write_file

_PATIENCE = 0.1  # seconds of one poll
_REMINDER = 600.0  # seconds before the same kind of warning comes again
_MOST_KINDS = 1000
_AGEING = 1.25  # a growing event is told again each time that it has become this much longer
_STATE_FORMAT = 2
_CONNECTION_NEWS = re.compile(r"^Watching | is connected\.$| Trying again\.$")


class EventNews:
    """A row for an event when it begins, when its fault or its trend changes, and when it ends.

    One that grows also gets a row now and then, for its forecast.
    """

    def __init__(self, events: EventList) -> None:
        self.events, self.told = events, dict[str, list[str]]()

    def of(self, judged: Judged) -> pd.DataFrame:
        self.events.add(*judged)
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
    state_file: Path | None = None
    _heard: float = field(default_factory=time.monotonic)
    _silent: bool = False
    _said: dict[str, float] = field(default_factory=dict)

    def run(self, stopped: Callable[[], bool]) -> None:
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
            if self.publisher and not self.state_file and (left := self.publisher.unconfirmed):
                self.say(f"Warning: {len(left):,} rows could not be published.")
            if self.publisher and self.publisher.refused:
                raise InputError(f"The broker refused {self.publisher.refused:,} rows.")

    def step(self) -> None:
        delivery = self.source.poll(_PATIENCE)
        self._listen(bool(delivery.tables or delivery.rows or delivery.readings))
        tables = [
            self.news.of(judged) if self.news else judged.verdicts
            for judged in self.judge.judge(delivery)
        ]
        for table in tables:
            self.write(table)
        waiting = 0
        if self.publisher is not None:
            waiting = len(self.publisher.unconfirmed)
            rows = (row for table in tables for row in json.loads(records_json(table)))
            self.publisher.send(map(json.dumps, rows))
            waiting -= len(self.publisher.unconfirmed)
        if delivery or tables or waiting:
            self._save()
        self.source.commit()

    def _listen(self, heard: bool) -> None:
        quiet_for = time.monotonic() - self._heard
        if heard and self._silent:
            self.say(f"{self.source.name} delivers again, after {quiet_for:.0f} s.")
        elif not heard and not self._silent and quiet_for > self.silence:
            self.say(f"Warning: {self.source.name} has been silent for {quiet_for:.0f} s.")
        self._silent = not heard and quiet_for > self.silence
        self._heard = time.monotonic() if heard else self._heard

    @contextlib.contextmanager
    def _warnings_said(self) -> Iterator[None]:
        """Those that differ only in their numbers are of one kind, and are not repeated at once.

        The number in a signal's name does count.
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
                    elif now - self._said.get(kind, -_REMINDER) >= _REMINDER:
                        self.say(f"Warning: {message}")
                        self._said = dict([*self._said.items()][-_MOST_KINDS:]) | {kind: now}

    def _save(self) -> None:
        if self.state_file is None:
            return
        state = {
            "faultbank": "watch",
            "format": _STATE_FORMAT,
            "source": self.source.name,
            "position": self.source.position,
            "judge": self.judge.state,
            "events": self.news and {"open": self.news.events.state, "told": self.news.told},
            "unpublished": self.publisher.unconfirmed if self.publisher else [],
        }
        write_file(self.state_file, json.dumps(state, default=_plain))

    def _resumed(self, held: contextlib.ExitStack) -> dict[str, Any] | None:
        """The source's position. The state file is ours until `held` ends."""
        from filelock import FileLock, Timeout

        if (path := self.state_file) is None:
            return None
        path.absolute().parent.mkdir(parents=True, exist_ok=True)
        try:
            held.enter_context(FileLock(path.with_name(f".{path.name}.lock"), timeout=1))
        except Timeout as error:
            raise InputError(f"Another watcher uses {path}. Give each its own --state.") from error
        if not path.exists() or not path.stat().st_size:
            return {}
        state = _read_state(path, self.source.name)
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


def _read_state(path: Path, source: str) -> dict[str, Any]:
    try:
        state: dict[str, Any] = json.loads(path.read_bytes())
        kind, version, known = state["faultbank"], int(state["format"]), state["source"]
    except (OSError, ValueError, KeyError, TypeError):
        kind = None
    if kind != "watch":
        raise InputError(
            f"{path} is no watcher's state, and is left alone. Choose another --state."
        )
    if version > _STATE_FORMAT:
        raise InputError(f"{path} is of a newer format. Upgrade faultbank.")
    if known != source:
        raise InputError(f"{path} is the state of a watcher on {known}. Choose another --state.")
    return state


def _plain(value: Any) -> Any:
    return None if pd.isna(value) else value.item() if hasattr(value, "item") else str(value)
