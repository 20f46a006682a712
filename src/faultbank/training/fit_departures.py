"""What the evidence learns in addition where a study has equations."""

from dataclasses import replace

import numpy as np

from faultbank.core.numerics import Array
from faultbank.datasets.executors import Executor
from faultbank.datasets.run import FOLDS
from faultbank.evidence.departures import departure_sums, departures
from faultbank.evidence.features import MEMORIES
from faultbank.evidence.projections import PROJECTIONS, Projections
from faultbank.evidence.view import View
from faultbank.residuals.physics_bank import PhysicsBank
from faultbank.training.material import Material


def with_departures(
    projections: list[Projections], material: Material, view: View, executor: Executor
) -> list[Projections]:
    """For the projections without each fold, and the two after those."""
    job = material, view, projections[-1].signatures[0, 0]
    folds = np.asarray(
        sum(executor.map("Checking signatures", _sums, job, material.dataset.shards))
    )
    total = folds.sum(axis=0)
    banks = material.identified.banks
    return [
        replace(own, departures=departures(sums), direct=_direct(bank, material))
        for own, sums, bank in zip(
            projections, [*(total - folds), total, total], banks, strict=True
        )
    ]


def smearing_of_drift(tolerated: Array, view: View, projections: Projections) -> Array:
    """The variance that the sensors' tolerated drifts add to the projections of all other faults.

    A parameter has no such allowance of its own, and would be blamed for every one of theirs.
    """
    typical = np.array([fault.typical for fault in view.faults])
    smearing = projections.signatures[0, 0] @ projections.complete.projections[0]
    smearing *= np.repeat(1 - np.eye(len(typical)), PROJECTIONS, axis=1)
    return np.asarray((tolerated / typical) ** 2 / 3 @ smearing**2)


def _sums(job: tuple[Material, View, Array], shard: int) -> Array:
    material, view, signatures = job
    sums = np.zeros((FOLDS, len(view.faults), MEMORIES + 1, view.width + 1, view.width + 1))
    for run, residuals in material.runs(shard):
        if found := departure_sums(view, signatures, run.log.values, residuals, run.labels):
            sums[run.fold, found[0]] += found[1]
    return sums


def _direct(bank: object, material: Material) -> Array:
    faults, physics = material.dataset.subject.faults, material.dataset.subject.physics
    assert physics is not None
    assert isinstance(bank, PhysicsBank)
    projections = np.zeros((len(faults), len(bank.channels)))
    for index, fault in enumerate(faults):
        if name := physics.targets.get(fault.name):
            projections[index] = bank.reading_of(name) / physics.change(name, fault.typical)
    return projections
