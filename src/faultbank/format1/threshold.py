"""Limits on each residual, and a signature table to name the fault."""

from dataclasses import dataclass

import numpy as np

from faultbank.core.numerics import Array
from faultbank.format1.cues import Clues
from faultbank.format1.opinion import Opinion, plain_spread


@dataclass(frozen=True)
class Threshold:
    limits: Array  # (channels,)
    signatures: Array  # (faults, channels): the response to a typical fault, in limits
    relative: Array  # (faults,) typical size x bend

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
