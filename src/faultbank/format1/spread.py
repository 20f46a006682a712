"""How large a bank's healthy residuals are expected to be, given what the inputs are doing.

Models err more at some loads than at others, more in transients, and most where they have seen
little. Dividing by this spread lets quiet rows count for more, and one limit hold everywhere.
"""

from dataclasses import dataclass

import numpy as np

from faultbank.core.numerics import Array
from faultbank.identify.regressors import LAGS, Lifting


@dataclass(frozen=True)
class SpreadModel:
    """log spread = weights · [inputs, log of their movement, log leverage, 1], within limits."""

    novelty: Array  # leverage is |[lifted inputs, their slow means, 1] @ novelty|²
    weights: Array
    limits: Array
    final_novelty: Array | None = None  # in a fold's bank, that of the bank for use

    def features(self, taps: Array, lifting: Lifting) -> Array:
        """From input taps (time, taps, lifted inputs)."""
        u = taps[:, :, : len(lifting.low)]
        movement = ((u[:, 1 : LAGS + 1] - u[:, :1]) ** 2).mean(axis=1)
        logs = np.log(np.column_stack([movement + 0.01, _leverage(taps, self.novelty)]))
        return np.column_stack([np.clip(u[:, 0], lifting.low, lifting.high), logs, np.ones(len(u))])

    def __call__(self, taps: Array, lifting: Lifting) -> Array:
        spread = np.exp(np.clip(self.features(taps, lifting) @ self.weights, *self.limits))
        if self.final_novelty is None:
            return spread
        # Where only the fold left out has been, the errors overstate those of the final bank.
        stranger = _leverage(taps, self.novelty) / _leverage(taps, self.final_novelty)
        return spread * np.sqrt(np.maximum(stranger / 2, 1))


def _leverage(taps: Array, novelty: Array) -> Array:
    white = _operating_point(taps) @ novelty
    return np.einsum("ij,ij->i", white, white) + 0.5


def _operating_point(taps: Array) -> Array:
    """With the slow means, so that staying long where the plant only ever passed counts as new."""
    return np.column_stack(
        [taps[:, 0], taps[:, min(LAGS + 2, taps.shape[1] - 1)], np.ones(len(taps))]
    )
