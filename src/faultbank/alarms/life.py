"""An alarm's life, after ISA-18.2. The plant raises and clears it, and people do the rest."""

import datetime
import time
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from faultbank.core.errors import InputError

STATES = "new", "acknowledged", "shelved", "cleared", "closed"
NEW, ACKNOWLEDGED, SHELVED, CLEARED, CLOSED = STATES
BEGAN, WORSENED, RETURNED, UNSHELVED = "began", "worsened", "returned", "unshelved"
SILENT, STOPPED = "silent", "stopped"  # a source and a watcher; each is its own place and fault
US = "faultbank"
_LONGEST_SHELF = 1000 * 365 * 86_400.0  # seconds
_RANKS = {NEW: 4, ACKNOWLEDGED: 3, CLEARED: 2, SHELVED: 1, CLOSED: 0}


class Refused(InputError):
    """The alarm's state does not allow that."""


class Change(NamedTuple):
    at: float
    by: str
    what: str
    state: str  # from then on
    detail: str


@dataclass
class Alarm:
    watcher: int
    asset: str
    place: str  # its asset or its position; only one alarm is active there at a time
    fault: str
    text: str = ""  # one sentence
    event: dict[str, Any] = field(default_factory=dict)  # an event's columns
    course: dict[str, Any] = field(default_factory=dict)  # as `Course`
    severity: float = 1.0  # from 0 to 1
    state: str = NEW
    active: bool = True  # whether the plant still shows it, whatever people have done
    followed: bool = True  # whether the watcher still looks after it
    raised_at: float = field(default_factory=time.time)
    shelved_until: float | None = None
    closed_as: str | None = None
    id: int | None = None
    unsaved: list[Change] = field(default_factory=list)

    @property
    def urgency(self) -> float:
        """Of those that are over, the latest come first."""
        return _RANKS[self.state] + 0.99 * self.severity * (self.active and self.state != CLOSED)

    def announce(self, what: str) -> None:
        """It has begun, worsened or returned, so it needs attention unless it is set aside."""
        shelved = (self.shelved_until or 0.0) > time.time()
        state = CLOSED if self.state == CLOSED else SHELVED if shelved else NEW
        self.active = self.followed = True
        self._change(US, what, state, self.text)

    def clear(self) -> None:
        self.active = False
        self._change(US, CLEARED, CLOSED if self.state == CLOSED else CLEARED, self.text)

    def acknowledge(self, by: str) -> None:
        self._check_open()
        self.shelved_until = None
        self._change(by, ACKNOWLEDGED, ACKNOWLEDGED if self.active else CLEARED)

    def shelve(self, by: str, until: float) -> None:
        self._check_open()
        if until > time.time() + _LONGEST_SHELF:
            raise InputError("until: an alarm can be shelved for at most a thousand years.")
        if not until > time.time():
            raise InputError("until: that time has passed. Give a later time.")
        self.shelved_until = until
        self._change(by, SHELVED, SHELVED, f"until {date_of(until)}")

    def unshelve(self) -> None:
        self.shelved_until = None
        self._change(US, UNSHELVED, NEW if self.active else CLEARED, self.text)

    def close(self, by: str, fault: str) -> None:
        """What it was can be corrected by closing it again."""
        if fault == self.closed_as:
            self._check_open()
        if self.active and "last" in self.course:
            self.course["vouched_until"] = self.course["last"]
        self.closed_as, self.shelved_until = fault, None
        self._change(by, CLOSED, CLOSED, fault)

    def record(self) -> dict[str, Any]:
        """As programs get it."""
        own = {"id": self.id, "state": self.state, "asset": self.asset or None, "fault": self.fault}
        more = {
            "text": self.text,
            "active": self.active,
            "returns": self.course.get("returns", 0),
            "raised_at": date_of(self.raised_at),
            "shelved_until": self.shelved_until and date_of(self.shelved_until),
            "closed_as": self.closed_as,
        }
        return own | self.event | own | more

    def _check_open(self) -> None:
        if self.state == CLOSED:
            raise Refused(f"Alarm {self.id} is closed already, as '{self.closed_as}'.")

    def _change(self, by: str, what: str, state: str, detail: str = "") -> None:
        self.state = state
        self.unsaved.append(Change(time.time(), by, what, state, detail))


def date_of(seconds: float) -> str:
    return datetime.datetime.fromtimestamp(seconds, datetime.UTC).isoformat(timespec="seconds")
