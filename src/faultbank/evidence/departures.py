"""How far the residuals under each fault depart from its signature.

Filters on nonlinear equations answer a fault differently at each operating point, and by far more
than they err in health. A projection that knew only the healthy error would rest on just those
channels. So what a fault's signature leaves unexplained counts as that fault's noise.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from faultbank.core.kernels import kernel
from faultbank.core.numerics import Array
from faultbank.core.smoothing import fading_mean
from faultbank.evidence.features import MEMORIES, SHORT
from faultbank.evidence.gaussians import Ranking
from faultbank.evidence.view import View
from faultbank.evidence.whitening import whitener
from faultbank.faults.catalogue import Labels


def departure_sums(
    view: View, signatures: Array, values: Array, residuals: Array, labels: Labels
) -> tuple[int, Array] | None:
    """For a 1-D run with one additive fault: that, and (MEMORIES + 1, ·, ·) sums of [v, 1][v, 1]ᵀ.

    v is each fading mean of what is left, and then its change. Faults above the typical size are
    scaled down to it.
    """
    present = np.unique(labels.fault[labels.fault >= 0])
    if len(present) != 1 or not view.faults[fault := int(present[0])].is_additive:
        return None
    series = view.advance(view.start(), values, residuals)
    effect = view.faults[fault].effect(labels.size[:, 0, 0])
    left = series.seen[:, 0] - np.outer(effect * series.regressor[:, 0, fault], signatures[fault])
    left /= max(np.abs(effect).max(), 1.0)
    means = [fading_mean(left, memory) for memory in view.memories]
    rows = (effect != 0) & ~np.isnan(left).any(axis=1)
    vectors = np.array([*means, left - means[SHORT]])[:, rows]
    extended = np.dstack([vectors, np.ones((MEMORIES + 1, rows.sum()))])
    return fault, extended.transpose(0, 2, 1) @ extended


def departures(sums: Array) -> Array:
    """(faults, MEMORIES + 1, width, width) covariances, from the sums over runs."""
    return sums[..., :-1, :-1] / np.maximum(sums[..., -1:, -1:], 1)


class Fits(NamedTuple):
    """Each is (cells, faults), for one memory's fading mean r ~ N(d f, Σ + f² D) at the best f."""

    standing: Array  # against health
    lead: Array  # over the likeliest other explanation
    left: Array  # the root mean square of what it leaves, in its own deviations


@dataclass(frozen=True)
class Hypotheses:
    """For each fault, axes along which Σ is the identity and its departure D is diagonal."""

    axes: Array  # (faults, width, width)
    signatures: Array  # (faults, width) along those
    departures: Array  # (faults, width)

    @classmethod
    def of(cls, healthy: Array, signatures: Array, departures: Array) -> "Hypotheses":
        white = whitener(healthy)
        variances, turns = np.linalg.eigh(white.T @ departures @ white)
        axes = white @ turns
        return cls(axes, (signatures[:, None] @ axes)[:, 0], variances.clip(min=0))

    def fits(self, means: Array) -> Fits:
        """`means` is (cells, width)."""
        along = np.nan_to_num(means) @ self.axes
        left, deviances = _deviances(along, self.signatures, self.departures)
        ranking = Ranking.of(np.column_stack([(along[0] ** 2).sum(axis=1), deviances]))
        return Fits(ranking.standing(), ranking.lead(), left)


@kernel
def _deviances(along: Array, signatures: Array, departures: Array) -> tuple[Array, Array]:
    faults, cells, width = along.shape
    left, deviances = np.empty((cells, faults)), np.empty((cells, faults))
    for f, n in np.ndindex(faults, cells):
        r, d, D, size = along[f, n], signatures[f], departures[f], 1.0
        for _ in range(2):  # least squares, weighted as for the size found before
            match, power = 0.0, 1e-12
            for i in range(width):
                weight = d[i] / (1 + size * size * D[i])
                match, power = match + weight * r[i], power + weight * d[i]
            size = match / power
        square, volume = 0.0, 1.0
        for i in range(width):
            variance = 1 + size * size * D[i]
            square += (r[i] - size * d[i]) ** 2 / variance
            volume += np.log(variance)
        left[n, f], deviances[n, f] = np.sqrt(square / width), square + volume
    return left, deviances
