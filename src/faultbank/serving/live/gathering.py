"""Putting readings that arrive one tag at a time in order, and finding the gaps between them."""

import collections
import itertools
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from faultbank.core.errors import warn
from faultbank.core.numerics import Array
from faultbank.logs.numbers import BAD, was_read
from faultbank.serving.live.source import LATENESS, Reading

_ROUNDS_BEHIND = 3  # of all tags; then it was the leading stamp that was wrong


class Gathered(NamedTuple):
    after_gap: bool
    time: Array  # rising
    values: Array  # (time, tags), empty where a tag has no reading, and BAD where it is bad


@dataclass
class GatheringState:
    pending: list[Reading] = field(default_factory=list)
    stamps: dict[str, float] = field(default_factory=dict)  # of each tag's last arrival
    values: dict[str, float] = field(default_factory=dict)  # of each tag's last release
    released: float = -np.inf  # no reading up to this time is awaited
    after_outage: bool = False
    behind: int = 0  # readings from well before that, since it last moved on


@dataclass
class Gatherer:
    tags: Sequence[str]
    awaited: Sequence[str]
    lasting: Sequence[str]  # those whose value outlasts a gap
    gap: float  # the seconds without any reading that make a gap: after an outage,
    silence: float  # and otherwise
    state: GatheringState = field(default_factory=GatheringState)
    # When, on our own clock, the newest stamp was what.
    _arrivals: collections.deque[tuple[float, float]] = field(default_factory=collections.deque)

    def gather(
        self, readings: Sequence[Reading], outage: bool, waiting: bool
    ) -> Iterator[Gathered]:
        """All that no other tag can still come before. While `waiting`, none is given up on."""
        state = self.state
        if outage:
            yield from self._released(np.inf)
            state.after_outage = True
        for reading in readings:
            last = state.stamps.get(reading.tag, -np.inf)
            state.behind += reading.time < state.released - self.gap
            if reading.time < last - self.gap or state.behind > _ROUNDS_BEHIND * len(self.tags):
                warn(f"Time steps back at '{reading.tag}'; filters restart. Check the clocks.")
                yield from self._released(np.inf)
                state.stamps, state.released, state.behind = {}, -np.inf, 0
            state.stamps[reading.tag] = reading.time
            state.pending.append(reading)
        now, complete = (
            time.monotonic(),
            min(state.stamps.get(tag, -np.inf) for tag in self.awaited),
        )
        if waiting:
            self._arrivals.clear()
        elif state.pending and (readings or not self._arrivals):
            self._arrivals.append((now, max(reading.time for reading in state.pending)))
        while self._arrivals and self._arrivals[0][0] < now - LATENESS:
            complete = max(complete, self._arrivals.popleft()[1])
        yield from self._released(complete)

    def _released(self, until: float) -> Iterator[Gathered]:
        state = self.state
        due = sorted((own for own in state.pending if own.time <= until), key=lambda own: own.time)
        state.pending = [own for own in state.pending if own.time > until]
        fresh = [own for own in due if own.time > state.released]
        late = due[: len(due) - len(fresh)]
        for own in late:
            if own.time < state.released - self.gap and own.value != state.values.get(own.tag):
                warn(f"'{own.tag}' comes late, and counts from the next row on. Check its clock.")
        if not fresh:
            state.pending[:0] = {own.tag: own for own in late}.values()
            return
        times, row = np.unique([own.time for own in fresh], return_inverse=True)
        values = np.full((len(times), len(self.tags)), np.nan)
        column = {tag: at for at, tag in enumerate(self.tags)}
        for at, own in zip([0] * len(late) + row.tolist(), due, strict=True):
            values[at, column[own.tag]] = own.value if np.isfinite(own.value) else BAD
        limits = np.r_[
            self.gap if state.after_outage else self.silence, [self.silence] * len(times)
        ]
        gaps = np.diff(times, prepend=state.released) > limits[:-1]
        for start, stop in itertools.pairwise(sorted({0, *np.flatnonzero(gaps), len(times)})):
            part = values[start:stop]
            if gaps[start] and state.values:
                self._carry_over(part[0])
            for tag, at in column.items():
                if len(read := part[was_read(part[:, at]), at]):
                    state.values[tag] = float(read[-1])
            yield Gathered(bool(gaps[start]), times[start:stop], part)
        state.released, state.after_outage, state.behind = float(times[-1]), False, 0

    def _carry_over(self, first: Array) -> None:
        """So that the grid need not wait for a tag that rarely changes."""
        for at, tag in enumerate(self.tags):
            if tag in self.state.values and not was_read(first)[at]:
                value = self.state.values[tag] if tag in self.lasting else np.nan
                first[at] = BAD if np.isnan(value) else value
