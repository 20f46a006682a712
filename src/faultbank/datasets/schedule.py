"""Which faults each run gets. It depends only on the seed and the run's number."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from faultbank.core.numerics import Array
from faultbank.datasets.run import SPLIT_CYCLE, Subject
from faultbank.datasets.superposition import with_parameter_faults
from faultbank.faults.catalogue import Episode, Labels, draw_episode
from faultbank.faults.inject import inject
from faultbank.logs.log import Log
from faultbank.residuals.signal_bank import LINEAR_KINDS
from faultbank.studies.study import DatasetSettings, Study

_CELL_BUDGET = 2_500_000
# Rows in all runs together, then the fewest and the most runs. For plain biases on logs the
# network only refines what the filters say; a gain looks different at each operating point.
_BUDGET, _PLAIN_BUDGET = (700_000, 200, 600), (200_000, 140, 600)
_RUNS_PER_FAULT = 14  # with fewer, some split would lack a fault
_MOST_TESTED = 32  # faults
_HEALTHY, _PAIR = -1, -2


@dataclass(frozen=True)
class Schedule:
    subject: Subject
    settings: DatasetSettings
    trains: bool = True  # if nothing does, the runs only test, and a sample of the faults will do

    @cached_property
    def taught(self) -> list[int]:
        every = [i for i, fault in enumerate(self.subject.faults) if not fault.is_recorded]
        return every if self.trains else every[:: 1 + (len(every) - 1) // _MOST_TESTED]

    def default_runs(self, logged: bool) -> int:
        plain = logged and self.only_biases and self.plain.all()
        rows, fewest, most = _PLAIN_BUDGET if plain else _BUDGET
        affordable = min(_CELL_BUDGET // self.subject.layout.width, rows) // self.subject.rows
        needed = max(_RUNS_PER_FAULT * len(self.taught), fewest)
        return max(min(affordable, most), needed) if self.taught else 0

    @property
    def plain(self) -> Array:
        """Marks the faults that the filters describe exactly: on a 1-D plant, an output sensor's.

        An input's fault reaches the residuals only gradually, on a grid each has its smearing, and
        the filters take one fault at a time. Equations let a parameter's fault pass for a sensor's.
        """
        subject, inputs = self.subject, len(self.subject.layout.inputs)
        shifts = np.array([f.is_shift and (f.signal or 0) >= inputs for f in subject.faults])
        mixed = self.settings.simultaneous or (subject.physics and subject.physics.targets)
        return shifts & (not subject.layout.positions and not mixed)

    @property
    def only_biases(self) -> bool:
        """Of outputs, and one at a time."""
        faults, inputs = self.subject.faults, len(self.subject.layout.inputs)
        biases = all(fault.kind == "bias" and (fault.signal or 0) >= inputs for fault in faults)
        return biases and not self.settings.simultaneous

    def split(self, turn: int) -> str:
        return SPLIT_CYCLE[turn % len(SPLIT_CYCLE)]

    def episodes(
        self, turn: int, rows: int, rng: np.random.Generator, healthy: bool = True
    ) -> list[Episode]:
        """Each split goes through the cases in order, so that all have every fault."""
        rounds, at = divmod(turn, len(SPLIT_CYCLE))
        split = SPLIT_CYCLE[at]
        cases = self._cases if healthy else [case for case in self._cases if case != _HEALTHY]
        earlier = rounds * SPLIT_CYCLE.count(split) + SPLIT_CYCLE[:at].count(split)  # of its split
        case = cases[earlier % len(cases)]
        chosen = [] if case == _HEALTHY else [case]
        if case == _PAIR:
            chosen = list(rng.choice(self._pairable, 2, replace=False))
        shape = rows, self.subject.layout.width
        episodes = [draw_episode(self.subject.faults, int(fault), *shape, rng) for fault in chosen]
        return sorted(episodes, key=lambda episode: episode.onset)

    def mirrored(self, episodes: list[Episode]) -> list[Episode]:
        faults = self.subject.faults
        return [replace(e, size=-e.size) if len(faults[e.fault].signs) > 1 else e for e in episodes]

    @cached_property
    def _pairable(self) -> list[int]:
        """One bias or gain fault for each output."""
        first: dict[int | None, int] = {}
        for index, fault in enumerate(self.subject.faults):
            if fault.is_shift and (fault.signal or 0) >= len(self.subject.layout.inputs):
                first.setdefault(fault.signal, index)
        return list(first.values())

    @cached_property
    def _cases(self) -> list[int]:
        """One round of faults, with pairs and healthy runs spread evenly among them."""

        def mixed_in(cases: list[int], extra: int, share: float) -> list[int]:
            count = math.ceil(len(cases) * share / (1 - share) - 1e-9)
            total, rest = len(cases) + count, iter(cases)
            return [extra if at * count % total < count else next(rest) for at in range(total)]

        pairs = self.settings.simultaneous if len(self._pairable) > 1 else 0.0
        # Sensor faults teach each other, while each fault of the plant is of its own kind.
        own_kind = [index for index in self.taught if not self.subject.faults[index].is_sensor]
        again = min(len(self.taught) // 8, 3)
        if self.subject.physics is not None:  # as many runs as all the sensors get together
            again = min((len(self.taught) - 1) // max(len(own_kind), 1), 4) - 1
        faults = self.taught + own_kind * again
        return mixed_in(mixed_in(faults, _PAIR, pairs), _HEALTHY, self.settings.healthy_share)


def superposes(study: Study, subject: Subject) -> bool:
    """Whether each fault adds a response to the residuals that is known in closed form."""
    linear = subject.physics is None and LINEAR_KINDS.issuperset(study.bank.residuals)
    return linear and study.logs is not None and bool(Schedule(subject, study.dataset).plain.all())


def shares_network(study: Study, subject: Subject) -> bool:
    return superposes(study, subject) and not study.asks_for_training


def with_faults(
    log: Log, subject: Subject, episodes: Sequence[Episode], rng: np.random.Generator
) -> tuple[Log, Labels]:
    """The log with the faults that its plant does not make itself, and its labels."""
    values, physics, sizes = log.values, subject.physics, dict[str, Array]()
    for episode in episodes:
        if physics and (name := subject.faults[episode.fault].name) in physics.superposed:
            sizes[physics.targets[name]] = episode.profile(len(log), 1)[:, 0]
    if physics and sizes:
        values = with_parameter_faults(physics, log, sizes, subject.scale, rng)
    for episode in episodes:
        fault = subject.faults[episode.fault]
        if fault.is_sensor:
            values = inject(values, fault, episode, rng)
    # An irregular log's mean step, so that a slope is right per unit of time.
    step = float(np.minimum(np.diff(log.time), subject.sampling.gap).mean())
    return Log(log.time, values), Labels.of(episodes, len(values), values.shape[1], step)
