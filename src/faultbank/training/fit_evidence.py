"""Fitting the evidence: signatures and covariances first, then the model of the healthy error."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import TypeVar, cast

import numpy as np

from faultbank.core.errors import InputError, listing, warn
from faultbank.core.numerics import Array
from faultbank.datasets.executors import Executor
from faultbank.datasets.run import FOLDS, TRAIN, Subject
from faultbank.evidence.drift import drift_covariance
from faultbank.evidence.error_model import ErrorModel
from faultbank.evidence.evidence import Evidence
from faultbank.evidence.filter_bank import FilterBank
from faultbank.evidence.moments import Moments
from faultbank.evidence.projections import APART, PROJECTIONS, QUICK, Projections
from faultbank.evidence.signatures import SignatureSums, sensor_signatures
from faultbank.evidence.view import Series, View
from faultbank.faults.inject import DRIFT_VARIANCE
from faultbank.residuals.signal_bank import SignalBank
from faultbank.training.fit_class_gaussians import fit_class_gaussians
from faultbank.training.fit_departures import smearing_of_drift, with_departures
from faultbank.training.material import Material

_LONGEST_WINDOW = 400  # rows
_SHORT_MEMORY = 2.0  # rows
_DIRECTIONAL_VALUES = 5_000_000  # of healthy projections, so that memory stays bounded
_SIMULATED_HORIZON = 4  # in runs; that of logs is their length
_GROWTH_TIME = 0.4  # of a creeping fault, in geometric means of a run and the horizon
_ALIKE = 0.98  # cosine between two signatures above which they cannot be told apart

Sums = TypeVar("Sums", Moments, SignatureSums)


def fit_evidence(
    material: Material, longest_window: int | None, executor: Executor
) -> list[Evidence]:
    """With each fold left out, then as tested, then for use. All share the filters."""
    subject, view = material.dataset.subject, _view(material, longest_window)
    healthy = [*_healthy_series(material, view)]
    moments, signatures = (
        _in_closed_form(material, view, healthy)
        if material.superposes
        else _from_labelled_runs(material, view, executor)
    )
    errors = [(fold, series.seen) for fold, series in healthy]
    may_wander = material.is_real and not subject.layout.inputs
    drift = drift_covariance(np.vstack([seen for _, seen in errors])) * may_wander
    projections = [
        sums.projections(view, material.is_real, drift, own)
        for sums, own in zip(moments, signatures, strict=True)
    ]
    physics = subject.physics
    if physics is not None:
        projections = with_departures(projections, material, view, executor)
    _warn_of_lookalikes(view, projections[-1], physics.targets if physics else ())
    directional = [
        projections[fold].directional(seen)[0].reshape(len(seen), -1) for fold, seen in errors
    ]
    projector = projections[-1].complete.projections
    drifts = np.einsum("pis,pij,pjs->ps", projector, drift, projector, optimize=True).ravel()
    if physics is not None:
        drifts += smearing_of_drift(tolerances(subject), view, projections[-1])
    filters = _filters(material, view, directional, drifts, float(moments[-1].distinct_rows[0]))
    class_gaussians = (
        fit_class_gaussians(material, view) if view.recorded else [None] * len(projections)
    )
    return [
        Evidence(
            view,
            subject.sampling,
            own,
            filters,
            *sums.deviations(view),
            np.sqrt(np.diagonal(drift, axis1=1, axis2=2)[:, view.own]),
            sums.likelihoods() if view.spread_faults else None,
            by_class,
        )
        for own, sums, by_class in zip(projections, moments, class_gaussians, strict=True)
    ]


def tolerances(subject: Subject) -> Array:
    """For each fault, the size up to which it is a sound sensor's drift."""
    drift = {"bias": subject.drift_offset, "gain": subject.drift_gain}
    return np.array([drift[f.kind][f.signal] if f.kind in drift else 0.0 for f in subject.faults])


