"""The generalised likelihood ratio test, maximised over fault and size."""

from dataclasses import dataclass, replace

import numpy as np

from faultbank.core.kernels import row_maximum
from faultbank.core.numerics import Array
from faultbank.estimators.misfit import Misfit
from faultbank.estimators.opinion import Opinion, Sample, healthy_level, pick
from faultbank.evidence import class_gaussians
from faultbank.evidence.features import LEFT, LIKELIHOOD, LONG, MATCH, MIDDLE, Features
from faultbank.evidence.filters import DEVIATION, GROWTH, SIZE, SLOPE
from faultbank.evidence.projections import APART, SLOW
from faultbank.evidence.view import View

_HIGH = 0.99  # the quantile of health that each statistic is scaled by


@dataclass(frozen=True)
class Glr:
    """A fault's filter gives the size f ± σ, and twice the log ratio at that size is z² = f² / σ².

    A fault without a signature, such as added noise, has its Gaussian likelihood ratio instead.
    """

    grid: bool  # there the filters respond to the neighbours' faults too
    recorded: int  # how many faults were; their class Gaussians size them
    memories: Array
    tolerated: Array  # (faults,) a sound sensor's drift, which is taken off the size
    # (1 + MEMORIES,) healthy high level of z, and of each mean likelihood ratio. Where recorded
    # faults stand beside others, each kind has its own, and there is a row for each fault.
    limits: Array
    misfit: Misfit
    negligible: float = 0.1  # of a statistic's healthy level; smaller differences name no fault
    steepness: float = 10.0  # log odds per log z: what fits a tenth better is clearly likelier
    likelihood_weight: float = 3.0  # against log z; a fault that departs widely loses much in it

    @classmethod
    def fit(cls, sample: Sample, view: View, tolerated: Array, own: Array) -> "Glr":
        """Real residuals have heavy tails, so each statistic is scaled by its own healthy level."""
        grid, typical = view.positions > 1, [fault.typical for fault in view.faults]
        misfit = Misfit.fit(sample, view.faults, own)
        memories, one = np.array(view.memories), np.ones(1)
        plain = cls(grid, view.recorded, memories, tolerated / typical, one, misfit)
        healthy = sample.features[sample.untouched]
        statistics, recorded = plain._statistics(healthy), healthy.candidates < view.recorded

        def level(among: Array) -> Array:
            return healthy_level((statistics * among[:, :, None]).max(axis=1), _HIGH)

        if 0 < view.recorded < len(typical):
            is_recorded = np.arange(len(typical))[:, None] < view.recorded
            limits = np.where(is_recorded, level(recorded), level(~recorded))
        else:
            limits = healthy_level(statistics.max(axis=1), _HIGH)
        return replace(plain, limits=np.maximum(limits, 1.0))

    def judge(self, features: Features) -> Opinion:
        mixed = self.limits.ndim > 1
        limits = self.limits[features.candidates] if mixed else self.limits
        scaled = self._statistics(features) / limits
        additive = ~self.misfit.by_spread[features.candidates]
        merit = scaled[:, :, 0]
        if self.misfit.by_spread.any():
            merit = np.where(additive, merit, scaled[:, :, 1:].max(2))
        if self.grid and not self.misfit.by_spread.any():
            match = np.abs(features.means[:, :, LONG, MATCH])
            logits = self.steepness * np.log(match + self.negligible)
        elif mixed:
            logits = self._by_fit(features, merit)
        else:
            logits = self.steepness * np.log(merit + self.negligible)
        # Only where equations give each fault a likelihood of its own is this more than 0.
        logits += self.likelihood_weight * additive * features.means[:, :, MIDDLE, LIKELIHOOD]
        strength, logits, present = self.misfit.joined(features, row_maximum(merit), logits)
        said, both = features.readings[:, :, SLOW].copy(), (present > 0).sum(axis=1) > 1
        said[both] = features.readings[both, :, APART]
        slope = np.where(said[:, :, GROWTH] > 0.5, said[:, :, SLOPE], 0.0)
        size = said[:, :, SIZE]
        if self.recorded:
            logits[:, -1] = self._unknown(features, logits)
            regressed = features.class_fits[:, :, 0, class_gaussians.SIZE]
            size = np.where(features.candidates < self.recorded, regressed, size)
        return Opinion(strength, logits, size, slope, said[:, :, DEVIATION], present)

    def _unknown(self, features: Features, logits: Array) -> Array:
        """A recorded fault has no one signature, so its class Gaussian says whether it fits."""
        best = logits[:, :-1].argmax(axis=1)
        fit = pick(features.class_fits[:, :, 0], best)
        fits = (fit[:, class_gaussians.STANDING] > 0) & (
            fit[:, class_gaussians.MISFIT] < 2 * np.log(self.misfit.plain)
        )
        fits &= pick(features.candidates, best) < self.recorded
        return np.where(fits, pick(logits, best) - self.misfit.sure, logits[:, -1])

    def _by_fit(self, features: Features, merit: Array) -> Array:
        """A signature's z and a class Gaussian's likelihood share no scale. So of the faults that
        pass their limits, that one leads which leaves the least unexplained."""
        left = np.where(
            features.candidates < self.recorded,
            np.exp(features.class_fits[:, :, 0, class_gaussians.MISFIT] / 2),
            features.means[:, :, MIDDLE, LEFT],
        )
        passed, ties = np.minimum(merit, 1) + self.negligible, np.log1p(merit)
        return self.steepness * np.log(passed / np.maximum(left, 1)) + ties

    def _statistics(self, features: Features) -> Array:
        ratios = np.sqrt(np.maximum(features.means[:, :, :, LIKELIHOOD], 0) * 2 * self.memories)
        said = features.readings[:, :, SLOW]
        excess = np.maximum(np.abs(said[:, :, SIZE]) - self.tolerated[features.candidates], 0)
        return np.dstack([excess / said[:, :, DEVIATION], ratios])
