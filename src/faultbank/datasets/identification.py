"""The residual banks of a dataset, and its runs' residuals out of fold."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from faultbank.datasets.dataset import Dataset
from faultbank.datasets.run import FOLDS, TEST, Run, Subject, random_stream
from faultbank.errors import InputError
from faultbank.faults.inject import drifted
from faultbank.logs.health import fill_gaps
from faultbank.logs.log import Log
from faultbank.logs.sampling import between
from faultbank.numerics import Array
from faultbank.residuals.bank import Bank, run_bank
from faultbank.residuals.fit_grid_bank import fit_grid_banks
from faultbank.residuals.fit_signal_bank import fit_signal_banks
from faultbank.studies.study import Study

_CELL_BUDGET = 80_000  # more healthy rows no longer improve the models
_FAULTY_RECORDS = 60
_BRIDGED_ROWS = 3


@dataclass(frozen=True)
class Identified:
    banks: tuple[Bank, ...]  # for each fold the bank that never saw it, then the one for use
    orders: tuple[int, ...] = ()
    nonlinear: tuple[bool, ...] = ()
    pole_cost: Array | None = None

    def residuals(self, run: Run, subject: Subject, seed: int) -> Array:
        """As the estimators are to learn from them: out of fold, and with harmless drift."""
        log = run.log
        if run.split != TEST and run.origin != "logged":
            # A mirrored pair drifts alike, so that the drift cancels from the signature too.
            rng = random_stream(seed, 2, run.number if run.is_healthy else run.number // 2 * 2)
            log = Log(log.time, drifted(log.values, subject.drift_offset, subject.drift_gain, rng))
        bank = self.banks[-1 if run.split == TEST else run.fold]
        return run_bank(bank, subject.sampling, log).astype(np.float32)

    def channel_names(self, subject: Subject) -> list[str]:
        signals = subject.layout.signals
        return [*(f"{c.kind}.{signals[c.signal]}" for c in self.banks[-1].channels), "spread"]


def identify(study: Study, dataset: Dataset) -> Identified:
    subject = dataset.subject
    folds, faulty = _records(dataset)
    used = [fold for fold in range(FOLDS) if folds[fold]]
    if len(used) < 2:
        raise InputError("There are too few healthy runs to identify a model. Raise dataset.runs.")
    slots = [*(used.index(fold) if fold in used else -1 for fold in range(FOLDS)), -1]
    if subject.layout.positions:
        plant: Any = dataset.study.plant
        known = None
        if hasattr(plant, "boundary_covariance"):
            known = plant.system, plant.nominal, plant.boundary_covariance
        layout, records = subject.layout, [folds[fold] for fold in used]
        grids = fit_grid_banks(records, len(layout.inputs), layout.positions, study.bank, known)
        return Identified(tuple(grids[slot] for slot in slots))
    fitted = fit_signal_banks(
        [[record[:, 0] for record in folds[fold]] for fold in used],
        subject.layout.signals,
        len(subject.layout.inputs),
        study.bank,
        [record[:, 0] for record in faulty],
        {fault.kind for fault in subject.faults} - {"plant", "recorded", "stuck"} == {"gain"},
    )
    banks = tuple(fitted.banks[slot] for slot in slots)
    return Identified(banks, tuple(fitted.orders), tuple(fitted.nonlinear), fitted.pole_cost)


def _records(dataset: Dataset) -> tuple[list[list[Array]], list[Array]]:
    """Unbroken healthy records by fold, and a few faulty runs; none from the test split."""
    subject, faulty = dataset.subject, list[Array]()
    folds: list[list[Array]] = [[] for _ in range(FOLDS)]
    budget = max(_CELL_BUDGET // subject.rows // min(subject.layout.width, 4), 2 * FOLDS)
    # Long logs are thinned evenly; simulated runs are all alike, so the first will do.
    stride, seen, taken = max(1, round(0.8 * dataset.manifest["logged_runs"] / budget)), 0, 0
    for run in dataset.every_run():
        logs_passed = run.number >= dataset.manifest["logged_runs"] > 0
        if len(faulty) >= _FAULTY_RECORDS and (
            logs_passed or (run.origin == "simulated" and taken >= budget)
        ):
            break
        if run.split == TEST:
            continue
        if run.is_reference and (run.origin == "logged" or taken < budget):
            seen += 1
            if (seen - 1) % stride == 0:
                taken += 1
                for rows in between(subject.sampling.breaks(run.log.time)):
                    if rows.stop - rows.start >= 10:
                        folds[run.fold].append(fill_gaps(run.log.values[rows], _BRIDGED_ROWS))
        elif not run.is_healthy and len(faulty) < _FAULTY_RECORDS:
            faulty.append(run.log.values.copy())
    return folds, faulty
