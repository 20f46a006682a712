"""The few numbers by which each asset differs from its fleet, each drawn towards the fleet's.

Where the shared model expects p of an output, an asset reads  y = offset + gain p + error.  Offset
and gain have a Gaussian prior, fitted to the fleet by expectation-maximisation. All is in the
shared model's scaling.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from faultbank.core.numerics import Array

NEW = -1  # in place of an asset's index: the prior
OFFSET, GAIN = range(2)
_FIRST_PRIOR = np.diag([100.0, 0.01])  # gains differ by a tenth, until the fleet shows otherwise
_ITERATIONS = 12
_OWN_SHARE = 0.1  # of the prior's variances; few assets do not show how offset and gain go together
_LEAST_VARIANCES = np.diag([1e-6, 1e-4])
_CONTRADICTS = 3.0  # deviations from which new rows say that the prior does not hold
_NOISE_ROWS, _NOISE_PRIOR = 8.0, 2.0  # rows that give a sample of the noise; the prior's samples
_NOISIEST = 2.0  # deviations among the assets, by which a new one may be noisier


class Errors(NamedTuple):
    """Of the typical asset. Each is (2, outputs): with its peers' help, and without."""

    variance: Array
    absolute: Array  # the mean
    lasting: Array  # the rows that make one independent sample

    @classmethod
    def of(cls, helped: Array, alone: Array) -> "Errors":
        """From each kind of error (rows, outputs)."""
        both = np.array([helped, alone])
        spectrum = np.abs(np.fft.rfft(np.nan_to_num(both), 2 * len(helped), axis=1)) ** 2
        covariance = np.fft.irfft(spectrum, axis=1)[:, : len(helped)]
        positive = np.logical_and.accumulate(covariance > 0, axis=1)
        lasting = 2 * (covariance * positive).sum(axis=1) / (covariance[:, 0] + 1e-300) - 1
        variance, absolute = (np.nanmean(own, axis=1) + 1e-12 for own in (both**2, np.abs(both)))
        return cls(variance, absolute, np.maximum(lasting, 1))


class Rows(NamedTuple):
    """Healthy ones, each asset's in succession."""

    owners: Array  # rising
    expected: Array  # (rows, outputs)
    read: Array
    alone: Array  # (rows,) 1 where no peer has helped with what is expected, else 0

    def sums(self, values: Array) -> Array:
        return np.add.reduceat(
            np.nan_to_num(values), np.flatnonzero(np.diff(self.owners, prepend=-2))
        )

    def errors(self, mean: Array) -> Array:
        """Under the offset and gain (assets, outputs, 2) of each asset that has rows."""
        own = mean[np.unique(self.owners, return_inverse=True)[1]]
        return np.asarray(self.read - own[..., OFFSET] - own[..., GAIN] * self.expected)

    @property
    def counts(self) -> Array:
        return self.sums(1 + 0 * (self.read + self.expected))

    def information(self, errors: Errors) -> Array:
        """(assets, outputs, 2, 3): Σ [1, p]ᵀ[1, p, y], weighted as independent samples."""
        _, index, counts = np.unique(self.owners, return_inverse=True, return_counts=True)
        lasting = np.minimum(errors.lasting[self.alone], counts[index, None])
        weight = 1 / (errors.variance[self.alone] * lasting) + 0 * (self.read + self.expected)
        terms = 1.0, self.expected, self.read
        sums = [[self.sums(weight * left * right) for right in terms] for left in terms[:2]]
        return np.moveaxis(np.array(sums), (0, 1), (2, 3))