def _view(material: Material, longest_window: int | None) -> View:
    subject, bank = material.dataset.subject, material.identified.banks[-1]
    # A fading mean is as steady as a window of twice its memory.
    long = max((longest_window or min(subject.rows // 3, _LONGEST_WINDOW)) / 2, 2 * _SHORT_MEMORY)
    # In logarithms, what scales with a signal's level is constant.
    faults = tuple(
        replace(f, regressor="constant")
        if f.regressor == "level" and bank.scaling.floor[f.signal]
        else f
        for f in subject.faults
    )
    by_regressor = {"level": np.hypot(subject.centre, subject.scale), "rate": subject.scale}
    regressor_scale = [
        by_regressor[f.regressor][f.signal] if f.regressor in by_regressor else 1.0 for f in faults
    ]
    memories = _SHORT_MEMORY, float(np.sqrt(_SHORT_MEMORY * long)), long
    shape = subject.layout.width, len(bank.channels)
    return View(faults, *shape, memories, subject.scale, np.array(regressor_scale))


def _in_closed_form(
    material: Material, view: View, healthy: list[tuple[int, Series]]
) -> tuple[list[Moments], list[Array]]:
    """Each bank's own signatures, and the healthy moments with the drift that is tolerated."""
    banks = cast(list[SignalBank], material.identified.banks)
    folds = [Moments.empty(view) for _ in range(FOLDS)]
    for fold, series in healthy:
        folds[fold].add_health(view, series.seen, series.differences)
    drifts = material.drift_responses
    for own in folds:
        own.add_offsets(DRIFT_VARIANCE * drifts.T @ drifts)
    return _without_each(folds), [sensor_signatures(view, bank) for bank in banks]


def _from_labelled_runs(
    material: Material, view: View, executor: Executor
) -> tuple[list[Moments], list[Array]]:
    moments = [Moments.empty(view) for _ in range(FOLDS)]
    effects, taught = [SignatureSums.empty(view) for _ in range(FOLDS)], set[int]()
    job, shards = (material, view), material.dataset.shards
    for sums, faults in executor.map("Learning signatures", _sum_shard, job, shards):
        taught |= faults
        for fold, (health, effect) in sums.items():
            moments[fold] = _plus(moments[fold], health)
            effects[fold] = _plus(effects[fold], effect)
    if untaught := [fault.name for index, fault in enumerate(view.faults) if index not in taught]:
        raise InputError(f"No training run has the fault {listing(untaught)}. Raise dataset.runs.")
    return _without_each(moments), [own.solved(view) for own in _without_each(effects)]


def _sum_shard(
    job: tuple[Material, View], shard: int
) -> tuple[dict[int, tuple[Moments, SignatureSums]], set[int]]:
    """The sums for each fold, and the faults that training runs have."""
    material, view = job
    sums, taught = dict[int, tuple[Moments, SignatureSums]](), set[int]()
    for run, residuals in material.runs(shard):
        if run.fold not in sums:
            sums[run.fold] = Moments.empty(view), SignatureSums.empty(view)
        series = view.advance(view.start(), run.log.values, residuals)
        sums[run.fold][0].add_run(view, series, run.labels, run.is_reference)
        sums[run.fold][1].add_run(view, series, run.labels)
        taught.update(np.unique(run.labels.fault).tolist() if run.split == TRAIN else ())
    return sums, taught


def _plus(sums: Sums, other: Sums, sign: int = 1) -> Sums:
    return type(sums)(*(own + sign * vars(other)[name] for name, own in vars(sums).items()))


def _without_each(folds: list[Sums]) -> list[Sums]:
    """The sums without each fold, and twice those of all: as tested, and for use."""
    total = folds[0]
    for part in folds[1:]:
        total = _plus(total, part)
    return [_plus(total, part, -1) for part in folds] + [total, total]


def _healthy_series(material: Material, view: View) -> Iterator[tuple[int, Series]]:
    """Each healthy reference's fold, and what its cells see."""
    most_cells = _DIRECTIONAL_VALUES // (PROJECTIONS * len(view.faults))
    for fold, log, lead_in in material.references(most_cells):
        series = view.advance(view.start(), log.values, material.residuals(fold, log))
        yield fold, Series(*(part[lead_in:] for part in series))


def _filters(
    material: Material, view: View, directional: list[Array], drifts: Array, rows: float
) -> FilterBank:
    subject = material.dataset.subject

    def by_series(by_fault: Array) -> Array:
        return np.tile(np.repeat(by_fault, PROJECTIONS), view.positions)

    horizon = rows if material.is_real else _SIMULATED_HORIZON * subject.rows
    if subject.fleet is not None:  # its logs run side by side
        horizon = max(rows / subject.fleet.founders, _SIMULATED_HORIZON * subject.rows)
    low, high, typical = np.array([(f.low, f.high, f.typical) for f in view.faults]).T
    tolerated = (tolerances(subject) / typical) ** 2 / 3  # the variance of a uniform offset
    return FilterBank(
        ErrorModel.fit(directional, horizon, drifts + by_series(tolerated)),
        by_series(((low + high) / 2 / typical) ** 2),
        float(horizon),
        float(_GROWTH_TIME * np.sqrt(subject.rows * horizon)),
        len(view.faults),
        tuple(projection != APART for projection in range(PROJECTIONS)),
        tuple(projection != QUICK for projection in range(PROJECTIONS)),
    )


def _warn_of_lookalikes(view: View, projections: Projections, known: Collection[str]) -> None:
    """Of the `known` faults the equations say more."""
    overlap = np.abs(projections.complete.overlaps.mean(axis=0)).min(axis=0)
    for i, j in zip(*np.nonzero(np.tril(overlap, -1) > _ALIKE), strict=True):
        first, second = view.faults[i], view.faults[j]
        same_regressor = (first.regressor == "rate") == (second.regressor == "rate")
        if (
            first.is_additive
            and second.is_additive
            and same_regressor
            and not {first.name, second.name} & set(known)
        ):
            warn(
                f"Faults '{first.name}' and '{second.name}' have the same signature and cannot "
                "be told apart."
            )
