"""What turns any estimator's opinion into probabilities and size intervals."""

from dataclasses import dataclass

import numpy as np

from faultbank.core.kernels import row_maximum
from faultbank.core.numerics import Array, row_sum
from faultbank.estimators.classifier import Classifier
from faultbank.estimators.glr import Glr
from faultbank.estimators.mlp import Mlp
from faultbank.estimators.opinion import Opinion, Sample, pick
from faultbank.estimators.threshold import Threshold
from faultbank.estimators.verdicts import NO_FAULT

Estimator = Mlp | Glr | Threshold | Classifier

COVERAGE = 0.9
_ENOUGH_RUNS = 20  # for a fault to get an interval of its own
_NEVER_SURE = 1e-3  # no verdict is given a smaller chance of being wrong
_TEMPERATURES = np.geomspace(0.02, 20, 40)  # a fifth apart, over all that the estimators need


@dataclass(frozen=True)
class Calibrated:
    estimator: Estimator
    limit: float  # of the steadied strength
    temperature: float
    scores: Array  # rising scores, and
    faulty_share: Array  # how often a cell with that score was faulty
    interval: Array  # (faults,) half-width of the size interval, in spreads

    def which(self, opinion: Opinion) -> Array:
        """(cells, faults + 1) the probability of each fault and of `unknown`, given an alarm."""
        return softmax(opinion.logits / self.temperature)


def calibrate(estimator: Estimator, limit: float, sample: Sample, faults: int) -> Calibrated:
    """`sample` is held out from the estimator's fitting."""
    from sklearn.isotonic import IsotonicRegression

    parts = [estimator.judge(features) for features in sample.pieces()]
    strength, logits, size, spread = (
        np.concatenate([getattr(part, name) for part in parts])
        for name in ("strength", "logits", "size", "spread")
    )
    score = strength / limit
    shares = IsotonicRegression(y_min=_NEVER_SURE, y_max=1 - _NEVER_SURE).fit(
        score, sample.fault[:, 0] != NO_FAULT
    )

    named = sample.single & (sample.slot >= 0) & (score >= 1)
    if not named.any():
        named = sample.fault[:, 0] >= 0
    logits, slot, truth = logits[named], sample.slot[named], sample.fault[named, 0]

    def log_loss(temperature: float) -> float:
        return -float(np.log(pick(softmax(logits / temperature), slot) + _NEVER_SURE).sum())

    # Split conformal: the error over the spread, on the cells where the answer would be shown.
    errors = np.abs(pick(size[named], slot) - sample.size[named, 0]) / pick(spread[named], slot)
    right, run = logits.argmax(axis=1) == slot, np.cumsum(sample.opens)[named]
    interval = np.full(faults, conformal(errors[right], run[right]))
    for fault in range(faults):
        if len(np.unique(run[own := right & (truth == fault)])) >= _ENOUGH_RUNS:
            interval[fault] = conformal(errors[own], run[own])
    return Calibrated(
        estimator,
        limit,
        float(min(_TEMPERATURES, key=log_loss)),
        np.asarray(shares.X_thresholds_, dtype=float),
        np.asarray(shares.y_thresholds_, dtype=float),
        interval,
    )


def softmax(logits: Array) -> Array:
    odds = np.exp(logits - row_maximum(logits)[:, None])
    return odds / row_sum(odds)[:, None]


def conformal(errors: Array, runs: Array) -> float:
    """The cells of a run err alike, so it is the runs that count as samples."""
    if not len(errors):
        return 1.0
    return float(np.quantile(errors, min(COVERAGE * (1 + 1 / len(np.unique(runs))), 1.0)))