@dataclass(frozen=True)
class Assets:
    """Each array has an entry for each asset, and a last one for any that is `NEW`."""

    names: tuple[str, ...]
    rows: Array  # that it has learned from
    mean: Array  # (·, outputs, 2) offset and gain, and
    covariance: Array  # (·, outputs, 2, 2) what is left unsure of them
    noise: Array  # (·, outputs) its errors, over the typical asset's
    errors: Errors

    @classmethod
    def fit(cls, names: tuple[str, ...], rows: Rows, unhelped: Array | None = None) -> "Assets":
        """`unhelped` is what would be expected without the peers."""
        count, outputs = len(names), rows.read.shape[1]
        mean, covariance = np.tile([0.0, 1.0], (outputs, 1)), np.tile(_FIRST_PRIOR, (outputs, 1, 1))
        rough = Errors._make(np.ones((3, 2, outputs)) * [[[0.01]], [[0.1]], [[1.0]]])
        own = _posterior(rows.information(rough), mean, covariance)[0]
        left = rows.errors(own)
        alone = left if unhelped is None else rows._replace(expected=unhelped).errors(own)
        sizes = (rows.sums(np.abs(left)) + 1e-12) / np.maximum(rows.counts, 1)
        ratio = sizes / np.median(sizes, axis=0)
        weight = rows.counts / _NOISE_ROWS
        noise = (weight * ratio + _NOISE_PRIOR) / (weight + _NOISE_PRIOR)
        errors = Errors.of(left / noise[rows.owners], alone / noise[rows.owners])
        information = rows.information(errors) / noise[:, :, None, None] ** 2
        for _ in range(_ITERATIONS):
            own, unsure = _posterior(information, mean, covariance)
            mean = own.mean(axis=0)
            apart = (own - mean)[..., None]
            covariance = (apart @ apart.swapaxes(2, 3) + unsure).sum(axis=0) / max(count - 1, 1)
            covariance = covariance * (1 - _OWN_SHARE * (1 - np.eye(2))) + _LEAST_VARIANCES
        # The next asset lies further out than those that the prior was fitted on.
        covariance = covariance * (count + 1) / max(count - 2, 1)
        noisiest = np.exp(_NOISIEST * np.log(noise).std(axis=0))
        return cls(
            names,
            np.r_[np.bincount(rows.owners), 0],
            np.vstack([own, mean[None]]),
            np.vstack([unsure, covariance[None]]),
            np.vstack([noise, noisiest]),
            errors,
        )

    def learning(self, names: list[str], rows: Rows, afresh: bool = False) -> "Assets":
        """With these rows too, whose owners index `names`. No other asset changes."""
        before = np.full(len(names), NEW) if afresh else self.index_of(names)
        mean, covariance = self.mean[before], self.covariance[before]
        information = rows.information(self.errors) / self.noise[before, :, None, None] ** 2
        covariance[..., OFFSET, OFFSET] += _contradiction(information, mean, covariance)
        mean, covariance = _posterior(information, mean, covariance)
        sizes = rows.sums(np.abs(rows.errors(mean)) / self.errors.absolute[rows.alone])
        weight = self.rows[before, None] + _NOISE_PRIOR * _NOISE_ROWS
        noise = (weight * self.noise[before] + sizes) / (weight + rows.counts)

        grown = replace(self, names=tuple(dict.fromkeys([*self.names, *names])))
        old, changed = np.r_[self.index_of(grown.names), NEW], grown.index_of(names)
        fields = {"rows": self.rows[before] + np.bincount(rows.owners), "noise": noise}
        fields |= {"mean": mean, "covariance": covariance}
        arrays = {name: getattr(self, name)[old] for name in fields}
        for name, values in fields.items():
            arrays[name][changed] = values
        return replace(grown, **arrays)

    def index_of(self, names: "list[str] | tuple[str, ...]") -> Array:
        return np.array([self._index.get(name, NEW) for name in names], dtype=np.int64)

    @cached_property
    def _index(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.names)}


def _posterior(information: Array, mean: Array, covariance: Array) -> tuple[Array, Array]:
    precision = np.linalg.inv(covariance)
    unsure = np.linalg.inv(precision + information[..., :2])
    return (unsure @ (precision @ mean[..., None] + information[..., 2:]))[..., 0], unsure


def _contradiction(information: Array, mean: Array, covariance: Array) -> Array:
    """The variance that an offset must gain, for the mean of the new rows to be credible."""
    weight = information[..., 0, 0] + 1e-300
    point = information[..., 0, :2] / weight[..., None]
    missed = information[..., 0, 2] / weight - (point * mean).sum(axis=-1)
    allowed = np.einsum("...i,...ij,...j->...", point, covariance, point) + 1 / weight
    return np.asarray(np.where(missed**2 > _CONTRADICTS**2 * allowed, missed**2, 0.0))
