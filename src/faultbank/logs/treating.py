"""Choosing a treatment from what the user asks for, and from what the healthy logs plainly need."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from faultbank.core.errors import InputError, listing, warn
from faultbank.core.numerics import Array
from faultbank.logs.grid.angles import Angle, is_angle, register_wrap
from faultbank.logs.grid.condition import Condition, words_in
from faultbank.logs.grid.counters import is_counter
from faultbank.logs.grid.holding import (
    intervals,
    round_step,
    seconds_in,
    stale_after,
    step_of,
    step_text,
    trusted_for,
)
from faultbank.logs.grid.treatment import Treatment
from faultbank.logs.log import Layout
from faultbank.logs.names import unit_in, words
from faultbank.logs.options import NONE, Conventions
from faultbank.logs.sampling import Sampling
from faultbank.logs.tidy.clock import Clock
from faultbank.logs.tidy.table import Table

_MOST_WORDS = 12  # of an operating state; more are free text


@dataclass(frozen=True)
class Asked:
    """The flags. With `none` among the counters or the angles, none is recognised unasked."""

    every: str | float | None = None
    only_when: str | None = None
    counters: tuple[str, ...] = ()
    angles: tuple[str, ...] = ()

    @property
    def flags(self) -> list[str]:
        given = {key: value for key, value in vars(self).items() if value and value != (NONE,)}
        return [f"--{key.replace('_', '-')}" for key in given]


def seconds_per_unit(time: str | None, conventions: Conventions) -> float | None:
    """Of a time column. None where neither its name nor the log says what it counts."""
    if conventions.home:
        return 1.0
    name = time or ""
    return seconds_in(conventions.units.get(name) or unit_in(name) or (words(name) or ("",))[-1])


@dataclass(frozen=True)
class Survey:
    """Tidy tables of a plant in health. The first decides what is recognised."""

    tables: Sequence[Table]
    asked: Asked

    @cached_property
    def conventions(self) -> Conventions:
        table, clock = self.tables[0], self._times[0][1]
        own = table.conventions
        numbers, dates = clock.numbers or own.numbers, clock.order or own.dates
        return replace(own, numbers=numbers, dates=dates, home=clock.home, units=table.units)

    def counters(self, signals: Sequence[str]) -> tuple[str, ...]:
        def counts(name: str) -> bool:
            return is_counter(name, *self._series(0, name))

        kind = "a counter, and so a rate"
        return self._marked("--counters", self.asked.counters, signals, counts, kind)

    def modes(self, inputs: Sequence[str]) -> dict[str, tuple[str, ...]]:
        """The inputs that are logged in words, each with its words, the commonest first."""
        found = {}
        for name in (name for name in inputs if not self.tables[0].is_numeric(name)):
            cells = pd.concat(words_in(table, name) for table in self.tables)
            counts = cells[cells != ""].value_counts()
            if 2 <= len(counts) <= _MOST_WORDS:
                found[name] = tuple(counts.index)
        return found

    def treatment(
        self,
        signals: Sequence[str],
        counters: Sequence[str],
        spared: Sequence[str] = (),
        modes: dict[str, tuple[str, ...]] | None = None,
    ) -> Treatment | None:
        """Nothing is recognised unasked among the `spared` signals."""
        table, asked = self.tables[0], self.asked
        free = [name for name in signals if name not in counters and name not in spared]
        wrapping = self._marked("--angles", asked.angles, free, self._is_angle, "an angle")
        if both := set(wrapping) & set(counters):
            raise InputError(f"{listing(sorted(both))} cannot be both a counter and an angle.")
        condition = None if asked.only_when is None else Condition.parse(asked.only_when, table)
        every = None if asked.every is None else step_of(asked.every, self._seconds_in_unit)
        if every and table.time is None:
            raise InputError(
                f"--every needs a time column, and {table.source} has none. See --time."
            )
        comparisons = condition.comparisons if condition else []
        compared = [name for own in comparisons if own.word is None for name in own.reads]
        columns = tuple(dict.fromkeys([*signals, *compared]))
        counters = tuple(name for name in counters if name in columns)
        angles = {name: Angle.fit(self._pooled(name)) for name in wrapping if name in columns}
        for name in () if NONE in asked.angles else free:
            if name not in angles and (wrap := register_wrap(self._pooled(name))):
                warn(
                    f"Column '{name}' wraps from 0 to {wrap.period:g}, as an unsigned register "
                    "does, and is read as signed. If it is not, pass --angles none."
                )
                angles[name] = wrap
        if not (every or condition or counters or angles or modes):
            return None
        stale = {name: self._stale_after(name, every) for name in columns} if every else {}
        return Treatment(
            columns,
            every=every,
            stale_after=stale,
            counters=counters,
            angles=angles,
            condition=condition,
            modes=modes or {},
        )

    def trusted_for(self, names: Sequence[str], step: float) -> dict[str, float]:
        every = range(len(self.tables))
        return {n: max(trusted_for(*self._series(k, n), step) for k in every) for n in names}

    def check_rates(self, layout: Layout) -> None:
        """Propose a step for signals that were not logged at the same, regular times."""
        if self.asked.every or layout.positions or self.tables[0].time is None:
            return
        table, time = self.tables[0], np.unique(self._times[0][0])
        silences = {name: intervals(*self._series(0, name)) for name in layout.signals}
        typical = {name: float(np.median(gaps)) for name, gaps in silences.items() if len(gaps) > 1}
        if not typical:
            return
        sampling = Sampling.of([time])
        sparse = [
            n
            for n, gap in typical.items()
            if gap > 1.5 * sampling.step and 1.5 * len(silences[n]) < len(time)
        ]
        step = step_text(round_step(float(np.median([*typical.values()])) * self._seconds_in_unit))
        cure = f"Pass --every {step}, or another step, to hold each value until its next reading."
        if 2 * len(sparse) > len(typical):
            raise InputError(f"{table.source}: its signals are logged at different times. {cure}")
        if sparse:
            warn(f"{table.source}: {listing(sparse)} is logged more rarely than the rest. {cure}")
        elif np.mean(np.abs(np.log(np.diff(time) / sampling.step)) > np.log(1.5)) > 0.4:
            warn(
                f"{table.source}: its rows come at irregular times, as if logged on change. {cure}"
            )

    @property
    def _seconds_in_unit(self) -> float:
        return seconds_per_unit(self.tables[0].time, self.conventions) or 1.0

    @cached_property
    def _times(self) -> list[tuple[Array, Clock]]:
        clocks = [Clock() for _ in self.tables]
        return [
            (clock.read(t, t.time)[0] if t.time else np.arange(float(len(t))), clock)
            for t, clock in zip(self.tables, clocks, strict=True)
        ]

    def _series(self, index: int, name: str) -> tuple[Array, Array]:
        table, time = self.tables[index], self._times[index][0]
        values = table.parse(table.require(name)).values
        order = slice(None) if (np.diff(time) >= 0).all() else np.argsort(time, kind="stable")
        return time[order], values[order]

    def _is_angle(self, name: str) -> bool:
        return is_angle(name, self._series(0, name)[1])

    def _pooled(self, name: str) -> Array:
        return np.concatenate([self._series(k, name)[1] for k in range(len(self.tables))])

    def _stale_after(self, name: str, step: float) -> float:
        return max(stale_after(*self._series(k, name), step) for k in range(len(self.tables)))

    def _marked(
        self,
        flag: str,
        named: Sequence[str],
        signals: Sequence[str],
        looks_so: Callable[[str], bool],
        kind: str,
    ) -> tuple[str, ...]:
        """Those `named` after the flag, and the `signals` that look like that `kind`."""
        table = self.tables[0]
        marked = [table.require(name) for name in named if name != NONE]
        for name in () if NONE in named else signals:
            if name not in marked and looks_so(name):
                warn(f"Column '{name}' is taken as {kind}. If it is none, pass {flag} none.")
                marked.append(name)
        return tuple(marked)
