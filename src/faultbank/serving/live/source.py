"""What every live source gives, and what they share."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from faultbank.core.errors import warn
from faultbank.logs.cells import Cells
from faultbank.logs.numbers import STATES

# Seconds by which one tag may trail another. A row whose tags have all come does not wait.
LATENESS = 2.0
TOTAL = "since the watcher started"  # in a warning whose latest count must not go unsaid


class Tag(NamedTuple):
    signal: str
    asset: str = ""


class Reading(NamedTuple):
    tag: str
    time: float  # seconds since 1970
    value: float  # NaN if it is bad
    asset: str = ""


class Row(NamedTuple):
    cells: dict[str, Any]
    arrival: float  # seconds since 1970


@dataclass
class Delivery:
    tables: list[Cells] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)
    readings: list[Reading] = field(default_factory=list)
    after_outage: bool = False  # whether samples before these may be lost
    resumed: bool = False  # the same, where those that have a time will show it
    rewound: bool = False  # whether rows that were delivered before may follow

    def __bool__(self) -> bool:
        return any(vars(self).values())


class Source(Protocol):
    name: str  # for messages, and for telling whose a state is
    vouches: bool  # whether a tag that is not sent again is known to be unchanged

    @property
    def connected(self) -> bool: ...

    @property
    def caught_up(self) -> bool:
        """Whether it has delivered all that there was."""

    @property
    def position(self) -> dict[str, Any]:
        """How far it has delivered, in plain values."""

    def open(self, position: dict[str, Any] | None) -> None:
        """Go on from a `position`, which is empty at first, and None if none will be kept."""

    def poll(self, patience: float) -> Delivery:
        """What has come, after waiting at most so many seconds for anything."""

    def commit(self) -> None:
        """All that was delivered has its verdict, and need not come again."""

    def close(self) -> None: ...


def as_number(value: Any, signal: str, source: str) -> float:
    """Of a number, a truth value or a word such as ON."""
    try:
        return float(STATES.get(str(value).casefold(), math.nan if value is None else value))
    except (TypeError, ValueError):
        warn(f"{source}: '{signal}' holds no number, and is missing.")
        return math.nan
