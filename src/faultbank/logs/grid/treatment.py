"""What is done to every log of a plant before a model sees it. It is causal, with a state."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from faultbank.core.errors import listing
from faultbank.core.numerics import Array
from faultbank.logs.grid.angles import Angle
from faultbank.logs.grid.condition import Comparison, Condition
from faultbank.logs.grid.counters import fresh_counters, rates
from faultbank.logs.grid.holding import HoldState, step_text


@dataclass
class TreatmentState:
    held: HoldState
    counters: Array
    running: Array  # one value


@dataclass(frozen=True)
class Treatment:
    columns: tuple[str, ...]  # that it reads as numbers
    optional: tuple[str, ...] = ()  # those of them that a log need not have
    every: float | None = None
    stale_after: dict[str, float] = field(default_factory=dict)
    trusted_for: dict[str, float] = field(default_factory=dict)  # outputs, which are missing then
    counters: tuple[str, ...] = ()
    angles: dict[str, Angle] = field(default_factory=dict)
    condition: Condition | None = None
    cycles: tuple[str, ...] = ()
    # Inputs in words. Each word but the first becomes a signal, which is 1 where it stands.
    modes: dict[str, tuple[str, ...]] = field(default_factory=dict)

    @property
    def comparisons_with_words(self) -> list[Comparison]:
        every = self.condition.comparisons if self.condition else []
        every += [own for name in self.modes for own in self._mode(name)]
        return list({own.reads: own for own in every if own.word is not None}.values())

    @property
    def series(self) -> tuple[str, ...]:
        """What is held to the grid."""
        return (*self.columns, *(own.reads[0] for own in self.comparisons_with_words))

    @property
    def remembers(self) -> bool:
        return bool(self.every or self.counters or self.condition)

    @property
    def facts(self) -> dict[str, str]:
        facts = {
            "every": step_text(self.every) if self.every else "",
            "only when": self.condition.text if self.condition else "",
            "counters": listing(self.counters, 300),
            "angles": listing(self.angles, 300),
        }
        return {key: text for key, text in facts.items() if text}

    def signals_of(self, columns: Sequence[str]) -> tuple[str, ...]:
        made = {name: angle.names(name) for name, angle in self.angles.items()}
        made |= {name: tuple(own.reads[0] for own in self._mode(name)[1:]) for name in self.modes}
        return tuple(signal for name in columns for signal in made.get(name, (name,)))

    def start(self) -> TreatmentState:
        counters = fresh_counters(len(self.counters))
        return TreatmentState(HoldState.start(len(self.series)), counters, np.ones(1))

    def derive(
        self, state: TreatmentState, time: Array, values: Array, read_at: Array
    ) -> tuple[dict[str, Array], Array]:
        """The signals by name, and where the plant runs. Both arrays are (time, series)."""
        columns = dict(zip(self.series, values.T, strict=True))
        for name, own in zip(self.counters, state.counters, strict=True):
            columns[name] = rates(columns[name], read_at[:, self.columns.index(name)], time, own)
        running = np.ones(len(time), dtype=bool)
        if self.condition is not None:
            running = self.condition.running(columns, state.running)
        for name, angle in self.angles.items():
            columns |= dict(zip(angle.names(name), angle(columns[name]), strict=True))
        for name in self.modes:
            signals = [own.reads[0] for own in self._mode(name)]
            known = sum(columns[signal] for signal in signals) > 0
            columns |= {signal: np.where(known, columns[signal], np.nan) for signal in signals}
        return columns, running

    def _mode(self, name: str) -> list[Comparison]:
        return [Comparison(name, "==", word=word) for word in self.modes[name]]
