"""Labelled cells as the arrays that the network trains on, from one plant or from many."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from faultbank.core.numerics import Array
from faultbank.estimators.mlp import OutputSettings, Tensor
from faultbank.estimators.network_inputs import InputSettings, network_inputs
from faultbank.estimators.opinion import Sample
from faultbank.estimators.verdicts import NO_FAULT, UNKNOWN_FAULT
from faultbank.evidence.evidence import Evidence

# On a real plant, tomorrow is unlike the runs, and the filters carry over better than what the
# network finds in them. So a relative change of their size is penalised.
_SIZE_PENALTY = 2.0
_STEP_WEIGHT = 0.15  # of a step's slope, or a ramp that might yet be a step would get none

# The last axis of `Examples.naming`: the filters' log odds, the penalty on their squared change,
# whether the fault is there, and whether the candidate is one at all.
PRIOR, PENALTY, PRESENT, LISTED = range(4)
# Of `Examples.sizing`: the true size, the filters' size, and how many precede their estimates.
SIZE, FILTERED, TRUTHS = 0, 4, 7


class Examples(NamedTuple):
    """Few arrays, since a step's time goes mostly to calling torch."""

    inputs: Tensor  # (cells, candidates, ·)
    fault: Tensor  # (cells, candidates)
    naming: Tensor  # (cells, candidates, ·)
    sizing: Tensor  # (cells, candidates, ·)
    target: Tensor  # (cells, 1 + 1 + candidates): health, an anomaly, each fault; or all 0

    @classmethod
    def of(cls, sample: Sample, evidence: Evidence, anchored: Array, penalty: float) -> "Examples":
        """`anchored` marks the faults for which the network starts from what the filters say.

        The `penalty` is on the squared change of their log odds. It falls with the square of the
        evidence's experience, since features are the surer the more health has been seen. It is
        not on a fault's rivals, which the network tells apart better than the filters do.
        """
        view, growth_time = evidence.view, evidence.filters.growth_time
        parts = []
        for features in sample.pieces():
            found = network_inputs(
                features, view.least, view.recorded, growth_time, InputSettings()
            )
            parts.append([array.astype(np.float32) for array in found])
        inputs, estimates, belief, filtered = map(np.concatenate, zip(*parts, strict=True))
        fault, first = np.array(sample.features.candidates), sample.fault[:, 0]
        match = fault[:, :, None] == sample.fault[:, None, :]
        present, held = match.any(axis=2), anchored[fault]
        target = np.column_stack([first == NO_FAULT, first == UNKNOWN_FAULT, present])
        target = target & ~sample.faint[:, None]
        target = target / np.maximum(target.sum(axis=1, keepdims=True), 1)
        tied = held & (present | (first == NO_FAULT)[:, None])
        penalties = penalty / evidence.experience**2 * tied
        naming = np.dstack([belief * held, penalties, present, np.ones(fault.shape)])

        size = (match * sample.size[:, None]).sum(axis=2)
        slope = (match * sample.slope[:, None]).sum(axis=2) * growth_time
        unit = np.abs(size) + OutputSettings().small
        slope_weight = np.where(slope == 0, _STEP_WEIGHT, 1.0) / (np.abs(slope) + unit)
        size_penalty = _SIZE_PENALTY * (held | (fault < view.recorded))
        truths = size, unit, slope, slope_weight, filtered, size_penalty, view.inexact[fault]
        labels = naming, np.dstack([*truths, estimates]), target
        return cls(inputs, fault, *(array.astype(np.float32) for array in labels))

    @classmethod
    def pooled(cls, plants: Sequence["Examples"]) -> "Examples":
        """Of several plants, whose faults are then all alike. Lists of candidates are padded."""
        widest, cells = max(own.fault.shape[1] for own in plants), 0
        count = sum(len(own.fault) for own in plants)
        *by_candidate, _ = plants[0]
        pooled = cls(
            *(np.zeros((count, widest, *a.shape[2:]), a.dtype) for a in by_candidate),  # type: ignore[call-arg]
            np.zeros((count, 2 + widest), np.float32),
        )
        for own in plants:
            for whole, part in zip(pooled, own, strict=True):
                whole[cells : cells + len(part), : part.shape[1]] = part
            cells += len(own.fault)
        pooled.fault[:] = 0
        return pooled
