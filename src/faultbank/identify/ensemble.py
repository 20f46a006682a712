"""An ensemble that predicts the outputs from the inputs, where no one model describes a plant.

Models of different kinds err differently, so their mean is better than any of them, and their
disagreement shows where all are unsure.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from faultbank.core.numerics import Array
from faultbank.identify.forest import Forest
from faultbank.identify.regressors import LAGS, fresh_taps, tap

TIME_CONSTANTS = 4.0, 16.0, 64.0, 256.0  # of the input filters, in rows
_TRUSTED_ROWS = 2000  # with far fewer, held-out errors are luck, and the members weigh alike
_MOST_ROWS = 8000  # more no longer improve these small models
_LINEAR_PENALTY, _CURVED_PENALTY = 1e-3, 3e-3  # per row


class Blend(NamedTuple):
    expected: Array  # (time, outputs)
    disagreement: Array  # (time,) the members' variance, in units of the blend's held-out error


@dataclass(frozen=True)
class Members:
    """A linear regression, one with squares too, trees on the first's errors, and trees alone."""

    low: Array  # (features,) the squares level off beyond the range seen
    high: Array
    linear: Array  # (features + 1, outputs)
    curved: Array  # (2 features + 1, outputs)
    correction: Forest
    trees: Forest

    @classmethod
    def fit(cls, features: Array, outputs: Array) -> "Members":
        X, Y = (rows[:: 1 + len(rows) // _MOST_ROWS] for rows in (features, outputs))
        linear = _ridge(X, Y, _LINEAR_PENALTY)
        curved = _ridge(np.hstack([X, X**2 / 2]), Y, _CURVED_PENALTY)
        forests = Forest.fit(X, Y - _affine(X, linear)), Forest.fit(X, Y)
        return cls(X.min(axis=0), X.max(axis=0), linear, curved, *forests)

    def __call__(self, X: Array) -> list[Array]:
        line, within = _affine(X, self.linear), np.clip(X, self.low, self.high)
        curve = _affine(np.hstack([X, within**2 / 2]), self.curved)
        beyond = (X - within) @ self.linear[:-1]  # trees level off there, so the line takes over
        return [line, curve, line + self.correction(X), self.trees(X) + beyond]


@dataclass(frozen=True)
class Ensemble:
    """Blends along the outputs' principal axes, so that what the outputs share stays shared."""

    members: Members
    axes: Array  # (outputs, outputs)
    weights: Array  # (1 + members, axes): first that of the identified model
    variance: Array  # (axes,) of the blend's held-out error
    time_constants: tuple[float, ...] = TIME_CONSTANTS

    def __call__(self, features: Array, identified: Array) -> Blend:
        predictions = np.array([identified, *self.members(features)]) @ self.axes
        blend = np.einsum("mta,ma->ta", predictions, self.weights)
        return Blend(blend @ self.axes.T, (predictions.var(axis=0) / self.variance).mean(axis=1))


class Fold(NamedTuple):
    """Complete rows, and what the identified model said of them without having seen them."""

    features: Array
    outputs: Array
    identified: Array


def fit_ensembles(folds: Sequence[Fold], training: Sequence[Sequence[int]]) -> list[Ensemble]:
    """One for each set of folds in `training`. Set k leaves out fold k, as far as k runs over
    the folds that are held out in turn; only those decide the weights."""
    members = []
    for seen in training:
        features = np.vstack([folds[k].features for k in seen])
        members.append(Members.fit(features, np.vstack([folds[k].outputs for k in seen])))
    held_out = list(zip(folds[: len(training[0]) + 1], members, strict=False))
    outputs = np.vstack([fold.outputs for fold, _ in held_out])
    axes = np.linalg.eigh(np.atleast_2d(np.cov(outputs.T)))[1]
    predictions = np.hstack([[fold.identified, *own(fold.features)] for fold, own in held_out])
    errors = (predictions - outputs) @ axes
    trust = len(outputs) / (len(outputs) + _TRUSTED_ROWS)  # at 1, weights are inverse variances
    merit = ((errors**2).mean(axis=1) + 1e-12) ** -trust
    weights = merit / merit.sum(axis=0)
    variance = (np.einsum("mta,ma->ta", errors, weights) ** 2).mean(axis=0) + 1e-12
    return [Ensemble(own, axes, weights, variance) for own in members]


def fresh_filters(inputs: int) -> Array:
    return fresh_taps(inputs, TIME_CONSTANTS)


def filtered(
    inputs: Array, state: Array, time_constants: Sequence[float] = TIME_CONSTANTS
) -> Array:
    """The features (time, ·): each input as it is, and through each filter."""
    taps = tap(np.ascontiguousarray(inputs), np.array(time_constants), state)
    return np.delete(taps, np.s_[1:LAGS], axis=1).reshape(len(inputs), -1)


def _ridge(X: Array, Y: Array, penalty: float) -> Array:
    centred = X - X.mean(axis=0)
    gram = centred.T @ centred + penalty * len(X) * np.eye(X.shape[1])
    weights = np.linalg.solve(gram, centred.T @ Y)
    return np.vstack([weights, Y.mean(axis=0) - X.mean(axis=0) @ weights])


def _affine(X: Array, weights: Array) -> Array:
    return X @ weights[:-1] + weights[-1]
