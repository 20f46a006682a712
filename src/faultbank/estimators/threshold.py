"""Limits on each residual, and a signature table to name the fault."""

from dataclasses import dataclass

import numpy as np

from faultbank.core.kernels import row_maximum
from faultbank.core.numerics import Array
from faultbank.estimators.misfit import Misfit
from faultbank.estimators.opinion import Opinion, Sample
from faultbank.evidence.evidence import Evidence
from faultbank.evidence.features import LEVEL, MIDDLE, Features
from faultbank.faults.catalogue import Fault


@dataclass(frozen=True)
class Threshold:
    signatures: Array  # (faults, channels): the response to a typical fault, in limits
    misfit: Misfit
    negligible: float = 0.1  # of a residual's limit, squared; smaller differences name no fault

    @classmethod
    def fit(cls, sample: Sample, evidence: Evidence, own: Array) -> "Threshold":
        view, signatures = evidence.view, evidence.projections.signatures
        own_position = signatures[:, signatures.shape[1] // 2, :, view.own]
        here = own_position / evidence.level_deviation[:, None]
        misfit = Misfit.fit(sample, view.faults, own)
        return cls(np.median(here, axis=0) / misfit.limits, misfit)

    def judge(self, features: Features) -> Opinion:
        """The fault whose signature points most nearly along the residuals, and its size."""
        levels = features.levels / self.misfit.limits
        along = levels @ self.signatures.T / (np.linalg.norm(self.signatures, axis=1) + 1e-12)
        along = np.take_along_axis(along, features.candidates, axis=1)
        power = np.einsum("ij,ij->i", levels, levels)[:, None]
        logits = -np.log(np.maximum(power - along**2, 0) + self.negligible)
        strength, logits, present = self.misfit.joined(
            features, row_maximum(np.abs(levels)), logits
        )
        own, alone = self.misfit.own[features.candidates], self.misfit.own_levels(features)
        both = ((present > 0).sum(axis=1) > 1)[:, None] & (own >= 0)
        size = features.means[:, :, MIDDLE, LEVEL].copy()
        size[both] = alone[both] / self.signatures[features.candidates[both], own[both]]
        slope = np.full_like(size, np.nan)  # one mean cannot show a trend
        return Opinion(strength, logits, size, slope, 1 + np.abs(size) / 2, present)

    def table(self, faults: tuple[Fault, ...]) -> Array:
        """Whether each fault, at its largest size, drives each residual past its limit."""
        largest = np.array([fault.high / fault.typical for fault in faults])
        return np.abs(self.signatures) * largest[:, None] > 1
