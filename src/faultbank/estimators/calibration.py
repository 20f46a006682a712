"""What turns any estimator's opinion into probabilities, intervals and a check of its answer."""

from dataclasses import dataclass

import numpy as np

from faultbank.estimators.cues import UNEXPLAINED, Clues
from faultbank.estimators.glr import Glr
from faultbank.estimators.mlp import Mlp
from faultbank.estimators.opinion import Opinion, Sample, pick
from faultbank.estimators.threshold import Threshold
from faultbank.numerics import Array

COVERAGE = 0.9
_ENOUGH_CELLS = 300
_LEAST_SLACK = 0.3


@dataclass(frozen=True)
class Fit:
    """Whether a named fault accounts for the residuals.

    What it leaves unexplained may be as much as health shows, plus a share of what it explains:
    no signature is exact, least of all one that was injected and not recorded.
    """

    healthy: Array  # (windows,)
    slack: Array  # (faults, windows)
    limit: float = 1.0

    @classmethod
    def learn(cls, sample: Sample, healthy: Array) -> "Fit":
        faulty = sample[sample.single]
        truth = faulty.fault[:, 0]
        left, explained = _split_energy(faulty.clues, truth)
        share = np.sqrt(np.maximum(left**2 - healthy**2, 0)) / (explained + 1e-9)
        slack = np.full((sample.clues.trace.shape[1], len(healthy)), _LEAST_SLACK)
        for fault in np.unique(truth):
            slack[fault] = np.maximum(np.quantile(share[truth == fault], 0.9, axis=0), _LEAST_SLACK)
        misfit = cls(healthy, slack).misfit(faulty.clues, truth)
        return cls(healthy, slack, max(1.0, float(np.quantile(misfit, 0.995))) if len(truth) else 1.0)

    def misfit(self, clues: Clues, fault: Array) -> Array:
        """Above 1 where `fault` does not fit."""
        left, explained = _split_energy(clues, fault)
        ratio = left / np.hypot(self.healthy, self.slack[fault] * explained)
        return ratio[:, len(self.healthy) // 2 :].mean(axis=1) / self.limit


@dataclass(frozen=True)
class Calibrated:
    estimator: Mlp | Glr | Threshold
    limit: float  # of the steadied strength
    temperature: float
    scores: Array  # rising scores, and
    faulty_share: Array  # how often a cell with that score was faulty
    interval: Array  # (faults,) half-width of the size interval, in spreads

    def which(self, opinion: Opinion) -> Array:
        return softmax(opinion.logits / self.temperature)


def calibrate(
    estimator: Mlp | Glr | Threshold, limit: float, sample: Sample, novelty: Array
) -> Calibrated:
    """`sample` is held out from the estimator's fitting; `novelty` is its cells' scaled novelty."""
    from sklearn.isotonic import IsotonicRegression

    parts = [estimator.judge(sample.clues[at : at + 2048]) for at in range(0, len(sample), 2048)]
    strength, logits, size, spread = (
        np.concatenate([getattr(part, name) for part in parts])
        for name in ("strength", "logits", "size", "spread")
    )
    score, truth = np.maximum(strength / limit, novelty), sample.fault[:, 0]
    shares = IsotonicRegression(y_min=0.001, y_max=0.999).fit(score, truth >= 0)

    named = sample.single & (score >= 1)
    if not named.any():
        named = truth >= 0
    logits, truth = logits[named], truth[named]

    def surprise(temperature: float) -> float:
        return -float(np.log(pick(softmax(logits / temperature), truth) + 1e-3).sum())

    # Split conformal: the error over the spread, on the cells where the answer would be shown.
    errors = np.abs(pick(size[named], truth) - sample.size[named, 0]) / pick(spread[named], truth)
    right = logits.argmax(axis=1) == truth
    interval = np.full(logits.shape[1], _conformal(errors[right]))
    for fault in np.flatnonzero(np.bincount(truth[right], minlength=1) >= _ENOUGH_CELLS):
        interval[fault] = _conformal(errors[right & (truth == fault)])
    return Calibrated(
        estimator,
        limit,
        float(min(np.geomspace(0.02, 20, 40), key=surprise)),
        np.asarray(shares.X_thresholds_, dtype=float),
        np.asarray(shares.y_thresholds_, dtype=float),
        interval,
    )


def softmax(logits: Array) -> Array:
    odds = np.exp(logits - logits.max(axis=1, keepdims=True))
    return odds / odds.sum(axis=1, keepdims=True)


def _conformal(errors: Array) -> float:
    if not len(errors):
        return 1.0
    return float(np.quantile(errors, min(COVERAGE * (1 + 1 / len(errors)), 1.0)))


def _split_energy(clues: Clues, fault: Array) -> tuple[Array, Array]:
    """Per window, the root mean square that `fault` leaves and the one that it explains."""
    listed = clues.candidates == fault[:, None]
    left = pick(clues.cues[..., UNEXPLAINED], listed.argmax(axis=1))
    left = np.where(listed.any(axis=1)[:, None], left, clues.energy)
    return left, np.sqrt(np.maximum(clues.energy**2 - left**2, 0))
