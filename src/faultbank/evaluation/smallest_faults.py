"""The smallest fault that each estimator catches within an allowed delay, found by trying."""

import bisect
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pandas as pd

from faultbank.core.numerics import Array
from faultbank.datasets.executors import Executor
from faultbank.datasets.plant_source import PlantSource
from faultbank.datasets.run import Subject, random_stream
from faultbank.datasets.schedule import with_faults
from faultbank.diagnosis.monitor import Monitor
from faultbank.estimators.verdicts import NO_FAULT
from faultbank.faults.catalogue import Episode
from faultbank.logs.log import Log
from faultbank.studies.study import LimitSettings

_CAUGHT = 0.95  # the share of its trials in which a fault must raise an alarm
_RUNG = 1.5  # the ratio between two sizes that are tried
_MOST_RUNGS = 16
_MOST_FAULTS = 32  # of more, an even sample is tried
_CELL_BUDGET = 30_000  # for one rung of all faults


@dataclass(frozen=True)
class Trials:
    """Runs that no fitting saw: fresh simulations, or the healthy stretches of the test split."""

    monitor: Monitor
    subject: Subject
    hosts: PlantSource | Sequence[Log]
    settings: LimitSettings
    seed: int
    sizes: Sequence[float] = ()  # to try, largest first; by default a ladder for each fault

    @property
    def delays(self) -> Array:
        """In rows."""
        hosts, step = self.hosts, self.subject.sampling.step
        rows = self.subject.rows if isinstance(hosts, PlantSource) else min(map(len, hosts))
        asked = np.round(np.array(self.settings.delays or [rows * step / 3]) / step).astype(int)
        return np.unique(np.clip(asked, 1, rows - rows // 5))

    @property
    def repeats(self) -> int:
        cells = len(self.subject.faults) * self.subject.rows * self.subject.layout.width
        return self.settings.repeats or int(np.clip(_CELL_BUDGET // cells, 2, 20))

    def catch_times(self, fault: int, size: float, repeat: int) -> Array:
        """(estimators,) rows from onset to alarm; a ramp reaches `size` at the longest delay."""
        spec, longest = self.subject.faults[fault], int(self.delays[-1])
        rng = random_stream(self.seed, 5, fault, repeat)
        host = None if isinstance(self.hosts, PlantSource) else self.hosts[repeat % len(self.hosts)]
        rows = self.subject.rows if host is None else len(host)
        onset = int(rng.integers(rows // 5, max(min(rows // 2, rows - longest), rows // 5) + 1))
        width = self.subject.layout.width
        furthest = max(width - spec.extent[0], spec.first_position)
        first = int(rng.integers(spec.first_position, furthest + 1))
        last = min(first + spec.extent[0], width) - 1
        signed, ramp = size * spec.signs[repeat % len(spec.signs)], self.settings.shape == "ramp"
        episode = Episode(fault, signed, onset, onset + longest, ramp, first, last)
        if isinstance(self.hosts, PlantSource):
            made = self.hosts.simulate([episode], rng)
        else:
            made = with_faults(self.hosts[repeat % len(self.hosts)], self.subject, [episode], rng)
        log, monitor = made[0][: episode.end], self.monitor
        said, times = monitor.advance(monitor.start([*monitor.estimators]), log).verdicts, []
        for verdicts in said.values():
            alarm = (verdicts.fault != NO_FAULT).reshape(len(log), -1)[episode.cells].any(axis=1)
            times.append(alarm.argmax() + 1 if alarm.any() else np.inf)
        return np.array(times)


def smallest_faults(trials: Trials, executor: Executor, faults: Sequence[int] = ()) -> pd.DataFrame:
    """A row for each fault, estimator and delay. A ramp's size is where it stands at the delay."""
    known = trials.subject.faults
    faults = faults or [
        i for i, fault in enumerate(known) if fault.kind not in ("recorded", "stuck")
    ]
    faults = faults[:: 1 + max(len(faults) - 1, 0) // _MOST_FAULTS]
    found = executor.map("Finding the smallest faults", _descend, trials, faults)
    rows: list[tuple[str, str, float, float, int]] = [
        (known[fault].name, estimator, delay * trials.subject.sampling.step, size, trials.repeats)
        for fault, smallest in zip(faults, found, strict=True)
        for estimator, sizes in zip(trials.monitor.estimators, smallest, strict=True)
        for delay, size in zip(trials.delays, sizes, strict=True)
    ]
    return pd.DataFrame(rows, columns=["fault", "estimator", "delay", "smallest", "trials"])


def smallest_size(
    sizes: Sequence[float], passes: Callable[[float, int], bool], repeats: int, allowed: int = 0
) -> float:
    """The last of the falling `sizes` that fails at most `allowed` repeats of a trial, or NaN.

    Bisection on the first repeats finds how far down to look. All are needed only on the way up.
    """
    passed = cache(passes)

    def fails(size: float, count: int = allowed + 1) -> bool:
        failures = (repeat for repeat in range(count) if not passed(size, repeat))
        return next(itertools.islice(failures, allowed, None), None) is not None

    reach = bisect.bisect_left(sizes, True, key=fails)
    return next((size for size in sizes[:reach][::-1] if not fails(size, repeats)), np.nan)


def _descend(trials: Trials, fault: int) -> Array:
    """(estimators, delays): the lowest rung of a ladder of sizes at which each keeps up."""
    spec, delays = trials.subject.faults[fault], trials.delays
    reached = delays / delays[-1] if trials.settings.shape == "ramp" else np.ones(len(delays))
    top = spec.high / reached[0]
    if spec.kind != "bias":  # a simulator may not bear more, and a gain of -1 leaves no signal
        top = min(top, 3 * spec.high, 0.9 if spec.kind == "gain" else np.inf)
    sizes = trials.sizes or [float(top / _RUNG**rung) for rung in range(_MOST_RUNGS)]
    times = cache(partial(trials.catch_times, fault))

    def smallest(estimator: int, delay: int) -> float:
        """A trial is void if it alarms without the fault too."""
        valid = [n for n in range(trials.repeats) if times(0.0, n)[estimator] > delay]
        if not valid:
            return np.nan
        return smallest_size(
            sizes,
            lambda size, n: bool(times(size, valid[n])[estimator] <= delay),
            len(valid),
            int((1 - _CAUGHT) * len(valid) + 1e-9),
        )

    estimators = range(len(trials.monitor.estimators))
    return reached * [[smallest(k, delay) for delay in delays] for k in estimators]
