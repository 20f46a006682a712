"""The residual banks of a dataset, and its runs' residuals out of fold."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from faultbank.core.errors import InputError
from faultbank.core.numerics import Array
from faultbank.datasets.dataset import Dataset
from faultbank.datasets.physics_banks import with_physics
from faultbank.datasets.references import records, references
from faultbank.datasets.run import FOLDS, TEST, TEST_FOLD, Run, Subject, random_stream
from faultbank.faults.inject import drifted
from faultbank.identify.grey_box import GreyBox
from faultbank.logs.log import Log
from faultbank.residuals.bank import Bank, run_bank
from faultbank.residuals.channels import residual_names
from faultbank.residuals.fit_grid_bank import fit_grid_banks
from faultbank.residuals.fit_signal_bank import fit_signal_banks
from faultbank.studies.study import Study

_CELL_BUDGET = 80_000  # more healthy rows no longer improve the models
_FAULTY_RECORDS = 60  # runs, on which an observer's poles are chosen


@dataclass(frozen=True)
class Identified:
    # For each fold the bank that never saw it, then the one that never saw the test split, and
    # last the one for use, which saw every healthy row.
    banks: tuple[Bank, ...]
    orders: tuple[int, ...] = ()
    nonlinear: tuple[bool, ...] = ()
    pole_cost: Array | None = None
    grey_box: GreyBox | None = None  # behind the last bank

    def residuals(self, run: Run, dataset: Dataset) -> Array:
        """As the estimators are to learn from them: out of fold, and with harmless drift."""
        log, subject, seed = run.log, dataset.subject, dataset.manifest["seed"]
        if run.split != TEST and run.origin != "logged":
            # A mirrored pair drifts alike, so that the drift cancels from the signature too.
            rng = random_stream(seed, 2, run.number if run.is_healthy else run.number // 2 * 2)
            log = Log(log.time, drifted(log.values, subject.drift_offset, subject.drift_gain, rng))
        return run_bank(self.banks[run.held_out_fold], subject.sampling, log).astype(np.float32)

    def channel_names(self, subject: Subject) -> list[str]:
        return residual_names(self.banks[-1].channels, subject.layout.signals)


def identify(study: Study, dataset: Dataset) -> Identified:
    subject, layout, physics = dataset.subject, dataset.subject.layout, dataset.subject.physics
    healthy = references(dataset, _CELL_BUDGET * max(layout.width // 4, 1))
    folds = records(healthy, subject.sampling, len(layout.inputs))
    used = [fold for fold in range(FOLDS) if folds[fold]]
    if len(used) < 2:
        raise InputError("There are too few healthy runs to identify a model. Raise dataset.runs.")
    # A fold without healthy rows gets the bank that saw all but the test split.
    slots = [*(used.index(fold) if fold in used else -2 for fold in range(FOLDS)), -2, -1]
    used.append(TEST_FOLD)
    if layout.positions:
        plant: Any = dataset.study.plant
        known = None
        if hasattr(plant, "boundary_covariance"):
            known = plant.system, plant.nominal, plant.boundary_covariance
        values = [[log.values for log in folds[k]] for k in used]
        grids = fit_grid_banks(values, len(layout.inputs), layout.positions, study.bank, known)
        return Identified(tuple(grids[slot] for slot in slots))
    auxiliary = physics.auxiliary if physics else ()
    shared = [k for k, name in enumerate(layout.signals) if name not in auxiliary]
    faulty = _faulty_records(dataset) if "observer" in study.bank.residuals else []
    fitted = fit_signal_banks(
        [[log.values[:, 0].take(shared, axis=1) for log in folds[fold]] for fold in used],
        [layout.signals[k] for k in shared],
        len(layout.inputs) - len(auxiliary),
        study.bank,
        [record.take(shared, axis=1) for record in faulty],
        {fault.kind for fault in subject.faults} - {"plant", "recorded", "stuck"} == {"gain"},
        subject.fleet is not None,
    )
    banks: Sequence[Bank] = fitted.banks
    boxes: Sequence[GreyBox] = ()
    if physics is not None:
        banks, boxes = with_physics(fitted.banks, shared, [folds[k] for k in used], dataset)
    found = tuple(fitted.orders), tuple(fitted.nonlinear), fitted.pole_cost
    return Identified(tuple(banks[slot] for slot in slots), *found, boxes[-1] if boxes else None)


def _faulty_records(dataset: Dataset) -> list[Array]:
    runs = (run for run in dataset.every_run() if run.split != TEST and not run.is_healthy)
    return [run.log.values[:, 0].copy() for run in itertools.islice(runs, _FAULTY_RECORDS)]
