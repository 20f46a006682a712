"""The same evidence for readings that have more error than the healthy ones had."""

from dataclasses import replace

import numpy as np

from faultbank.core.numerics import Array
from faultbank.core.smoothing import fading_mean
from faultbank.evidence.error_model import ErrorModel
from faultbank.evidence.evidence import Evidence

_JUMPIER = 2.0  # an archive has also smoothed the plant's own jumps


def allowing(evidence: Evidence, white: Array, lasting: Array) -> Evidence:
    """On a 1-D plant. Both hold the residuals' responses to a step of each error's deviation:
    `white` (time, errors, channels) whole, and `lasting` (errors, channels) once it has settled.

    The projections then lean on the other sensors, and each filter expects what still gets through.
    """
    impulses, offsets = np.diff(white, axis=0, prepend=0), lasting.T @ lasting
    means = [fading_mean(impulses, memory) for memory in evidence.view.memories]
    added = [*(_covariance(own) + offsets for own in means), _covariance(impulses - means[0])]
    before = evidence.projections
    projections = replace(before, covariances=before.covariances + np.array(added))

    errors, projector = evidence.filters.errors, projections.complete
    variances = errors.variances * (projector.noise / before.complete.noise).reshape(-1, 1) ** 2
    variances[:, 0] += _power(impulses @ projector.projections[0])
    wider = ErrorModel(errors.time_constants, variances, _JUMPIER * errors.largest_jump)
    test = evidence.health_test
    return replace(
        evidence,
        health_test=test.allowing(_covariance(impulses), offsets) if test else None,
        projections=projections,
        filters=replace(evidence.filters, errors=wider),
        deviation=np.sqrt(evidence.deviation**2 + _power(impulses)),
        usual_difference_power=evidence.usual_difference_power
        + _power(np.diff(impulses, axis=0, prepend=0)),
    )


def _covariance(responses: Array) -> Array:
    flat = responses.reshape(-1, responses.shape[2])
    return flat.T @ flat


def _power(responses: Array) -> Array:
    return (responses**2).sum(axis=(0, 1))
