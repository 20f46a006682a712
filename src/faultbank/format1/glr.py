"""The generalised likelihood ratio test, maximised over fault, size and onset."""

from dataclasses import dataclass

import numpy as np

from faultbank.core.kernels import kernel, row_maximum
from faultbank.core.numerics import Array
from faultbank.format1.cues import APART, CUES, LEAD, LIKELIHOOD, MATCHES, SIZES, STEADY, Clues
from faultbank.format1.opinion import (
    RULED_OUT,
    Opinion,
    plain_spread,
)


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
