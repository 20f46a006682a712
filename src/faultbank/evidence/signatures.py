"""What each fault adds to the residuals: fitted to labelled runs, or taken in closed form.

A fault's effect e(t) adds  d e + c (e(t) - e(t-1)) + l (e - its lagged self).  The first term is
the signature proper, and the other two are its transients.
"""

from dataclasses import dataclass

import numpy as np

from faultbank.core.numerics import Array
from faultbank.core.smoothing import fading_mean
from faultbank.evidence.view import Series, View
from faultbank.faults.catalogue import Labels
from faultbank.identify.regressors import with_neighbours
from faultbank.residuals.signal_bank import SignalBank

_TERMS = 3
_LAG = 8.0  # rows
_RESPONSE_ROWS = 400  # by when a step's transient has passed
_POOLING = 0.02  # how far a position's signatures are drawn towards those of the whole grid
_RIDGE = 1e-6  # relative; two terms of a signature may be the same in all runs


@dataclass
class SignatureSums:
    """The normal equations at each position. A fold is left out by subtraction."""

    effects: Array  # (positions, terms, terms)
    responses: Array  # (positions, terms, width)

    @classmethod
    def empty(cls, view: View) -> "SignatureSums":
        shape = view.positions, _TERMS * _offsets(view) * len(view.faults)
        return cls(np.zeros((*shape, shape[1])), np.zeros((*shape, view.width)))

    def add_run(self, view: View, series: Series, labels: Labels) -> None:
        complete = ~np.isnan(series.seen).any(axis=2, keepdims=True)
        terms, effects = _effects(view, labels, series.regressor)
        if len(terms):
            e = (effects * complete).transpose(1, 2, 0)
            self.effects[:, terms[:, None], terms] += e @ e.transpose(0, 2, 1)
            self.responses[:, terms] += e @ np.where(complete, series.seen, 0).transpose(1, 0, 2)

    def solved(self, view: View) -> Array:
        """(positions, terms, offsets, faults, width), drawn towards those of all positions."""
        total = self.effects.sum(axis=0)
        power = np.diag(total) + 1e-12
        pooled = np.linalg.solve(total + np.diag(_RIDGE * power), self.responses.sum(axis=0))
        pull = _POOLING * power / view.positions
        own = np.linalg.solve(self.effects + np.diag(pull), self.responses + pull[:, None] * pooled)
        return own.reshape(view.positions, _TERMS, _offsets(view), len(view.faults), view.width)


def step_terms(bank: SignalBank) -> Array:
    """(terms, outputs, channels) for a shift of each output by 1, as the bank scales it."""
    settled = np.eye(_RESPONSE_ROWS)[-1]
    step = _terms(np.ones((_RESPONSE_ROWS, 1, 1)))[:, 0]
    transients = np.linalg.pinv(step[:, 1:]) @ (np.eye(_RESPONSE_ROWS) - settled)
    return bank.step_response(np.vstack([settled, transients]))


def sensor_signatures(view: View, bank: SignalBank) -> Array:
    """As `SignatureSums.solved`, where every fault is a bias or a gain of an output."""
    signals = np.array([fault.signal for fault in view.faults])
    typical = np.array([fault.typical for fault in view.faults])
    shifts = typical * view.regressor_scale / bank.scaling.scale[signals]
    return (step_terms(bank)[:, signals - bank.inputs] * shifts[:, None])[None, :, None]


def _offsets(view: View) -> int:
    """The positions, the cell's own among them, whose faults can show in what a cell sees."""
    return 2 * view.reach + 3 if view.reach else 1


def _terms(effects: Array) -> Array:
    change = np.diff(effects, axis=0, prepend=0)
    return np.dstack([effects, change, effects - fading_mean(effects, _LAG)])


def _effects(view: View, labels: Labels, regressor: Array) -> tuple[Array, Array]:
    """The terms that are active in this run, and their values (time, positions, terms)."""
    present = [int(fault) for fault in np.unique(labels.fault) if fault >= 0]
    effects = np.zeros((*regressor.shape[:2], len(present)))
    for column, index in enumerate(present):
        size = (labels.size * (labels.fault == index)).sum(axis=2)
        effects[:, :, column] = view.faults[index].effect(size) * regressor[:, :, index]
    effects = with_neighbours(effects, _offsets(view) // 2)
    effects = effects.reshape(*regressor.shape[:2], _offsets(view) * len(present))
    terms = np.arange(_TERMS * _offsets(view) * len(view.faults)).reshape(-1, len(view.faults))
    return terms[:, present].ravel(), _terms(effects)
