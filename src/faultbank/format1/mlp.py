"""The multilayer perceptron at diagnosis time, in NumPy.

One network judges every fault at every position, so it learns how evidence is to be weighed and
cannot learn a log by heart. It gives a size as a blend of the matched filters' estimates, which
keeps it precise and lets it extrapolate.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from faultbank.core.kernels import kernel, row_maximum
from faultbank.core.numerics import Array, row_sum
from faultbank.format1.cues import (
    CUES,
    LEAD,
    LIKELIHOOD,
    LIKELIHOOD_LEAD,
    MATCHES,
    SIZES,
    STEADY,
    UNEXPLAINED,
    Clues,
)
from faultbank.format1.opinion import RULED_OUT, Opinion

Tensor = Any  # a NumPy array here, and a torch tensor in training
_FAINTEST, _QUIET_LOGIT = 2.0, -12.0  # a z, and the logit of a fault that stays below it
_PLAIN = 5.0  # a z that noise does not reach over a long window
SCALAR_OUTPUTS = 7
TRENDS = 3  # the pairs of neighbouring windows, from the longest, that give slopes


class Heads(NamedTuple):
    logit: Tensor  # against health, whose logit is 0
    present: Tensor
    size: Tensor
    slope: Tensor  # per length of the longest window
    log_spread: Tensor


def forward(
    weights: Sequence[Tensor],
    biases: Sequence[Tensor],
    features: Tensor,
    estimates: Tensor,
    inexact: Tensor,
    ages: Tensor,
    exp: Callable[[Tensor], Tensor],
) -> Heads:
    """For pairs of cell and fault. The first and last biases are those of each pair's fault.

    `estimates` holds the matched filters' sizes, whose mean `ages` are given, and then slopes.
    """
    out = features
    for layer, (weight, bias) in enumerate(zip(weights, biases, strict=True)):
        out = (out.clip(min=0) if layer else out) @ weight
        out += bias
    attention, sizes = exp(out[:, SCALAR_OUTPUTS:].clip(-30, 30)), len(ages)
    weighted, total = attention * estimates, attention[:, :sizes].sum(-1)
    past, age = weighted[:, :sizes].sum(-1) / total, attention[:, :sizes] @ ages / total
    slope = weighted[:, sizes:].sum(-1) / (1 + attention[:, sizes:].sum(-1))  # the 1 is for a step
    # A sensor's estimates are unbiased, and a free correction would only pull them to the prior.
    size = past + slope * age * (1 + out[:, 3]) + 0.1 * inexact * past * out[:, 2]
    size = size + 0.1 * inexact * out[:, 4]
    return Heads(out[:, 0], out[:, 1], size, slope * (1 + out[:, 5]), out[:, 6].clip(-8, 3))


class Prepared(NamedTuple):
    features: Array  # (cells, shortlist, features)
    estimates: Array  # (cells, shortlist, (windows + TRENDS) x MATCHES)
    scale: Array  # (cells,) by how much the evidence was turned down


@dataclass(frozen=True)
class Mlp:
    weights: tuple[Array, ...]
    biases: tuple[Array, ...]
    ceiling: Array  # (faults,) the strongest evidence that training saw
    linear: Array  # (faults,) whether the matched filters can size the fault
    inexact: Array  # (faults,) whether their sizes need correcting
    windows: Array
    several: bool  # whether it was taught simultaneous faults
    additive: bool  # whether every fault shows in the matched filters

    @property
    def ages(self) -> Array:
        """How far each size estimate lags behind, in lengths of the longest window."""
        return np.repeat((self.windows - 1) / 2 / self.windows[-1], MATCHES)

    def prepare(self, clues: Clues) -> Prepared:
        cues = np.ascontiguousarray(clues.cues, dtype=float)
        candidates = np.ascontiguousarray(clues.candidates)
        return Prepared(*_prepare(cues, candidates, self.windows, self.ceiling, self.linear))

    def judge(self, clues: Clues) -> Opinion:
        """A fault without a trace of evidence is not put to the network, which saves most work."""
        shape, evidence = clues.candidates.shape, _strongest_match(clues.cues)
        asked = (evidence >= _FAINTEST) | (not self.additive)
        cells = np.flatnonzero(row_maximum(asked))
        features, estimates, scale = self.prepare(
            clues[cells] if len(cells) < len(clues) else clues
        )
        kept, fault = asked[cells], clues.candidates[asked]
        biases = self.biases[0][fault], *self.biases[1:-1], self.biases[-1][fault]
        inputs = features[kept], estimates[kept], self.inexact[fault]
        heads = forward(self.weights, biases, *inputs, self.ages, np.exp)
        scale = scale[np.nonzero(kept)[0]]

        def filled(values: Array, default: Array | float) -> Array:
            full = np.empty(shape)
            full[:], full[asked] = default, values
            return full

        logit = filled(heads.logit, evidence + _QUIET_LOGIT)
        # A network's confidence levels off, and a plain fault must still outscore any noise.
        lasting = _strongest_match(clues.cues[:, :, -2:])
        firm = np.where(logit > 0, logit * np.clip(lasting / _PLAIN, 1, 4), logit)
        top = row_maximum(firm)
        any_fault = top + np.log(row_sum(np.exp(firm - top[:, None])))
        strength = np.logaddexp(0, any_fault / 3) / np.log(2)  # 1 where health is as likely
        size = filled(heads.size * scale, clues.cues[:, :, -2, SIZES + STEADY])
        if clues.cues.shape[3] == CUES:  # on a grid the plain match also holds the neighbours
            size = np.where(self.inexact[clues.candidates], size, _near_recent(size, clues))
        spread = np.exp(heads.log_spread) * (np.abs(heads.size) + 0.3) * scale
        return Opinion(
            np.minimum(strength, strength**0.6),  # compressed, so that an alarm holds more firmly
            clues.scatter(logit, RULED_OUT),
            clues.scatter(size, clues.rough_size),
            clues.scatter(filled(heads.slope * scale / self.windows[-1], 0.0), 0.0),
            clues.scatter(filled(spread, 1.0), 1.0),
            clues.scatter(filled(heads.present, RULED_OUT), RULED_OUT) if self.several else None,
        )


def _near_recent(size: Array, clues: Clues) -> Array:
    """Within two deviations of a short window's estimate, which a step's overshoot would leave."""
    z, recent = clues.cues[:, :, 2, STEADY], clues.cues[:, :, 2, SIZES + STEADY]
    margin = 2 * (np.abs(recent) + 1e-9) / (np.abs(z) + 1e-12)
    return np.clip(size, recent - margin, recent + margin)


@kernel
def _strongest_match(cues: Array) -> Array:
    strongest = np.zeros(cues.shape[:2])
    for n, c in np.ndindex(strongest.shape):
        for k in range(cues.shape[2]):
            for m in range(MATCHES):
                strongest[n, c] = max(strongest[n, c], abs(cues[n, c, k, m]))
    return strongest


@kernel
def _prepare(
    cues: Array, candidates: Array, windows: Array, ceiling: Array, linear: Array
) -> tuple[Array, Array, Array]:
    """Features are turned so that the fault is positive, which halves what there is to learn.

    A fault larger than any in training is turned down until it looks like the largest.
    """
    cells, count, lengths, width = cues.shape
    features = np.empty((cells, count, lengths * width + TRENDS * MATCHES + 1))
    estimates, scale = np.empty((cells, count, (lengths + TRENDS) * MATCHES)), np.ones(cells)
    sign = np.empty(count)
    for n in range(cells):
        strongest = 0.0
        for c in range(count):
            peak = 0.0
            for k in range(lengths):
                peak = cues[n, c, k, STEADY] if abs(cues[n, c, k, STEADY]) > abs(peak) else peak
            sign[c] = -1.0 if peak < 0 else 1.0
            if abs(peak) > strongest:
                strongest, scale[n] = abs(peak), max(1.0, abs(peak) / ceiling[candidates[n, c]])
        down = 1 / scale[n]
        for c in range(count):
            row, turned, sized = features[n, c], down * sign[c], down * linear[candidates[n, c]]
            for k in range(lengths):
                cue, at = cues[n, c, k], k * width
                for q in range(width):
                    row[at + q] = cue[q] * turned
                row[at + LEAD] = cue[LEAD] * down
                row[at + UNEXPLAINED] = max(cue[UNEXPLAINED] * down, min(cue[UNEXPLAINED], 1.0))
                row[at + LIKELIHOOD] = cue[LIKELIHOOD]
                row[at + LIKELIHOOD_LEAD] = cue[LIKELIHOOD_LEAD]
                for m in range(MATCHES):
                    estimates[n, c, k * MATCHES + m] = cue[SIZES + m] * sized
            for trend in range(TRENDS):  # a ramp makes a window's size exceed the next one's
                k = lengths - TRENDS + trend
                per_window = 2 * windows[-1] / (windows[k] - windows[k - 1])
                for m in range(MATCHES):
                    short, long = cues[n, c, k - 1, SIZES + m], cues[n, c, k, SIZES + m]
                    estimates[n, c, (lengths + trend) * MATCHES + m] = (
                        (short - long) * per_window * sized
                    )
                    change = (short - long) * cues[n, c, k, m] * long / (long * long + 1e-12)
                    row[lengths * width + trend * MATCHES + m] = change * turned
            row[-1] = sign[c]
    flat = features.reshape(-1)
    for i in range(len(flat)):  # linear near zero, a square root far from it
        flat[i] /= np.sqrt(1 + abs(flat[i]))
    return features, estimates, scale
