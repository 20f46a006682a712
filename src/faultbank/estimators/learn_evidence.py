"""Learning the healthy spread of the residuals and each fault's response in them.

Everything is learned from sums, so runs stream through and a fold is left out by subtraction.
"""

from dataclasses import dataclass, fields

import numpy as np

from faultbank.estimators.evidence import RIPPLE_VARIANCES, TRACE_WINDOW, Evidence, Window
from faultbank.estimators.likelihood import Likelihoods
from faultbank.estimators.smoothing import moving_mean
from faultbank.estimators.view import View
from faultbank.estimators.whitening import Whitener
from faultbank.faults.catalogue import Labels
from faultbank.identify.regressors import with_neighbours
from faultbank.numerics import Array


@dataclass
class Moments:
    """The last two axes of each array are sums of products; a final 1 in a vector counts rows."""

    healthy: Array  # (windows, positions) of [window mean, 1]
    ripple: Array  # (positions, channels) of [ripple², 1]
    effects: Array  # (windows, positions) of the fault effects e
    responses: Array  # (windows, positions) e times the window mean
    patterns: Array  # (2 + spread faults,) of [pattern, 1]
    distinct_rows: Array  # healthy rows, not counting copies

    @classmethod
    def empty(cls, view: View) -> "Moments":
        lead, terms = (len(view.windows), view.positions), 2 * len(view.faults) * _offsets(view)
        return cls(
            np.zeros((*lead, view.width + 1, view.width + 1)),
            np.zeros((view.positions, view.channels, 2, 2)),
            np.zeros((*lead, terms, terms)),
            np.zeros((*lead, terms, view.width)),
            np.zeros((2 + len(view.spread_faults), view.pattern_width + 1, view.pattern_width + 1)),
            np.zeros(1),
        )

    def plus(self, other: "Moments", sign: int = 1) -> "Moments":
        names = [field.name for field in fields(self)]
        return Moments(*(getattr(self, name) + sign * getattr(other, name) for name in names))

    def add_run(
        self, view: View, values: Array, residuals: Array, labels: Labels, distinct: bool
    ) -> None:
        series = view.advance(view.start(), values, residuals)
        complete = np.asarray(~np.isnan(series.seen).any(axis=2, keepdims=True))
        filled = np.where(complete, series.seen, 0.0)
        clean = labels.untouched[:, None, None]
        self.distinct_rows += distinct * clean.sum()
        power = series.ripple.reshape(len(values), -1, 1) ** 2
        self.ripple += _products(power, clean & ~np.isnan(power)).reshape(self.ripple.shape)
        terms, effects = _effects(view, labels, series.carrier)
        effects = effects * complete
        for k, length in enumerate(view.windows):
            rows = slice(None, None, -max(1, length // 8))  # neighbouring windows say the same
            means, fill = moving_mean(filled, length)[rows], moving_mean(complete, length)[rows]
            self.healthy[k] += _products(means / np.maximum(fill, 0.5), clean[rows] & (fill > 0.5))
            if len(terms):
                e = moving_mean(effects, length)[rows].transpose(1, 2, 0)
                e = e * np.repeat([1, length], len(terms) // 2)[:, None]
                self.effects[k][:, terms[:, None], terms] += e @ e.transpose(0, 2, 1)
                self.responses[k][:, terms] += e @ means.transpose(1, 0, 2)
        if view.spread_faults:
            known = ~np.isnan(series.pattern).any(axis=2, keepdims=True)
            first = labels.fault[:, :, :1]
            additive = (first >= 0) & ~np.isin(first, view.spread_faults)
            classes = [clean, additive, *(first == fault for fault in view.spread_faults)]
            for index, member in enumerate(classes):
                if member.any():
                    self.patterns[index] += _products(series.pattern, member & known).sum(axis=0)


def learn_evidence(view: View, moments: Moments) -> Evidence:
    faults, rows = len(view.faults), float(moments.distinct_rows[0])
    single = _covariance(moments.healthy[0], None)
    covariances = [
        _shrunk(_covariance(sums, single), single, rows / length)
        for sums, length in zip(moments.healthy, view.windows, strict=True)
    ]
    signatures = [
        _signatures(effects, responses).reshape(view.positions, 2, _offsets(view), faults, -1)
        for effects, responses in zip(moments.effects, moments.responses, strict=True)
    ]
    whiteners = [Whitener.of(covariance) for covariance in covariances]
    probes, strength = _probes(whiteners[TRACE_WINDOW], signatures[TRACE_WINDOW])
    tracer = (whiteners[TRACE_WINDOW].matrix @ probes / strength[:, None])[:, :, :faults]
    windows = []
    for whitener, signature in zip(whiteners, signatures, strict=True):
        probes, strength = _probes(whitener, signature)
        overlap = probes[:, :, :faults].transpose(0, 2, 1) @ probes[:, :, :faults]
        trace_spread = np.linalg.norm(whitener.inverse @ tracer, axis=1)
        windows.append(Window(whitener, probes, strength, overlap, trace_spread + 1e-12))

    own = slice(view.reach * view.channels, (view.reach + 1) * view.channels)
    middle = len(windows) // 2
    spread, level_spread = (
        np.sqrt(np.diagonal(covariances[k], axis1=1, axis2=2)[:, own] + 1e-8) for k in (0, middle)
    )
    sensitivity = signatures[middle][:, 0, _offsets(view) // 2, :, own] / level_spread[:, None]
    seen = np.maximum(moments.ripple[..., 1, 1], 1)
    power = moments.ripple[..., 0, 1] / seen + 1e-8
    return Evidence(
        view,
        tuple(windows),
        power,
        np.sqrt(np.clip(moments.ripple[..., 0, 0] / seen / power**2 - 1, *RIPPLE_VARIANCES)),
        spread,
        level_spread,
        np.median(sensitivity, axis=0),
        Likelihoods.of(moments.patterns) if view.spread_faults else None,
        np.zeros(view.channels),
    )


def _offsets(view: View) -> int:
    """The positions, the cell's own among them, whose faults can show in what a cell sees."""
    return 2 * view.reach + 3 if view.reach else 1


def _effects(view: View, labels: Labels, carrier: Array) -> tuple[Array, Array]:
    """The terms that are active in this run, and their values (time, positions, terms).

    A term is size x carrier of one fault at one offset, or the change of that from row to row.
    """
    present = [int(fault) for fault in np.unique(labels.fault) if fault >= 0]
    effects = np.zeros((*carrier.shape[:2], len(present)))
    for column, index in enumerate(present):
        fault, size = view.faults[index], (labels.size * (labels.fault == index)).sum(axis=2)
        share = size / (1 + fault.bend * size)
        effects[:, :, column] = share / fault.typical * carrier[:, :, index]
    effects = with_neighbours(effects, _offsets(view) // 2)
    effects = effects.reshape(*carrier.shape[:2], _offsets(view) * len(present))
    terms = np.arange(2 * _offsets(view) * len(view.faults)).reshape(-1, len(view.faults))
    return terms[:, present].ravel(), np.dstack([effects, np.diff(effects, axis=0, prepend=0)])


def _products(values: Array, used: Array) -> Array:
    """Σ [v, 1][v, 1]ᵀ over the used rows of (time, positions, n), for each position."""
    rows = used.any(axis=(1, 2))
    mask = np.broadcast_to(used[rows], (rows.sum(), values.shape[1], 1))
    extended = np.dstack([np.where(mask, values[rows], 0.0), mask]).transpose(1, 0, 2)
    extended = np.ascontiguousarray(extended)
    return extended.transpose(0, 2, 1) @ extended


def _covariance(sums: Array, fallback: Array | None) -> Array:
    """About zero, not about the mean: an offset that some healthy stretch shows is healthy."""
    rows = sums[:, -1:, -1:]
    unknown = np.eye(sums.shape[1] - 1) if fallback is None else fallback
    return np.where(rows > 0.5, sums[:, :-1, :-1] / np.maximum(rows, 1), unknown)


def _shrunk(covariance: Array, single: Array, samples: float) -> Array:
    """Few long windows fit into a log, so their covariance leans on that of single rows."""
    width = covariance.shape[1]
    whitener = Whitener.of(single).matrix
    white = whitener.transpose(0, 2, 1) @ covariance @ whitener
    share = np.trace(white, axis1=1, axis2=2)[:, None, None] / width
    lean = width / (width + 2 * samples)
    return (1 - lean) * covariance + lean * share * single


def _signatures(effects: Array, responses: Array) -> Array:
    """Least squares at each position, drawn towards the solution for all positions together."""
    total = effects.sum(axis=0)
    power = np.diag(total) + 1e-12
    pooled = np.linalg.solve(total + np.diag(1e-6 * power), responses.sum(axis=0))
    pull = 0.02 * power / len(effects)
    return np.linalg.solve(effects + np.diag(pull), responses + pull[:, None] * pooled)


def _probes(whitener: Whitener, signatures: Array) -> tuple[Array, Array]:
    """From (positions, steady or change, offsets, faults, width): unit probes and strengths."""
    positions, _, offsets, _, width = signatures.shape
    white = (signatures.reshape(positions, -1, width) @ whitener.matrix).reshape(signatures.shape)
    steady, change = white[:, 0, offsets // 2], white[:, 1, offsets // 2]
    probes, targets = [steady, steady + change], [steady, steady + change]
    if offsets > 1:
        # Treating every fault around as noise gives a probe that is nearly blind to them.
        around = white[:, 0].reshape(positions, -1, width)
        noise = np.eye(width) + around.transpose(0, 2, 1) @ around
        probes.append(np.linalg.solve(noise, steady.transpose(0, 2, 1)).transpose(0, 2, 1))
        targets.append(steady)
    unit = np.concatenate(probes, axis=1)
    unit = unit / (np.linalg.norm(unit, axis=2, keepdims=True) + 1e-300)
    strength = (unit * np.concatenate(targets, axis=1)).sum(axis=2)
    return np.ascontiguousarray(unit.transpose(0, 2, 1)), np.maximum(strength, 1e-3)
