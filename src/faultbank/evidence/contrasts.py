"""Compiled loops that set each fault's features against its rivals', and against its own past."""

from typing import Any

import numpy as np

from faultbank.core.kernels import inlined, kernel
from faultbank.core.numerics import Array
from faultbank.evidence import features
from faultbank.evidence.filters import DEVIATION, SIZE
from faultbank.evidence.projections import PROJECTIONS

_LEAST_REGRESSOR = 1e-4  # squared, in its usual size: a gain's size is not read off a signal at 0
_LEAST_ANGLE = 1e-3  # its squared sine, between two signatures that are told apart


@inlined
def _level(product: Any, power: Any) -> float:
    """The size that the means of a·y and a² imply."""
    return product / (power + _LEAST_REGRESSOR)


@kernel
def level_moves(short: Array, middle: Array, long: Array, faults: int) -> Array:
    """What the history follows, from the means of `Evidence._averaged` over each memory."""
    moves = np.empty((len(short), short.shape[1], faults, features.HISTORY))
    for t, p, f in np.ndindex(moves.shape[:3]):
        level = _level(middle[t, p, f], middle[t, p, faults + f])
        moves[t, p, f, features.SIGNED], moves[t, p, f, features.MAGNITUDE] = level, abs(level)
        moves[t, p, f, features.VARIATION] = abs(
            _level(short[t, p, f], short[t, p, faults + f]) - level
        )
        moves[t, p, f, features.WANDER] = abs(level - _level(long[t, p, f], long[t, p, faults + f]))
    return moves


@kernel
def strongest_rivals(readings: Array, rivalling: Array) -> Array:
    cells, faults = readings.shape[:2]
    rivals = np.empty((cells, faults, PROJECTIONS))
    for n, q in np.ndindex(cells, PROJECTIONS):
        best = second = 0.0
        for f in range(faults):
            z = rivalling[f] * abs(readings[n, f, q, SIZE]) / readings[n, f, q, DEVIATION]
            rivals[n, f, q] = z
            best, second = max(best, z), max(second, min(best, z))
        for f in range(faults):
            rivals[n, f, q] = second if rivals[n, f, q] == best else best
    return rivals


@kernel
def beside_rivals(matches: Array, overlaps: Array) -> Array:
    """(time, ·, faults): each match's part at right angles to its strongest rival."""
    beside = matches.copy()
    for t, p in np.ndindex(matches.shape[:2] if matches.shape[2] > 1 else (0, 0)):
        best, second = (0, 1) if abs(matches[t, p, 0]) > abs(matches[t, p, 1]) else (1, 0)
        for f in range(2, matches.shape[2]):
            if abs(matches[t, p, f]) > abs(matches[t, p, best]):
                best, second = f, best
            elif abs(matches[t, p, f]) > abs(matches[t, p, second]):
                second = f
        for f in range(matches.shape[2]):
            rival = second if f == best else best
            cosine = overlaps[p, f, rival]
            beside[t, p, f] -= cosine * matches[t, p, rival]
            beside[t, p, f] /= np.sqrt(1 + _LEAST_ANGLE - cosine * cosine)
    return beside


@kernel
def fill_means(
    means: Array,
    signs: Array,
    k: int,
    power: Array,
    matches: Array,
    beside: Array,
    sums: Array,
    width: int,
) -> None:
    """Write what the fading means over memory k say. `sums` are those of `Evidence._averaged`."""
    faults = matches.shape[1]
    for n in range(len(power)):
        best = second = likeliest = runner_up = 0.0
        for f in range(faults):
            match, likelihood = abs(matches[n, f]), sums[n, 2 * faults + f]
            best, second = max(best, match), max(second, min(best, match))
            likeliest, runner_up = (
                max(likeliest, likelihood),
                max(runner_up, min(likeliest, likelihood)),
            )
        for f in range(faults):
            match, likelihood = matches[n, f], sums[n, 2 * faults + f]
            means[n, f, k, features.MATCH] = match
            rival = second if abs(match) == best else best
            rest = max(power[n] - rival * rival - beside[n, f] ** 2, 0.0)
            means[n, f, k, features.LEAD] = abs(match) - rival
            means[n, f, k, features.BESIDE] = beside[n, f]
            means[n, f, k, features.LEFT_BESIDE] = np.sqrt(rest / width)
            means[n, f, k, features.LEFT] = np.sqrt(max(power[n] - match * match, 0.0) / width)
            means[n, f, k, features.LEVEL] = _level(sums[n, f], sums[n, faults + f])
            means[n, f, k, features.LIKELIHOOD] = likelihood
            rival = runner_up if likelihood >= likeliest else likeliest
            means[n, f, k, features.LIKELIHOOD_LEAD] = likelihood - rival
        signs[n, k, features.ENERGY] = np.sqrt(power[n] / width)
        signs[n, k, features.DIFFERENCE_POWER], differences = sums[n, 3 * faults], -1.0
        for column in range(3 * faults + 1, sums.shape[1]):
            differences = max(differences, sums[n, column])
        signs[n, k, features.PEAK_DIFFERENCE_POWER] = differences
