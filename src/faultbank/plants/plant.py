"""What a simulator has to offer, and what it is told about each run."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from faultbank.core.numerics import Array
from faultbank.faults.catalogue import Episode, Fault

Matrix = tuple[tuple[float, ...], ...]
MOST_ROWS = 1_000_000


@dataclass(frozen=True)
class Scenario:
    """One run to simulate. All randomness must come from `rng`, or seeds would not repeat."""

    rows: int
    rng: np.random.Generator
    faults: Sequence[Fault] = ()
    episodes: Sequence[Episode] = ()
    signals: Sequence[str] = ()
    positions: int = 1

    def size(self, fault: str) -> Array:
        """A plant fault's size in each row, 0 while absent; (rows, positions) on a grid."""
        return self._sum([e for e in self.episodes if self.faults[e.fault].name == fault], "plant")

    def reading_error(self, signal: str) -> tuple[Array, Array]:
        """Gain and offset of a sensor in each row, for a controller that acts on its reading.

        `simulate` still returns the sound reading: the fault is applied to the log afterwards.
        """
        index = self.signals.index(signal) if signal in self.signals else -1
        episodes = [e for e in self.episodes if self.faults[e.fault].signal == index]
        return 1 + self._sum(episodes, "gain"), self._sum(episodes, "bias")

    def _sum(self, episodes: Sequence[Episode], kind: str) -> Array:
        sizes = np.zeros((self.rows, self.positions))
        for episode in episodes:
            if self.faults[episode.fault].kind == kind:
                sizes += episode.profile(self.rows, self.positions)
        return sizes if self.positions > 1 else sizes[:, 0]


class Plant(Protocol):
    """A plant may also have `positions`, to be a grid, and `carriers` (see docs/studies.md)."""

    @property
    def inputs(self) -> Sequence[str]: ...
    @property
    def outputs(self) -> Sequence[str]: ...
    @property
    def faults(self) -> Sequence[str]: ...
    @property
    def step(self) -> float: ...
    @property
    def rows(self) -> int: ...

    def simulate(self, scenario: Scenario) -> Array:
        """Readings (rows, inputs + outputs), or (rows, positions, inputs + outputs)."""


def random_levels(rows: int, count: int, hold: float, rng: np.random.Generator) -> Array:
    """(rows, count) levels in [-1, 1], each kept for `hold` rows on average."""
    levels = rng.uniform(-1, 1, (rows + 1, count))
    return np.take_along_axis(levels, np.cumsum(rng.random((rows, count)) < 1 / hold, axis=0), 0)
