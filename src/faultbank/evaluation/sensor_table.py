"""How small a bias each sensor shows, found by trying, and what to tell the user about it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from faultbank.core.errors import listing, warn
from faultbank.datasets.executors import Executor
from faultbank.datasets.run import Subject
from faultbank.diagnosis.monitor import Monitor
from faultbank.evaluation.smallest_faults import smallest_size
from faultbank.evidence.projections import PROJECTIONS, SLOW
from faultbank.faults.catalogue import Fault
from faultbank.logs.log import Log

_NAMED = 0.8  # of the scored rows of each trial, for a bias to count as named
_SETTLING = 30  # rows after a step that are not scored
_RUNGS = 31  # of a ladder of sizes; they lie about 15% apart
_BELOW, _ABOVE = 4.0, 3.0  # how far the search goes beyond the sizes that were taught
_NEAR_LOW = 1.5  # a least bias within this factor of LOW is as small as the user has asked for
_CELL_BUDGET = 30_000  # for one size on all sensors
_MOST_TRIALS = 8
_MOST_SENSORS = 24  # that are tried; the work grows with the square of their number


@dataclass(frozen=True)
class _Trials:
    monitor: Monitor
    subject: Subject
    hosts: Sequence[Log]
    only_largest: bool = False  # whether to try no size but the largest that was taught

    def smallest(self, signal: int) -> list[float]:
        """Of a step and of a standing bias; NaN where even the largest goes unnamed."""
        low, high = _taught_range(self.subject, signal) or (np.nan, np.nan)
        ladder = np.geomspace(high * _ABOVE, low / _BELOW, _RUNGS + 2)[1:-1].tolist()
        sizes = [high] if self.only_largest else ladder
        return [
            smallest_size(sizes, partial(self._is_named, signal, standing), self._count)
            for standing in (False, True)
        ]

    def _is_named(self, signal: int, standing: bool, size: float, trial: int) -> bool:
        host, monitor = self.hosts[trial // 2 % len(self.hosts)], self.monitor
        values, quarter = host.values.copy(), len(host) // 4
        position = self.subject.layout.width // 2
        values[0 if standing else quarter :, position, signal] += size * (-1) ** trial
        said = monitor.advance(monitor.start(["mlp"]), Log(host.time, values)).verdicts["mlp"]
        own = _shifts_of(monitor.faults, signal)
        first = quarter if standing else quarter + min(_SETTLING, quarter)
        named = np.isin(said.fault.reshape(len(host), -1)[first:, position], own)
        return bool(named.mean() >= _NAMED)

    @property
    def _count(self) -> int:
        """Both signs on each host, as far as the budget goes."""
        layout = self.subject.layout
        affordable = _CELL_BUDGET // (len(layout.outputs) * len(self.hosts[0]) * layout.width)
        return int(np.clip(affordable, 2, min(2 * len(self.hosts), _MOST_TRIALS)))


def sensor_table(
    monitor: Monitor, subject: Subject, held_out: Sequence[Log], executor: Executor
) -> pd.DataFrame:
    """A row for each output, in its own units, from healthy logs that `monitor` never saw."""
    layout = subject.layout
    outputs = range(len(layout.inputs), len(layout.signals))
    errors = [
        log.values[:, :, outputs.start :]
        - monitor.advance(monitor.start(["mlp"]), log).predicted(log.values)
        for log in held_out
    ]
    errors = [own[len(own) // 4 :] for own in errors]  # the start is not the model's fault
    table = _smallest(_Trials(monitor, subject, held_out), executor)
    table.insert(0, "signal", layout.outputs)
    table.insert(
        1, "error", pd.DataFrame(np.vstack(errors).reshape(-1, len(outputs)) ** 2).mean() ** 0.5
    )
    lows = [min(_taught_range(subject, signal) or [np.nan]) for signal in outputs]
    by_low = table["smallest_standing"] <= _NEAR_LOW * np.array(lows)
    return table.assign(limited_by=by_low.map({True: "LOW", False: "model"}).where(~np.isnan(lows)))


def _smallest(trials: _Trials, executor: Executor) -> pd.DataFrame:
    """Of many sensors some are tried, and each other one goes by the next noisier of those."""
    outputs = range(len(trials.subject.layout.inputs), len(trials.subject.scale))
    noises = pd.Series({k: _noise(trials.monitor, k) for k in outputs}).dropna().sort_values()
    ranks = np.linspace(0, len(noises) - 1, min(len(noises), _MOST_SENSORS)).round()
    tried = noises.index[ranks.astype(int)]
    found = [*executor.map("Trying each sensor", _Trials.smallest, trials, tried.tolist())]
    table = pd.DataFrame(found, tried, pd.Index(["smallest_step", "smallest_standing"]), float)
    if len(tried) < len(noises):
        lows = pd.Series({k: min(_taught_range(trials.subject, k) or ()) for k in noises.index})
        relative = table.div(lows[tried], axis=0).fillna(np.inf).reindex(noises.index).bfill()
        table = relative.replace(np.inf, np.nan).mul(lows, axis=0)
        table["tried"] = table.index.isin(tried)
    return table.reindex(outputs).reset_index(drop=True)


def _noise(monitor: Monitor, signal: int) -> float:
    """The healthy error along a sensor's fault, in its typical sizes; NaN if none is taught."""
    variances = monitor.evidence.filters.errors.variances.sum(axis=1)
    own = _shifts_of(monitor.faults, signal)
    return float(variances[own[0] * PROJECTIONS + SLOW]) if own else np.nan


def warn_of_weak_sensors(
    monitor: Monitor, subject: Subject, held_out: Sequence[Log], executor: Executor
) -> None:
    """Those on which not even the largest bias that was taught is named."""
    table = _smallest(_Trials(monitor, subject, held_out, only_largest=True), executor)
    blind, sudden_only = list[str](), list[str]()
    for signal, row in enumerate(table.to_dict("records"), len(subject.layout.inputs)):
        if _taught_range(subject, signal) and np.isnan(row["smallest_standing"]):
            weak = blind if np.isnan(row["smallest_step"]) else sudden_only
            weak.append(subject.layout.signals[signal])
    cure = (
        "Add the signals that drive them to --inputs, log another sensor that moves with them, "
        "or give longer healthy logs."
    )
    if blind:
        warn(
            "These sensors can hardly be watched, as the model errs by as much as a fault: "
            f"{listing(blind)}. {cure}"
        )
    if sudden_only:
        warn(
            "These sensors show a sudden fault, but hardly one that was there from the start: "
            f"{listing(sudden_only)}. {cure}"
        )


def _shifts_of(faults: Sequence[Fault], signal: int) -> list[int]:
    """Which are a bias or a gain of that sensor."""
    return [k for k, fault in enumerate(faults) if fault.is_shift and fault.signal == signal]


def _taught_range(subject: Subject, signal: int) -> tuple[float, float] | None:
    """The least and the greatest shift of a sensor's usual reading among the taught faults."""
    usual = float(np.hypot(subject.centre[signal], subject.scale[signal]))
    sizes = [
        size * (usual if fault.kind == "gain" else 1.0)
        for fault in (subject.faults[k] for k in _shifts_of(subject.faults, signal))
        for size in (fault.low, fault.high)
    ]
    return (min(sizes), max(sizes)) if sizes else None
