"""Limits on each residual, and a signature table to name the fault."""

from dataclasses import dataclass

import numpy as np

from faultbank.estimators.cues import Clues
from faultbank.estimators.opinion import Opinion, Sample, healthy_level, plain_spread
from faultbank.faults.catalogue import Fault
from faultbank.numerics import Array

_ALIKE = 0.98  # cosine between two signatures above which they cannot be told apart


@dataclass(frozen=True)
class Threshold:
    limits: Array  # (channels,)
    signatures: Array  # (faults, channels): the response to a typical fault, in limits
    relative: Array  # (faults,) typical size x bend

    @classmethod
    def fit(cls, sample: Sample, sensitivity: Array, faults: tuple[Fault, ...]) -> "Threshold":
        limits = healthy_level(np.abs(sample.clues.levels[sample.untouched]))
        relative = np.array([fault.typical * fault.bend for fault in faults])
        return cls(limits, sensitivity / limits, relative)

    def judge(self, clues: Clues) -> Opinion:
        """The fault whose signature points most nearly along the residuals, and its size."""
        levels = clues.levels / self.limits
        norms = np.linalg.norm(self.signatures, axis=1) + 1e-12
        along = levels @ self.signatures.T / norms
        power = np.einsum("ij,ij->i", levels, levels)[:, None]
        size = along / norms * clues.carrier / np.maximum(clues.carrier**2, 0.01)
        size /= np.maximum(1 - size * self.relative, 0.05)
        logits = -np.log(np.maximum(power - along**2, 0) + 0.1)
        slope = np.full_like(size, np.nan)  # one window cannot show a trend
        return Opinion(np.abs(levels).max(axis=1), logits, size, slope, plain_spread(size))

    def table(self, faults: tuple[Fault, ...]) -> Array:
        """Whether each fault, at its largest size, drives each residual past its limit."""
        largest = np.array([fault.high / fault.typical for fault in faults])
        return np.abs(self.signatures) * largest[:, None] > 1


def lookalikes(overlap: Array, faults: tuple[Fault, ...]) -> list[tuple[str, str]]:
    """Pairs of faults that move the residuals in the same direction, from their cosines."""
    return [
        (first.name, second.name)
        for i, first in enumerate(faults)
        for j, second in enumerate(faults[:i])
        if first.is_additive
        and second.is_additive
        and abs(overlap[i, j]) > _ALIKE
        and (first.carrier == "rate") == (second.carrier == "rate")
    ]
