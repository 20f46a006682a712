"""The faults that a model is taught, and how one occurrence develops."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from faultbank.core.numerics import Array

HEALTHY, UNKNOWN = "healthy", "unknown"
CHANGED = "the plant has changed"  # what a person may say of an alarm
_MEANINGS = {
    HEALTHY: "healthy|normal|ok|none|no fault|nf|0|0.0|false|false alarm|false positive|falsealarm",
    CHANGED: f"{CHANGED}|plant has changed|the plant changed|plant changed|plant change|changed",
}
SENSOR_KINDS = ("bias", "gain", "stuck", "noise")
SLOTS = 2  # faults that can be present at once


@dataclass(frozen=True)
class Fault:
    """`kind` is one of SENSOR_KINDS, "plant" (a simulator or equations make it) or "recorded"."""

    name: str
    kind: str
    low: float  # the smallest size worth an alarm
    high: float
    signal: int | None = None  # the sensor at fault, or the signal that the effect scales with
    regressor: str = "constant"  # effect ∝ size x 1, x the signal's "level", or x its "rate"
    signs: tuple[int, ...] = (1, -1)
    shapes: tuple[str, ...] = ("step", "ramp")
    extent: tuple[int, ...] = (1, 1)  # fewest and most positions on a grid
    sized: bool = True
    first_position: int = 0  # on a grid it cannot act before this one

    @property
    def is_sensor(self) -> bool:
        return self.kind in SENSOR_KINDS

    @property
    def is_shift(self) -> bool:
        """Whether it moves one sensor's reading, as a bias or a gain."""
        return self.kind in ("bias", "gain")

    @property
    def is_recorded(self) -> bool:
        return self.kind == "recorded"

    @property
    def is_additive(self) -> bool:
        """Whether its effect on the residuals is a fixed direction times its size."""
        return self.is_shift or self.kind == "plant"

    @property
    def bend(self) -> float:
        """The effect is size / (1 + bend x size) times the regressor.

        A gain's regressor is the faulty reading, which gives 1. Where the bank takes logarithms the
        regressor is constant, and a half approximates log(1 + size).
        """
        return 0.0 if self.kind != "gain" else 1.0 if self.regressor == "level" else 0.5

    @property
    def typical(self) -> float:
        return float(np.sqrt(self.low * self.high))

    def effect(self, size: Array) -> Array:
        """What a size adds to the residuals, in typical sizes."""
        return size / (1 + self.bend * size) / self.typical


@dataclass(frozen=True)
class Episode:
    """One occurrence: rows `onset` to `end`, and on a grid positions `first` to `last`."""

    fault: int
    size: float  # a ramp reaches it on its last row
    onset: int
    end: int
    ramp: bool = False
    first: int = 0
    last: int = 0

    @property
    def cells(self) -> tuple[slice, slice]:
        return slice(self.onset, self.end), slice(self.first, self.last + 1)

    @property
    def growth(self) -> float:
        """Per row."""
        return self.size / (self.end - self.onset) if self.ramp else 0.0

    def profile(self, rows: int, positions: int) -> Array:
        """The size in each cell (time, positions)."""
        sizes = np.zeros((rows, positions))
        age = np.arange(1, self.end - self.onset + 1)[:, None]
        sizes[self.cells] = self.growth * age if self.ramp else self.size
        return sizes


@dataclass(frozen=True)
class Labels:
    """Each is (time, positions, SLOTS). Slots fill from the first; an empty one has fault -1."""

    fault: Array
    size: Array
    slope: Array  # per unit of time

    @classmethod
    def of(cls, episodes: Sequence[Episode], rows: int, positions: int, step: float) -> "Labels":
        shape = rows, positions, SLOTS
        labels = cls(np.full(shape, -1), np.zeros(shape), np.zeros(shape))
        for episode in episodes:
            sizes = episode.profile(rows, positions)
            time, place = np.nonzero(sizes)
            at = time, place, (labels.fault[time, place] >= 0).sum(axis=1)
            labels.fault[at], labels.size[at] = episode.fault, sizes[time, place]
            labels.slope[at] = episode.growth / step
        return labels

    def __getitem__(self, rows: slice | Array) -> "Labels":
        return Labels(self.fault[rows], self.size[rows], self.slope[rows])

    @property
    def untouched(self) -> Array:
        """The rows (time,) before the first fault anywhere."""
        return ~np.maximum.accumulate((self.fault != -1).any(axis=(1, 2)))


def changed(values: Array, size: Array | float, healthy: float) -> Array:
    """Under a parameter fault: the size is a fraction, or is added where the healthy value is 0."""
    return values * (1 + size) if healthy else values + size


def draw_episode(
    faults: Sequence[Fault], fault: int, rows: int, positions: int, rng: np.random.Generator
) -> Episode:
    """Sizes are log-uniform. Some faults are there from the first row, and some clear again."""
    spec = faults[fault]
    size = rng.choice(spec.signs) * np.exp(rng.uniform(np.log(spec.low), np.log(spec.high)))
    ramp = rng.choice(spec.shapes) == "ramp"
    onset = 0 if rng.random() < 0.05 else int(rng.uniform(0.1, 0.5) * rows)
    end = rows
    if rng.random() < (0.2 if ramp else 0.5):
        end = onset + max(1, int(rng.uniform(0.5 if ramp else 0.1, 0.85) * (rows - onset)))
    fewest, most = (min(count, positions - spec.first_position) for count in spec.extent)
    extent = fewest if rng.random() < 0.3 else int(rng.integers(fewest, most + 1))
    lowest, highest = spec.first_position, positions - extent
    beyond = (highest - lowest) // 6  # the edges are unlike the rest, and get more than their share
    first = int(np.clip(rng.integers(lowest - beyond, highest + beyond + 1), lowest, highest))
    return Episode(fault, float(size), onset, end, bool(ramp), first, first + extent - 1)


def meaning_of(label: str) -> str:
    """HEALTHY or CHANGED, however a person has spelt that; or else the label, as a fault's name."""
    spelt = " ".join(label.casefold().replace("-", " ").replace("_", " ").split())
    return next((own for own, words in _MEANINGS.items() if spelt in words.split("|")), label)
