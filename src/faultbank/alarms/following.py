"""From the events at one place to its alarms. A fault that comes and goes is one alarm."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from faultbank.alarms.life import BEGAN, CLOSED, RETURNED, WORSENED, Alarm
from faultbank.core.numerics import Array
from faultbank.diagnosis import sentences
from faultbank.diagnosis.growth import RECENT_ROWS
from faultbank.diagnosis.model import Model
from faultbank.faults.catalogue import CHANGED, UNKNOWN

OFF_DELAY = RECENT_ROWS  # judged rows without an alarm, after which it has cleared
_SETTLING = 2 * RECENT_ROWS  # rows in which a fault's name and size may still change quietly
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
    told_size: float | None = None
    told_faults: list[str] = field(default_factory=list)
    # Of its history:
    signals: list[str] = field(default_factory=list)  # its columns' names, and
    outputs: list[str] = field(default_factory=list)  # which of them are outputs
    kept: int = 0  # rows so far
    kept_until: float | None = None
    after: int = 0  # of those, the rows since its last
    ends: list[str] = field(
        default_factory=list
    )  # the first and the last time, as they are written


@dataclass
class Follower:
    model: Model
    alarms: list[Alarm]  # at this place: those that are followed, and then those that it adds
    earlier: Callable[[], list[Alarm]]  # the latest that have cleared
    new: Callable[[Event], Alarm]
    recurrence: float  # seconds within which the same fault is the same alarm

    def follow(self, events: list[Event], quiet: Array) -> None:
        """`quiet` has the times of the new rows that were judged and have no alarm."""
        for event in events:
            self._count_quiet(int((quiet < event["first"]).sum()))
            if (alarm := self._active()) is not None and _is_another(alarm, event):
                self._clear(alarm)
            alarm = self._active() or self._returning(event)
            if alarm is None or (self._observe(alarm, event) and alarm.state == CLOSED):
                self._begin(event)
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
        if (superseded := self._active()) is not None:
            superseded.active = False
        self.alarms.append(alarm := self.new(event))
        self._observe(alarm, event)
        alarm.announce(BEGAN)

    def _returning(self, event: Event) -> Alarm | None:
        """An alarm that was closed as a change of the plant waits for the model to learn that."""
        ours = {alarm.id for alarm in self.alarms}
        known = [*reversed(self.alarms), *(own for own in self.earlier() if own.id not in ours)]
        for alarm in known:
            recent = abs(event["first"] - alarm.course["last"]) <= self.recurrence
            unlearned = (
                alarm.closed_as == CHANGED and alarm.course["model"] == self.model.fingerprint
            )
            if (unlearned or (recent and alarm.state != CLOSED)) and _are_alike(alarm.event, event):
                self.alarms += [alarm] * all(alarm is not own for own in self.alarms)
                return alarm
        return None

    def _observe(self, alarm: Alarm, event: Event) -> bool:
        """Whether it has worsened."""
        course, known = Course(**alarm.course), alarm.event
        is_young = known.get("rows", 0) < _SETTLING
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
        faults = set(alarm.fault.split("+")) - {UNKNOWN, *course.told_faults}
        worse = not is_young and bool(faults or size > _WORSE * (course.told_size or np.inf))
        if is_young or worse or course.told_size is None:
            course.told_size = size or None
            course.told_faults = sorted({*course.told_faults, *faults})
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


def _is_another(alarm: Alarm, event: Event) -> bool:
    """An event that was taken for the alarm's return may turn out to be something else."""
    is_latest = event["first"] == alarm.course["latest_began"]
    rows_before = alarm.course["rows_before"] if is_latest else alarm.event["rows"]
    return min(rows_before, event["rows"]) >= RECENT_ROWS and not _are_alike(alarm.event, event)


def _are_alike(one: Event, other: Event) -> bool:
    """A fault may be `unknown` for its first rows, and point to its signal all the same."""
    faults, signals = (
        [set((own[key] or "").split("+")) - {"", UNKNOWN} for own in (one, other)]
        for key in ("fault", "signals")
    )
    if all(faults):
        return bool(faults[0] & faults[1])
    unsure = any(own["fault"] == UNKNOWN and own["rows"] < RECENT_ROWS for own in (one, other))
    overlap = bool(signals[0] & signals[1]) and (unsure or not any(faults))
    return overlap or signals[0] == signals[1]
