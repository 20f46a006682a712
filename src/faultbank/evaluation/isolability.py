"""Which faults the equations and these sensors cannot tell apart, and what else to measure.

Two faults are alike if, once both have settled, some size of one moves the sensors as the other
does all along the healthy logs.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from faultbank.core.numerics import Array
from faultbank.datasets.physics import Physics
from faultbank.datasets.run import Subject
from faultbank.datasets.superposition import effect_of
from faultbank.faults.catalogue import HEALTHY, Fault
from faultbank.logs.log import Log

_ALIKE = 0.995  # a cosine; a tenth of the effect is then all that differs
_UNSEEN = 1e-3  # the effect of the largest fault, in the signals' deviations
_MOST_ROWS = 5000


class Effect(NamedTuple):
    """Of a typical fault, each (time, ·) in healthy deviations."""

    fault: Fault
    outputs: Array
    states: Array


def isolability_table(subject: Subject, healthy: Sequence[Log]) -> pd.DataFrame:
    """A row for each parameter fault and each other fault, or health, that it looks like."""
    physics = subject.physics
    assert physics is not None
    enough = int(np.cumsum([len(log) for log in healthy]).searchsorted(_MOST_ROWS)) + 1
    effects = [*_effects(subject, physics, healthy[:enough])]
    rows = []
    for own in (own for own in effects if own.fault.name in physics.targets):
        if _size(own.outputs, own.fault).max() < _UNSEEN:
            shown = _size(own.states, own.fault) >= _UNSEEN
            rows.append((own.fault.name, HEALTHY, 1.0, _named(physics, shown)))
    for first, second in itertools.combinations(effects, 2):
        if first.fault.is_sensor:
            first, second = second, first
        if not first.fault.is_sensor and (cosine := _likeness(first, second)) > _ALIKE:
            parts = [_likeness(first, second, [k]) <= _ALIKE for k in range(first.states.shape[1])]
            rows.append((first.fault.name, second.fault.name, cosine, _named(physics, parts)))
    return pd.DataFrame(rows, columns=["fault", "looks_like", "likeness", "separated_by"])


def _effects(subject: Subject, physics: Physics, logs: Sequence[Log]) -> Iterator[Effect]:
    state_scale = np.sqrt(physics.box.kalman.first_variance) / 2
    for fault in subject.faults:
        if fault.name in physics.targets or fault.is_shift:
            parts = [[a[len(a) // 4 :] for a in _effect(physics, fault, log)] for log in logs]
            outputs, states = (np.nan_to_num(np.vstack(own)) for own in zip(*parts, strict=True))
            yield Effect(fault, outputs / subject.scale, states / state_scale)


def _effect(physics: Physics, fault: Fault, log: Log) -> tuple[Array, Array]:
    """On every signal and every state. An input that reads high was in truth lower."""
    size, moved = fault.signs[0] * fault.typical, np.zeros_like(log.values[:, 0])
    if fault.signal is None:
        sizes = {physics.targets[fault.name]: np.full(len(log), size)}
        moved[:, physics.covered], states = effect_of(physics, log, sizes)
        return moved, states
    misread = moved.copy()
    reading = np.nan_to_num(log.values[:, 0, fault.signal]) if fault.kind == "gain" else 1.0
    misread[:, fault.signal] = size * reading
    if fault.signal >= len(physics.layout.inputs) or fault.signal in physics.covered:
        return misread, np.zeros((len(log), len(physics.formulas.states)))
    moved[:, physics.covered], states = effect_of(physics, log, {}, -misread)
    return moved, states


def _likeness(first: Effect, second: Effect, states: Sequence[int] = ()) -> float:
    """The cosine between two effects, if those states were measured too."""
    a, b = (np.hstack([own.outputs, own.states[:, [*states]]]).ravel() for own in (first, second))
    cosine = float(a @ b / (np.linalg.norm(a) * np.linalg.norm(b) + 1e-300))
    either_way = len(first.fault.signs) > 1 or len(second.fault.signs) > 1
    return abs(cosine) if either_way else cosine


def _size(effect: Array, fault: Fault) -> Array:
    return np.sqrt((effect**2).mean(axis=0)) * fault.high / fault.typical


def _named(physics: Physics, marked: Sequence[bool] | Array) -> str:
    return " or ".join(itertools.compress(physics.formulas.states, marked))
