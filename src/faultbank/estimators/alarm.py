"""Scores that do not chatter, and the limit that keeps them to a false-alarm rate."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from faultbank.core.kernels import kernel
from faultbank.core.numerics import Array
from faultbank.core.smoothing import fade
from faultbank.estimators.opinion import Opinion
from faultbank.evidence.features import ENERGY, LONG, Features

MISSED = 2.0  # times the requested rate; less than that is within chance on a test split
_TAIL = 0.1  # the share of high scores: few enough to be a tail, and enough to fit one
_MOST_MARGIN = 1.1  # over the plain quantile, so that one wild stretch cannot blind a model
_COUNTABLE = 5  # exceedances; with fewer, a quantile is mostly chance


class AlarmDelays(NamedTuple):
    hysteresis: float = 1.3  # about the scatter of a score at its limit
    hold: int = 4  # rows; one or two below the limit are noise
    # Long memories over which a fault fades: an untaught one, as in format 2, and a recorded one.
    off_delays: tuple[float, ...] = (0.0, 0.5)
    most_delayed: float = 4.0  # about three usual limits: an alarm outlasts its cause by a memory
    gross: float = 30.0  # healthy deviations; what is this large cannot hide in a pause


@dataclass
class AlarmState:
    steadier: Array  # the state of `steady`
    off_delays: tuple[Array, ...]  # (positions,) the faded strength, for each of the delays

    @classmethod
    def start(cls, positions: int, delays: AlarmDelays) -> "AlarmState":
        return cls(
            fresh_steadier(positions, delays), tuple(np.zeros((len(delays.off_delays), positions)))
        )


def pooled_strength(
    opinion: Opinion,
    features: Features,
    long_memory: float,
    recorded: int,
    delays: AlarmDelays,
    state: AlarmState,
) -> Array:
    """(time, positions): an opinion's strength, steadied.

    Of a modelled fault it is known when it should show. One of the `recorded` first may show only
    at some operating points. So a pause is no proof that it has cleared, and its strength fades.
    """
    pooled = opinion.strength.reshape(-1, len(state.steadier))
    may_pause = features.signs[:, LONG, ENERGY] < delays.gross
    mild = np.minimum(opinion.strength, delays.most_delayed) * may_pause
    likeliest = opinion.logits.argmax(axis=1)
    kinds = likeliest == opinion.logits.shape[1] - 1, likeliest < recorded
    for kind, memories, faded in zip(kinds, delays.off_delays, state.off_delays, strict=True):
        own = (mild * kind).reshape(pooled.shape)
        pooled = np.maximum(pooled, fade(own, max(memories * long_memory, 1), faded))
    return steady(pooled, state.steadier, delays.hysteresis)


def fresh_steadier(width: int, delays: AlarmDelays) -> Array:
    """For each series: its last raw value, its last score, and `hold` confirmed values."""
    return np.zeros((width, delays.hold + 2))


@kernel
def steady(raw: Array, state: Array, hysteresis: float) -> Array:
    """Debounce (time, series) for every limit at once.

    The score passes a limit when two rows in succession do. It falls below only when the rows
    that `state` holds all lie below the limit divided by `hysteresis`.
    """
    score = np.empty_like(raw)
    for t in range(len(raw)):
        for j in range(raw.shape[1]):
            confirmed, state[j, 0] = min(raw[t, j], state[j, 0]), raw[t, j]
            recent = confirmed
            for lag in range(state.shape[1] - 1, 2, -1):
                state[j, lag] = state[j, lag - 1]
                recent = max(recent, state[j, lag])
            state[j, 2] = confirmed
            state[j, 1] = score[t, j] = max(confirmed, min(state[j, 1], hysteresis * recent))
    return score


def independent_samples(series: Sequence[Array]) -> float:
    """How many independent looks at the tail some healthy scores (time, positions) amount to.

    High scores come in clusters, so the rows count only once per mean length of a cluster.
    """
    level = np.quantile(np.concatenate([scores.ravel() for scores in series]), 1 - _TAIL)
    high = [scores >= level for scores in series]
    clusters = sum(int((np.diff(h, axis=0, prepend=False) & h).sum()) for h in high)
    return min(clusters / _TAIL, sum(scores.size for scores in series))


def alarm_limit(scores: Array, rate: Array | float, samples: float) -> Array:
    """A limit that healthy scores exceed less often than `rate`, allowing for their fewness.

    `samples` independent scores hold k = rate x samples exceedances, give or take √k, so the
    quantile is raised by that much. Where k is too small to count, an exponential tail fitted
    to the top tenth takes over. Neither goes far beyond the plain quantile.
    """
    expected = rate * samples
    aim = rate * expected / (expected + np.sqrt(expected) + 1)
    scores = np.sort(scores, axis=None)
    limit, base = np.quantile(scores, 1 - aim), np.quantile(scores, 1 - _TAIL)
    tail = base + np.mean(scores[scores >= base] - base) * np.log(_TAIL / aim)
    limit = np.where((expected < _COUNTABLE) & (aim < _TAIL), np.maximum(limit, tail), limit)
    limit = np.minimum(limit, _MOST_MARGIN * np.quantile(scores, 1 - rate))
    return np.maximum(limit * (1 + 1e-9), 1e-9)
