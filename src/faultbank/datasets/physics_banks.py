"""Adding the filters of a study's equations to its identified banks, out of fold like those."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from faultbank.core.numerics import Array
from faultbank.datasets.dataset import Dataset
from faultbank.datasets.physics import Physics
from faultbank.identify.forest import Forest
from faultbank.identify.grey_box import GreyBox, Record, refit_grey_box
from faultbank.logs.log import Log
from faultbank.residuals.bank import run_bank
from faultbank.residuals.channels import best_channels
from faultbank.residuals.fit_physics_bank import Designer
from faultbank.residuals.folds import training_sets
from faultbank.residuals.physics_bank import FREE_RUN, PhysicsBank
from faultbank.residuals.scaling import Scaling
from faultbank.residuals.signal_bank import SignalBank

_MOST_ROWS = 12_000
_WILD = 4.0  # deviations, at which errors are clipped before trees learn them
_WIN = 0.8  # the trees must cut the squared error to this share


def with_physics(
    banks: Sequence[SignalBank], shared: list[int], folds: Sequence[Sequence[Log]], dataset: Dataset
) -> tuple[list[PhysicsBank], list[GreyBox]]:
    """Both in the order of `training_sets`. The `banks` read the `shared` signals."""
    subject, physics = dataset.subject, dataset.subject.physics
    assert physics is not None
    parts, own = np.array([subject.centre, subject.scale, 0 * subject.scale]), banks[0].scaling
    parts[:, shared] = own.centre, own.scale, own.floor
    scaling, covered = Scaling(*parts), np.array(physics.covered)
    changes, unknowns = _watched(physics, dataset)
    made: list[PhysicsBank] = []
    boxes = []
    for bank, seen in zip(banks, training_sets(folds), strict=True):
        records = [physics.record(log) for fold in seen for log in folds[fold]]
        boxes.append(refit_grey_box(physics.box, records))
        data, names = Record.joined(records), subject.layout.signals
        designer = Designer(physics.formulas, boxes[-1], data, names, scaling)
        members = designer.members(changes, unknowns, made[0].members if made else ())
        made.append(PhysicsBank(bank, np.array(shared), scaling, covered, members, covered < 0))
    if physics.formulas.signals and not physics.formulas.states:
        made = _with_discrepancies(made, folds)
    better = _runs_free_better(made, folds[:-1], physics)
    return [replace(bank, better=better) for bank in made], boxes


def _watched(physics: Physics, dataset: Dataset) -> tuple[dict[str, float], dict[str, float]]:
    """The largest change of each quantity to track, and the deviation of each unknown input."""
    settings, subject, formulas = dataset.study.equations, dataset.subject, physics.formulas
    assert settings is not None
    changes = dict[str, float]()
    for fault in subject.faults:
        if name := physics.targets.get(fault.name):
            changes[name] = max(changes.get(name, 0.0), abs(physics.change(name, fault.high)))
    if not formulas.is_linear:
        return changes, {}
    spreads = dict(zip(subject.layout.inputs, subject.scale.tolist(), strict=False))
    spreads |= zip(formulas.states, np.sqrt(physics.box.kalman.first_variance), strict=True)
    inputs = [name for name in formulas.signals if name in subject.layout.inputs]
    return changes, {name: spreads[name] for name in (*inputs, *settings.disturbances)}


def _with_discrepancies(
    banks: list[PhysicsBank], folds: Sequence[Sequence[Log]]
) -> list[PhysicsBank]:
    """Only where trees on the signals that the equations read cut their error out of fold."""

    def errors(bank: PhysicsBank, seen: Sequence[int]) -> tuple[Array, Array]:
        values = np.vstack([log.values[:, 0] for fold in seen for log in folds[fold]])
        points, errors, deviations = bank.static_errors(values[:: 1 + len(values) // _MOST_ROWS])
        known = np.isfinite(errors).all(axis=1)
        return points[known], np.clip(errors / deviations, -_WILD, _WILD)[known]

    sets = training_sets(folds)
    forests = [Forest.fit(*errors(bank, seen)) for bank, seen in zip(banks, sets, strict=True)]
    held_out = [errors(banks[fold], [fold]) for fold in range(len(folds) - 1)]
    left = [
        error - forest(points) for forest, (points, error) in zip(forests, held_out, strict=False)
    ]
    if (np.vstack(left) ** 2).sum() > _WIN * sum((error**2).sum() for _, error in held_out):
        return banks
    return [replace(bank, discrepancy=own) for bank, own in zip(banks, forests, strict=True)]


def _runs_free_better(
    banks: Sequence[PhysicsBank], folds: Sequence[Sequence[Log]], physics: Physics
) -> Array:
    """For each output of the equations. Ones that read another sensor would follow its faults."""
    channels, layout = banks[0].channels, physics.layout
    own = [index for index, channel in enumerate(channels) if channel.kind == FREE_RUN]
    formulas, inputs = physics.formulas, set(layout.inputs)
    if not own or not inputs.issuperset(formulas.signals) or inputs & formulas.outputs.keys():
        return np.zeros(len(physics.covered), dtype=bool)
    rivals = np.array(best_channels(channels))[np.array(physics.covered) - len(layout.inputs)]
    held_out = [
        run_bank(bank, physics.sampling, log)[len(log) // 4 :, 0]
        for bank, fold in zip(banks, folds, strict=False)
        for log in fold
    ]
    power = np.nanmean(np.vstack(held_out) ** 2, axis=0)
    return np.asarray(power[own] < power[rivals])
