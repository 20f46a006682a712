"""The multilayer perceptron at diagnosis time, in NumPy.

One network judges every fault at every position, so it learns how evidence is to be weighed and
cannot learn a log by heart. It gives a size as a blend of the matched filters' estimates, which
keeps it precise and lets it extrapolate.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from faultbank.estimators.cues import (
    LIKELIHOOD,
    LIKELIHOOD_LEAD,
    MATCHES,
    SIZES,
    STEADY,
    UNEXPLAINED,
    Clues,
)
from faultbank.estimators.opinion import RULED_OUT, Opinion
from faultbank.numerics import Array, kernel

Tensor = Any  # a NumPy array here, and a torch tensor in training
SCALAR_OUTPUTS = 7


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
    exp: Callable[[Tensor], Tensor],
) -> Heads:
    """For pairs of cell and fault. The first and last biases are those of each pair's fault."""
    hidden = features @ weights[0] + biases[0]
    for weight, bias in zip(weights[1:-1], biases[1:-1], strict=True):
        hidden = hidden.clip(min=0) @ weight + bias
    out = hidden.clip(min=0) @ weights[-1] + biases[-1]
    count = estimates.shape[1]
    attention = exp(out[:, SCALAR_OUTPUTS:].clip(-30, 30)).reshape(len(out), 2, count)
    blends = (attention * estimates[:, None]).sum(-1) / attention.sum(-1)
    recent, change = blends[:, 0], blends[:, 0] - blends[:, 1]
    # A sensor's estimates are unbiased, and a free correction would only pull them to the prior.
    size = recent + change * out[:, 3] + 0.1 * inexact * (recent * out[:, 2] + out[:, 4])
    return Heads(out[:, 0], out[:, 1], size, change * out[:, 5], out[:, 6].clip(-8, 3))


class Prepared(NamedTuple):
    features: Array  # (cells, shortlist, features)
    estimates: Array  # (cells, shortlist, windows x MATCHES)
    scale: Array  # (cells,) by how much the evidence was turned down


@dataclass(frozen=True)
class Mlp:
    weights: tuple[Array, ...]
    biases: tuple[Array, ...]
    ceiling: Array  # (faults,) the strongest evidence that training saw
    linear: Array  # (faults,) whether the matched filters can size the fault
    inexact: Array  # (faults,) whether their sizes need correcting
    longest_window: int
    several: bool  # whether it was taught simultaneous faults

    def prepare(self, clues: Clues) -> Prepared:
        cues = np.ascontiguousarray(clues.cues, dtype=float)
        candidates = np.ascontiguousarray(clues.candidates)
        return Prepared(*_prepare(cues, candidates, self.ceiling, self.linear))

    def judge(self, clues: Clues) -> Opinion:
        features, estimates, scale = self.prepare(clues)
        shape, pairs = clues.candidates.shape, clues.candidates.size
        fault = clues.candidates.ravel()
        biases = self.biases[0][fault], *self.biases[1:-1], self.biases[-1][fault]
        inputs = features.reshape(pairs, -1), estimates.reshape(pairs, -1), self.inexact[fault]
        heads = Heads(*(h.reshape(shape) for h in forward(self.weights, biases, *inputs, np.exp)))
        top = heads.logit.max(axis=1)
        any_fault = top + np.log(np.exp(heads.logit - top[:, None]).sum(axis=1))
        scale = scale[:, None]
        return Opinion(
            np.logaddexp(0, any_fault / 3) / np.log(2),  # 1 where fault and health are as likely
            clues.scatter(heads.logit, RULED_OUT),
            clues.scatter(heads.size * scale, clues.rough_size),
            clues.scatter(heads.slope * scale / self.longest_window, 0.0),
            clues.scatter(np.exp(heads.log_spread) * (np.abs(heads.size) + 0.3) * scale, 1.0),
            clues.scatter(heads.present, RULED_OUT) if self.several else None,
        )


@kernel
def _prepare(
    cues: Array, candidates: Array, ceiling: Array, linear: Array
) -> tuple[Array, Array, Array]:
    """A fault larger than any in training is turned down until it looks like the largest."""
    cells, count, windows, width = cues.shape
    features = np.empty((cells, count, windows * width))
    estimates, scale = np.empty((cells, count, windows * MATCHES)), np.ones(cells)
    for n in range(cells):
        strongest = 0.0
        for c in range(count):
            for k in range(windows):
                if abs(cues[n, c, k, STEADY]) > strongest:
                    strongest = abs(cues[n, c, k, STEADY])
                    scale[n] = max(1.0, strongest / ceiling[candidates[n, c]])
        down = 1 / scale[n]
        for c in range(count):
            row, sized = features[n, c], down * linear[candidates[n, c]]
            for k in range(windows):
                cue, at = cues[n, c, k], k * width
                for q in range(width):
                    row[at + q] = cue[q] * down
                row[at + UNEXPLAINED] = max(cue[UNEXPLAINED] * down, min(cue[UNEXPLAINED], 1.0))
                row[at + LIKELIHOOD] = cue[LIKELIHOOD]
                row[at + LIKELIHOOD_LEAD] = cue[LIKELIHOOD_LEAD]
                for m in range(MATCHES):
                    estimates[n, c, k * MATCHES + m] = cue[SIZES + m] * sized
    flat = features.reshape(-1)
    for i in range(len(flat)):  # linear near zero, a square root far from it
        flat[i] /= np.sqrt(1 + abs(flat[i]))
    return features, estimates, scale
