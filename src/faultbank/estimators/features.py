"""Clues as the network's inputs: numbers that mean the same for every plant and fault."""

from typing import NamedTuple

import numpy as np

from faultbank.core.kernels import inlined, kernel
from faultbank.core.numerics import Array
from faultbank.evidence import clues as told
from faultbank.evidence import filters, portraits
from faultbank.evidence.clues import MEMORIES, MIDDLE, Clues
from faultbank.evidence.probes import APART, PROBES, SLOW

SIZES, SLOPES = 2 * PROBES + MEMORIES, PROBES  # the estimates that the network blends
_PER_PROBE, _PER_MEMORY, _OTHERS = 12, 12, 8  # how many features `_inputs` writes
_LOGIT_PER_DEVIATION = 1.7  # the logistic curve that comes nearest to the normal one
# These, like the small whole factors in `_inputs`, only bring each feature to a spread near 1.
_LIKENESS_WEIGHTS = np.array([1, 1, 2, 2, 2, 1, 1])
SURE = 8.0  # log odds beyond which a real plant allows no more certainty


class Inputs(NamedTuple):
    features: Array  # (cells, candidates, ·)
    estimates: Array  # (cells, candidates, SIZES + SLOPES); a slope is per `growth_time` rows
    belief: Array  # (cells, candidates) the log odds by the filters alone, and
    size: Array  # their size


def network_inputs(clues: Clues, least: Array, recorded: int, growth_time: float) -> Inputs:
    """`least` (faults,) is the smallest size that is worth an alarm. The `recorded` come first."""
    arrays = clues.readings, clues.rivals, clues.means, clues.history, clues.around, clues.signs
    doubles = (np.ascontiguousarray(a, dtype=float) for a in (*arrays, least[clues.candidates]))
    features, estimates, belief, size = _inputs(growth_time, *doubles)
    if recorded:
        sizes, own = clues.likenesses[..., portraits.SIZE], clues.candidates < recorded
        estimates[own, :SIZES] = sizes[own][:, np.arange(SIZES) % 3 // 2]
        size[own] = sizes[own][:, 0]
        likenesses = clues.likenesses * _LIKENESS_WEIGHTS
        features = np.dstack([features, likenesses.reshape(*size.shape, -1)])
    return Inputs(features, estimates, belief, size)


@kernel
def _inputs(
    growth_time: float,
    readings: Array,
    rivals: Array,
    means: Array,
    history: Array,
    around: Array,
    signs: Array,
    least: Array,
) -> tuple[Array, Array, Array, Array]:
    """Features are turned so that the fault is positive, which halves what there is to learn."""
    cells, count = readings.shape[:2]
    width = PROBES * _PER_PROBE + MEMORIES * _PER_MEMORY + _OTHERS + around.shape[2]
    features, estimates = np.empty((cells, count, width)), np.empty((cells, count, SIZES + SLOPES))
    beliefs, sizes = np.zeros((cells, count)), np.zeros((cells, count))
    for n in range(cells):
        for c in range(count):
            row, guess, past = features[n, c], estimates[n, c], history[n, c]
            size = readings[n, c, SLOW, filters.SIZE]
            turn = -1.0 if size < 0 else 1.0
            unit = abs(size) + readings[n, c, SLOW, filters.DEVIATION]
            trust = 0.0
            for q in range(PROBES):
                said, at = readings[n, c, q], q * _PER_PROBE
                row[at] = said[filters.ODDS] / 2
                row[at + 1] = turn * said[filters.SIZE] * 2
                row[at + 2] = turn * said[filters.SIZE] / said[filters.DEVIATION]
                row[at + 3] = turn * said[filters.SIZE] / unit * 2
                row[at + 4] = said[filters.GROWTH] * 2
                row[at + 5] = turn * said[filters.SLOPE] / said[filters.SLOPE_DEVIATION]
                row[at + 6] = said[filters.UNREST]
                row[at + 7] = said[filters.DEVIATION] * 4
                sure, rival = abs(said[filters.SIZE]) / said[filters.DEVIATION], rivals[n, c, q]
                row[at + 8], row[at + 9] = rival, (sure - rival) / (sure + rival + 1) * 8
                row[at + 10] = worth = sure - least[n, c] / said[filters.DEVIATION]
                row[at + 11] = _belief(said[filters.ODDS], worth, rival - sure)
                if q != APART:
                    weight = 1 / said[filters.DEVIATION] ** 2
                    trust += weight
                    beliefs[n, c] += weight * row[at + 11]
                    sizes[n, c] += weight * said[filters.SIZE]
                guess[2 * q], guess[2 * q + 1] = (
                    said[filters.STEADY_SIZE],
                    said[filters.GROWING_SIZE],
                )
                guess[SIZES + q] = said[filters.SLOPE] * growth_time
            beliefs[n, c] /= trust
            sizes[n, c] /= trust
            for k in range(MEMORIES):
                mean, at = means[n, c, k], PROBES * _PER_PROBE + k * _PER_MEMORY
                row[at] = turn * mean[told.MATCH]
                row[at + 1] = mean[told.LEAD]
                row[at + 2] = mean[told.LEAD] / (abs(mean[told.MATCH]) + 1) * 8
                row[at + 3] = mean[told.LEFT]
                row[at + 4] = mean[told.LEFT] / (signs[n, k, told.ENERGY] + 1) * 4
                row[at + 5] = turn * mean[told.LEVEL] / unit * 2
                row[at + 6], row[at + 7] = mean[told.LIKELIHOOD], mean[told.LIKELIHOOD_LEAD]
                row[at + 8] = signs[n, k, told.BUSTLE] * (1 + 2 * k)
                row[at + 9] = signs[n, k, told.RIPPLE] * (1 + 2 * k)
                row[at + 10] = beside = abs(mean[told.BESIDE])
                row[at + 11] = beside / (mean[told.LEFT_BESIDE] + 1)
                guess[2 * PROBES + k] = mean[told.LEVEL]
            at, usual = width - around.shape[2] - _OTHERS, past[told.MAGNITUDE] + least[n, c] / 2
            row[at] = turn
            row[at + 1] = usual * 2
            row[at + 2] = turn * past[told.SIGNED] / usual * 2
            row[at + 3] = past[told.VARIATION] / usual * 2
            row[at + 4] = abs(means[n, c, MIDDLE, told.LEVEL]) / usual
            row[at + 5] = past[told.WANDER] / usual * 4
            row[at + 6], row[at + 7] = past[told.WANDER] * 8, past[told.VARIATION] * 8
            for i in range(around.shape[2]):
                row[at + _OTHERS + i] = turn * around[n, c, i]
    flat = features.reshape(-1)
    for i in range(len(flat)):  # linear near zero, a square root far from it
        flat[i] /= np.sqrt(1 + abs(flat[i]))
    return features, estimates, beliefs, sizes


@inlined
def _belief(odds: float, worth: float, behind: float) -> float:
    """The log odds that a fault is there, is worth an alarm, and is not another's echo."""
    both = -np.logaddexp(-odds, -_LOGIT_PER_DEVIATION * worth)
    return min(max(both, -SURE), SURE) - min(max(behind, 0.0), SURE)
