"""What turns any estimator's opinion into probabilities and size intervals."""

from dataclasses import dataclass

import numpy as np

from faultbank.core.kernels import row_maximum
from faultbank.core.numerics import Array, row_sum
from faultbank.format1.glr import Glr
from faultbank.format1.mlp import Mlp
from faultbank.format1.opinion import Opinion
from faultbank.format1.threshold import Threshold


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


def softmax(logits: Array) -> Array:
    odds = np.exp(logits - row_maximum(logits)[:, None])
    return odds / row_sum(odds)[:, None]
