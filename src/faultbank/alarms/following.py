"""From the events at one place to its alarms. A fault that comes and goes is one alarm."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from faultbank.alarms.life import BEGAN, CLOSED, NEW, RETURNED, WORSENED, Alarm
from faultbank.core.numerics import Array
from faultbank.diagnosis import sentences
from faultbank.diagnosis.growth import RECENT_ROWS
from faultbank.diagnosis.model import Model
from faultbank.faults.catalogue import CHANGED, UNKNOWN

OFF_DELAY = RECENT_ROWS  # judged rows without an alarm, after which it has cleared
SETTLING = 2 * RECENT_ROWS  # rows in which a fault's name and size may still change quietly
_WARM_UP = 80  # rows that filters may need to find a standing fault again
_WORSE = 1.5  # times the size that was last told

Event = dict[str, Any]


@dataclass
class Course:
    """What the watcher remembers of an alarm. Seconds are on the source's clock."""

    first: float
    model: str  # its fingerprint
    last: float = -np.inf
    latest_began: float | None = None  # its latest event, and
    rows_before: int = 0  # the rows of the others
    quiet: int = 0  # judged rows since its last
    returns: int = 0
    vouched_until: float | None = None  # its last, if it was closed while it went on
    told_size: float | None = None
    told_faults: list[str] = field(default_factory=list)  # and signals
    # Of its history:
    signals: list[str] = field(default_factory=list)  # its columns' names, and
    outputs: list[str] = field(default_factory=list)  # which of them are outputs
    kept: int = 0  # rows so far
    kept_until: float | None = None
    after: int = 0  # of those, the rows since its last
    ends: list[str] = field(default_factory=list)  # its first and last time, as written


@dataclass
class Follower:
    model: Model
    alarms: list[Alarm]  # at this place: those that are followed, and then those that it adds
    earlier: Callable[[], list[Alarm]]  # the latest that have cleared
    new: Callable[[Event], Alarm]
    recurrence: float  # seconds within which the same fault is the same alarm

    def follow(self, events: list[Event], quiet: Array, restarted: bool) -> None:
        """`quiet` has the times of the new rows that were judged and have no alarm."""
        if restarted and (standing := self._active()) is not None:
            standing.course["quiet"] = -_WARM_UP
        for event in events:
            self._count_quiet(int((quiet < event["first"]).sum()))
            if (alarm := self._active()) is not None and _is_another(alarm, event):
                self._clear(alarm)
            alarm = self._active() or self._returning(event)
            # What a person has closed does not become something worse.
            if alarm is None or (alarm.state == CLOSED and self._observe(deepcopy(alarm), event)):
                self._begin(event)
            else:
                self._observe(alarm, event)
            quiet = quiet[quiet > event["last"]]
        self._count_quiet(len(quiet))

    def _active(self) -> Alarm | None:
        return next((alarm for alarm in self.alarms if alarm.active), None)

    def _count_quiet(self, rows: int) -> None:
        if (alarm := self._active()) is not None:
            alarm.course["quiet"] += rows
            if alarm.course["quiet"] >= OFF_DELAY:
                self._clear(alarm)

    def _clear(self, alarm: Alarm) -> None:
        alarm.event["ongoing"] = 0
        alarm.text = self._sentence(alarm)
        alarm.clear()

    def _begin(self, event: Event) -> None:
        alarm = self.new(event)
        if (closed := self._active()) is not None:  # it keeps its part of the event
            closed.active, closed.event["ongoing"] = False, 0
            alarm.course["first"] = max(event["first"], closed.course["last"])
        self.alarms.append(alarm)
        self._observe(alarm, event)
        alarm.announce(BEGAN)

    def _returning(self, event: Event) -> Alarm | None:
        """An alarm that was closed as a change of the plant waits for the model to learn that."""
        ours = {alarm.id for alarm in self.alarms}
        known = [*reversed(self.alarms), *(own for own in self.earlier() if own.id not in ours)]
        for alarm in known:
            recent = abs(event["first"] - alarm.course["last"]) <= self.recurrence
            has_changed = alarm.closed_as == CHANGED and alarm is known[0]
            unlearned = has_changed and alarm.course["model"] == self.model.fingerprint
            if (unlearned or (recent and alarm.state != CLOSED)) and _are_alike(alarm.event, event):
                self.alarms += [alarm] * all(alarm is not own for own in self.alarms)
                return alarm
        return None

    def _observe(self, alarm: Alarm, event: Event) -> bool:
        """Whether it has worsened."""
        course, known = Course(**alarm.course), alarm.event
        is_young = known.get("rows", 0) < SETTLING and alarm.state == NEW
        if event["first"] != course.latest_began:
            course.latest_began, course.rows_before = event["first"], known.get("rows", 0)
        course.last, course.quiet = event["last"], 0
        said = {name: value for name, value in event.items() if name not in ("first", "last")}
        # A brief return, or the fading end of an event, says little of what the fault is.
        if not (is_young or (event["rows"] >= RECENT_ROWS and event["ongoing"])):
            said = {"end": event["end"]}
        if known and course.rows_before:
            said |= {"start": known["start"], "onset": known["onset"]}
        alarm.event = known | said | {"rows": course.rows_before + event["rows"], "ongoing": 1}
        alarm.fault, size = alarm.event["fault"], abs(alarm.event["size"] or 0.0)
        faults, signals = (_parts(alarm.event, key) for key in ("fault", "signals"))
        others = (faults or signals) - {*course.told_faults}  # `unknown` goes by its signals
        worse = not is_young and bool(others or size > _WORSE * (course.told_size or np.inf))
        if is_young or worse or course.told_size is None:
            course.told_size = size or None
            course.told_faults = sorted({*course.told_faults, *faults, *signals})
        course.returns += not alarm.active
        alarm.course, alarm.text = vars(course), self._sentence(alarm)
        fault = sentences.fault_called(self.model, alarm.fault)
        alarm.severity = size / (size + fault.high) if fault and size else 0.5
        if worse or not alarm.active:
            alarm.announce(WORSENED if alarm.active else RETURNED)
        return worse

    def _sentence(self, alarm: Alarm) -> str:
        return (
            f"{alarm.asset or self.model.name}: {sentences.whole_event(self.model, alarm.event)}."
        )


def _parts(event: Event, key: str) -> set[str]:
    return set((event[key] or "").split("+")) - {"", UNKNOWN}


def _is_another(alarm: Alarm, event: Event) -> bool:
    """An event that was taken for the alarm's return may turn out to be something else."""
    is_latest = event["first"] == alarm.course["latest_began"]
    rows_before = alarm.course["rows_before"] if is_latest else alarm.event["rows"]
    return min(rows_before, event["rows"]) >= RECENT_ROWS and not _are_alike(alarm.event, event)


def _are_alike(one: Event, other: Event) -> bool:
    """A fault may be `unknown` for its first rows, and point to its signal all the same."""
    faults, signals = ([_parts(own, key) for own in (one, other)] for key in ("fault", "signals"))
    if all(faults):
        return bool(faults[0] & faults[1])
    unsure = any(own["fault"] == UNKNOWN and own["rows"] < RECENT_ROWS for own in (one, other))
    overlap = bool(signals[0] & signals[1]) and (unsure or not any(faults))
    return overlap or signals[0] == signals[1]
