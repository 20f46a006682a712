"""The generalised likelihood ratio test, maximised over fault, size and onset."""

from dataclasses import dataclass, replace

import numpy as np

from faultbank.estimators.cues import APART, CUES, LEAD, LIKELIHOOD, MATCHES, SIZES, STEADY, Clues
from faultbank.estimators.opinion import (
    RULED_OUT,
    Opinion,
    Sample,
    healthy_level,
    pick,
    plain_spread,
)
from faultbank.faults.catalogue import Fault
from faultbank.numerics import Array, kernel, row_maximum

_RAMP_TESTS = (np.inf, 8.0, 5.0, 3.0, 2.0, 1.0)


@dataclass(frozen=True)
class Glr:
    """For r = s d + e with white e, twice the log ratio is z² = (dᵀr)² / dᵀd, at s = dᵀr / dᵀd.

    Each window is a hypothesis about the onset. The largest z gives the fault and its size.
    """

    windows: Array
    limits: Array  # (windows, MATCHES + 1) healthy level of each statistic, inf if it is not used
    by_spread: Array  # (faults,) whether the fault is known by its Gaussian likelihood
    linear: Array  # (faults,) whether a matched filter can size it
    ramp_test: float  # the z of a change in size above which the fault is sized as a ramp
    shorter: int  # size from a window this many steps shorter than the best

    @classmethod
    def fit(
        cls, sample: Sample, faults: tuple[Fault, ...], windows: tuple[int, ...], grid: bool
    ) -> "Glr":
        """Real residuals have heavy tails, so each statistic is scaled by its own healthy level.

        The rule for sizing is the one with the least error on the sample.
        """
        healthy = sample.clues.cues[sample.untouched]
        matched = np.abs(healthy[..., :MATCHES]).max(axis=1)
        spread = np.sqrt(np.maximum(healthy[..., LIKELIHOOD].max(axis=1), 0) * windows)
        limits = np.maximum(healthy_level(np.dstack([matched, spread])), 1.0)
        if not grid:
            limits[:, APART] = np.inf
        glr = cls(
            np.array(windows, dtype=float),
            limits,
            np.array([not fault.is_additive for fault in faults]),
            np.array([fault.kind not in ("stuck", "noise") for fault in faults]),
            np.inf,
            0,
        )
        faulty = sample[np.flatnonzero(sample.single)[:20_000]]

        def error(candidate: Glr) -> float:
            size = pick(candidate.judge(faulty.clues).size, faulty.fault[:, 0])
            return float(np.minimum(np.abs(size / faulty.size[:, 0] - 1), 1).sum())

        tuned = (
            replace(glr, ramp_test=min(z, 1e30), shorter=s) for z in _RAMP_TESTS for s in (0, 1)
        )
        return min(tuned, key=error)

    def lingering(self, clues: Clues) -> Array:
        """The strength from the longest window alone, which outlasts the lulls of a fault."""
        match = STEADY if clues.cues.shape[3] == CUES else APART
        return row_maximum(np.abs(clues.cues[:, :, -1, match])) / self.limits[-1, match]

    def judge(self, clues: Clues) -> Opinion:
        settings = self.windows, self.limits, self.by_spread, self.linear
        cues = np.ascontiguousarray(clues.cues, dtype=float)
        candidates = np.ascontiguousarray(clues.candidates)
        strength, logits, size, slope = _maximise(
            cues, candidates, *settings, self.ramp_test, self.shorter
        )
        size = clues.scatter(size, clues.rough_size)
        logits, slope = clues.scatter(logits, RULED_OUT), clues.scatter(slope, 0.0)
        return Opinion(strength, logits, size, slope, plain_spread(size))


@kernel
def _maximise(
    cues: Array,
    candidates: Array,
    windows: Array,
    limits: Array,
    by_spread: Array,
    linear: Array,
    ramp_test: float,
    shorter: int,
) -> tuple[Array, Array, Array, Array]:
    cells, count = candidates.shape
    strength = np.zeros(cells)
    logits, size, slope = (
        np.zeros((cells, count)),
        np.ones((cells, count)),
        np.zeros((cells, count)),
    )
    for n in range(cells):
        for c in range(count):
            cue, fault = cues[n, c], candidates[n, c]
            best, window, match, standing = 0.0, 0, STEADY, 0.0
            for k in range(len(windows)):
                # On a grid the plain matches also answer to a fault next door.
                peak = cue.shape[1] == CUES or _is_peak(cue[k])
                for m in range(0 if peak else APART, MATCHES):
                    if abs(cue[k, m]) / limits[k, m] > best:
                        best, window, match = abs(cue[k, m]) / limits[k, m], k, m
                standing = max(
                    standing, np.sqrt(max(cue[k, LIKELIHOOD], 0) * windows[k]) / limits[k, -1]
                )
            z = abs(cue[window, match])
            merit = standing if by_spread[fault] else best
            strength[n] = max(strength[n], merit)
            logits[n, c] = 10 * np.log(merit + 0.1)
            if not linear[fault]:
                continue
            # A ramp shows as a difference between the sizes over two windows.
            inner = max(window - 1, 0)
            long, short = cue[window, SIZES + match], cue[inner, SIZES + match]
            size[n, c] = short if shorter else long
            change = abs(short - long) * z / (abs(long) + 1e-12)
            if inner < window and change > ramp_test * np.sqrt(
                windows[window] / windows[inner] - 1
            ):
                size[n, c] = short + _slope(cue, windows, window, match) * (windows[inner] - 1) / 2
            # A step's onset lies in one pair of windows, while a ramp shows in both.
            older, newer = _slope(cue, windows, -1, match), _slope(cue, windows, -2, match)
            slope[n, c] = older if older * newer > 0 and abs(newer) > abs(older) / 3 else 0.0
    return strength, logits, size, slope


@kernel
def _slope(cue: Array, windows: Array, k: int, match: int) -> float:
    """Per row, from window k and the next shorter one."""
    return 2 * (cue[k - 1, SIZES + match] - cue[k, SIZES + match]) / (windows[k] - windows[k - 1])


@kernel
def _is_peak(cue: Array) -> bool:
    """Whether no other fault, and no neighbour, matches the residuals better."""
    highest = 0.0
    for neighbour in cue[CUES:]:
        highest = max(highest, abs(neighbour))
    return cue[LEAD] >= 0 and abs(cue[STEADY]) >= highest
