"""The Frisch scheme: ARX models and noise variances when inputs and outputs are both noisy.

Σ is the covariance of [y(t) … y(t-n), u(t-1) … u(t-n)]. White sensor noise adds a diagonal to the
noise-free Σ*, which is singular. The variances that make Σ - diag singular again form a surface,
and each point of it gives a model. On real data the surfaces of different orders share no point,
so the point is the one whose model best satisfies the shifted relations: its equation error
must be uncorrelated with samples that share no noise with it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

from faultbank.core.errors import InputError
from faultbank.core.numerics import Array
from faultbank.identify.arx import LagMoments, Records, as_records, join_records
from faultbank.systems.arx import Arx

_SHIFTS = 8  # lags beyond the order that serve as instruments
_SHORT_OF_SINGULAR = 0.9999  # of the largest input noise; there the inputs' block has no inverse


class FrischFit(NamedTuple):
    models: list[Arx]
    input_variance: Array  # one set, shared by all outputs
    output_variance: Array


def fit_frisch(inputs: Records, outputs: Records, order: int | Sequence[int]) -> FrischFit:
    """One strictly proper model per output, from arrays (time, signals) or lists of them."""
    records, count = join_records(inputs, outputs), as_records(inputs)[0].shape[1]
    if count == 0:
        raise InputError("The Frisch scheme needs at least one input.")
    orders = np.broadcast_to(order, records[0].shape[1] - count)
    covariance, mean = _lag_covariance(records, count, int(orders.max()) + _SHIFTS)
    relations = [_Relation.of(covariance, len(mean), count, *pair) for pair in enumerate(orders)]
    # No input can be noisier than what the tightest relation leaves unexplained of it.
    ceiling = np.array([min(r.reach(unit) for r in relations) for unit in np.eye(count)])

    def variances(free: Array) -> Array:
        direction = ceiling * np.abs(free)
        return direction * min(1.0, _SHORT_OF_SINGULAR * min(r.reach(direction) for r in relations))

    def misfit(free: Array) -> float:
        return float(sum(np.log(relation.misfit(variances(free))) for relation in relations))

    starts = [np.full(count, share) for share in (0.1, 0.3, 0.5, 0.7, 0.9)]
    options = {"xatol": 1e-4, "fatol": 1e-4}
    best = scipy.optimize.minimize(
        misfit, min(starts, key=misfit), method="Nelder-Mead", options=options
    )
    input_variance = variances(best.x)
    solved = [relation.model(input_variance, mean) for relation in relations]
    return FrischFit([m for m, _ in solved], input_variance, np.array([v for _, v in solved]))


def singularity_surface(
    inputs: Records, output: Records, order: int, direction: Array, points: int = 60
) -> Array:
    """Rows (s, σy²) at which Σ is singular, for input noise variances s x `direction`."""
    records = join_records(inputs, output)
    covariance, mean = _lag_covariance(records, len(direction), order + _SHIFTS)
    relation = _Relation.of(covariance, len(mean), len(direction), 0, order)
    scales = np.linspace(0, _SHORT_OF_SINGULAR * relation.reach(direction), points)
    return np.array([(scale, relation.solve(scale * direction)[1]) for scale in scales])


@dataclass(frozen=True)
class _Relation:
    """One output's Σ, and the whitened covariances of its terms with the instruments."""

    sigma: Array
    shifted: Array
    order: int
    output: int

    @classmethod
    def of(cls, covariance: Array, width: int, inputs: int, output: int, order: int) -> "_Relation":
        def at(signals: Sequence[int], lags: Sequence[int]) -> list[int]:
            return [lag * width + signal for signal in signals for lag in lags]

        own, later = [inputs + output], range(order + 1, order + _SHIFTS + 1)
        terms = at(own, range(order + 1)) + at(range(inputs), range(1, order + 1))
        instruments = at(own, later) + at(range(inputs), [0, *later])
        values, vectors = np.linalg.eigh(covariance[np.ix_(instruments, instruments)])
        kept = values > 1e-12 * values[-1]
        whitener = (vectors[:, kept] / np.sqrt(values[kept])).T
        shifted = whitener @ covariance[np.ix_(instruments, terms)]
        sigma = covariance[np.ix_(terms, terms)]
        return cls(sigma + 1e-12 * np.diag(np.diag(sigma)), shifted, int(order), output)

    def reach(self, direction: Array) -> float:
        """The largest s for which Σ less s x `direction` on the inputs stays a covariance."""
        noise = np.diag(np.r_[np.zeros(self.order + 1), np.repeat(direction, self.order)])
        return float(1 / max(scipy.linalg.eigvalsh(noise, self.sigma)[-1], 1e-300))

    def solve(self, input_variance: Array) -> tuple[Array, float]:
        """The null vector of Σ*, and the output variance on the surface: a Schur complement."""
        n = self.order + 1
        inputs = self.sigma[n:, n:] - np.diag(np.repeat(input_variance, self.order))
        regression = np.linalg.solve(inputs, self.sigma[n:, :n])
        values, vectors = np.linalg.eigh(self.sigma[:n, :n] - self.sigma[:n, n:] @ regression)
        return np.r_[vectors[:, 0], -regression @ vectors[:, 0]], max(float(values[0]), 0.0)

    def misfit(self, input_variance: Array) -> float:
        null, _ = self.solve(input_variance)
        return float(np.sum((self.shifted @ null) ** 2) / (null @ self.sigma @ null))

    def model(self, input_variance: Array, mean: Array) -> tuple[Arx, float]:
        null, output_variance = self.solve(input_variance)
        null, count = null / null[0], len(input_variance)
        a = -null[1 : self.order + 1]
        b = np.vstack([np.zeros(count), -null[self.order + 1 :].reshape(count, -1).T])
        offset = mean[count + self.output] * (1 - a.sum()) - b.sum(axis=0) @ mean[:count]
        return Arx(a, b, float(offset), float(null @ self.sigma @ null)), output_variance


def _lag_covariance(records: list[Array], inputs: int, lags: int) -> tuple[Array, Array]:
    mean = np.nanmean(np.vstack(records), axis=0)
    moments = LagMoments.of([record - mean for record in records], inputs, lags)
    if moments.rows < 10 * lags * (inputs + 1):
        raise InputError(f"{moments.rows} rows are too few for the Frisch scheme. Give more.")
    return moments.gram[:-1, :-1] / moments.rows, mean
