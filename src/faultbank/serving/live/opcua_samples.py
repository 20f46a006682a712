"""An OPC UA server's samples as readings: all on one clock, and missing where none was measured."""

import datetime
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from faultbank.core.errors import warn
from faultbank.logs import opc_status
from faultbank.serving.live.source import Delivery, Reading, Tag, as_number

_JUST_AFTER = 0.001  # seconds
_SAME_CLOCK = 1.0
_HOLE = 1.5  # steps without any sample in a history, during which the server may have been down


class Sample(NamedTuple):
    node: str
    value: Any
    status: Any  # asyncua's
    source_time: float | None  # seconds since 1970
    server_time: float | None
    arrival: float

    @classmethod
    def of(cls, node: str, data: Any, arrival: float) -> "Sample":
        value = None if data.Value is None else data.Value.Value
        stamps = map(_seconds, (data.SourceTimestamp, data.ServerTimestamp))
        return cls(node, value, data.StatusCode, next(stamps), next(stamps), arrival)

    @property
    def is_reading(self) -> bool:
        return opc_status.is_reading(getattr(self.status, "value", 0))

    @property
    def has_one_time(self) -> bool:
        """Whether its two stamps may be from one clock."""
        return abs((self.source_time or 0.0) - (self.server_time or math.inf)) < _SAME_CLOCK


@dataclass
class Samples:
    """The device's clock counts if most nodes have its stamp, and else the server's.

    A sample without that stamp is dated by how far the other clock has moved since one with it.
    """

    tags: Mapping[str, Tag]  # by node
    source: str
    step: float  # seconds
    stamps: dict[str, float] = field(default_factory=dict)  # of each node's last reading
    _by_source: bool = True
    _newest: Sample | None = None

    def begun(self, first: Sequence[Sample], past: Sequence[Sample]) -> Iterator[Delivery]:
        """From a new subscription's values, and the history since the last readings.

        Each value has the time of its last change, and together they hold from the latest of those.
        """
        measured = [own for own in first if own.is_reading]
        self._by_source = 2 * sum(own.source_time is not None for own in measured) >= len(measured)
        stamped = [own for own in measured if self._stamp(own)]
        self._newest = max(stamped, key=lambda own: self._stamp(own) or 0.0, default=None)
        latest = max(map(self._time, stamped or first))
        readings = [*self._recalled(first, past, latest)]
        readings += [self._reading(own, latest) for own in first]
        holes = [
            at
            for at, (before, after) in enumerate(itertools.pairwise(readings), 1)
            if after.time - before.time > _HOLE * self.step
        ]
        for start, stop in itertools.pairwise([0, *holes, len(readings)]):
            yield Delivery(readings=readings[start:stop], after_outage=True)

    def reading(self, sample: Sample) -> Reading:
        stamp, newest = self._stamp(sample), self._newest
        if (
            stamp
            and sample.is_reading
            and (newest is None or stamp >= self._time(newest) or newest.node == sample.node)
        ):
            self._newest = sample
        return self._reading(sample, self._time(sample))

    def _recalled(
        self, first: Sequence[Sample], past: Sequence[Sample], until: float
    ) -> Iterator[Reading]:
        """A node whose history does not reach back to its last reading is missing until then."""
        known, since = dict(self.stamps), max(self.stamps.values(), default=math.inf)
        dated = [(own, stamp) for own in past if (stamp := self._stamp(own)) and stamp <= until]
        new = [(own, stamp) for own, stamp in dated if stamp > known.get(own.node, since)]
        if not new:
            return
        joined = {own.node for own, stamp in dated if stamp <= known.get(own.node, since)}
        joined |= {own.node for own in first if self._time(own) <= known.get(own.node, since)}
        readings = [
            Reading(tag.signal, since + _JUST_AFTER, math.nan, tag.asset)
            for node, tag in self.tags.items()
            if node not in joined
        ]
        yield from sorted([*readings, *itertools.starmap(self._reading, new)], key=lambda r: r.time)

    def _stamp(self, sample: Sample) -> float | None:
        if not self._by_source:
            return sample.server_time
        # A server that has lost its device stamps that itself.
        clocks_differ = self._newest is not None and not self._newest.has_one_time
        return (
            None
            if clocks_differ and sample.has_one_time and not sample.is_reading
            else sample.source_time
        )

    def _time(self, sample: Sample) -> float:
        if (stamp := self._stamp(sample)) is not None:
            return stamp
        if (newest := self._newest) is None:
            return sample.server_time or sample.source_time or sample.arrival
        passed = sample.arrival - newest.arrival
        if sample.server_time and newest.server_time:
            passed = sample.server_time - newest.server_time
        return self._time(newest) + max(passed, 0.0)

    def _reading(self, sample: Sample, time: float) -> Reading:
        tag, code = self.tags[sample.node], getattr(sample.status, "value", 0)
        self.stamps[sample.node] = time
        if opc_status.follows_lost_changes(code):
            warn(f"{self.source} has dropped changes of '{tag.signal}', as its queue was full.")
        measured = sample.is_reading
        if not (measured and opc_status.is_good(code)):
            status = type(sample.status)(code & 0xFFFF_0000).name
            result = "is judged all the same" if measured else "is missing"
            warn(f"{self.source}: '{tag.signal}' has the status {status}, and {result}.")
        value = as_number(sample.value, tag.signal, self.source) if measured else math.nan
        return Reading(tag.signal, time, value, tag.asset)


def _seconds(stamp: datetime.datetime | None) -> float | None:
    """A server writes the year 1601, or 1970, for none."""
    if stamp is None or stamp.year <= 1970:
        return None
    return stamp.replace(tzinfo=stamp.tzinfo or datetime.UTC).timestamp()
