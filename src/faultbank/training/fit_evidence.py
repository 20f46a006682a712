"""Fitting the evidence: signatures and covariances first, then the error model of their traces."""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from faultbank.core.errors import InputError, listing, warn
from faultbank.core.numerics import Array
from faultbank.datasets.executors import Executor
from faultbank.datasets.run import FOLDS, TRAIN, Subject
from faultbank.evidence.drift import drift_covariance
from faultbank.evidence.error_model import ErrorModel
from faultbank.evidence.evidence import Evidence
from faultbank.evidence.filter_bank import FilterBank
from faultbank.evidence.likelihood import fit_likelihoods
from faultbank.evidence.moments import Moments
from faultbank.evidence.probes import APART, PROBES, QUICK, Probes
from faultbank.evidence.view import View
from faultbank.training.fit_departures import echoes_of_drift, with_departures
from faultbank.training.fit_portraits import fit_portraits
from faultbank.training.material import Material

_LONGEST_WINDOW = 400  # rows
_SHORT_MEMORY = 2.0  # rows
_TRACE_VALUES = 20_000_000
_SIMULATED_HORIZON = 4  # in runs; that of logs is their length
_SLOWEST = 0.05  # of the horizon: a slower error could not be told from a constant
_GROWTH_TIME = 0.4  # of a creeping fault, in geometric means of a run and the horizon
_ALIKE = 0.98  # cosine between two signatures above which they cannot be told apart


def fit_evidence(
    material: Material, longest_window: int | None, executor: Executor
) -> list[Evidence]:
    """With each fold left out, then as tested, then for use. All share the filters."""
    view = _view(material, longest_window)
    folds, taught = [Moments.empty(view) for _ in range(FOLDS)], set[int]()
    job, shards = (material, view), material.dataset.shards
    for sums, faults in executor.map("Learning signatures", _sum_shard, job, shards):
        taught |= faults
        for fold, part in sums.items():
            folds[fold] = folds[fold].plus(part)
    if untaught := [fault.name for index, fault in enumerate(view.faults) if index not in taught]:
        raise InputError(f"No training run has the fault {listing(untaught)}. Raise dataset.runs.")
    total = folds[0]
    for part in folds[1:]:
        total = total.plus(part)
    moments = [*(total.plus(part, -1) for part in folds), total, total]
    errors = [*_healthy_errors(material, view)]
    drift = drift_covariance(np.vstack([seen for _, seen in errors])) * (
        material.is_real and not material.dataset.subject.layout.inputs
    )
    probes = [own.probes(view, material.is_real, drift) for own in moments]
    physics = material.dataset.subject.physics
    if physics is not None:
        probes = with_departures(probes, material, view, executor)
    _warn_of_lookalikes(view, probes[-1], physics.targets if physics else ())
    traces = [probes[fold].traces(seen)[0].reshape(len(seen), -1) for fold, seen in errors]
    lens = probes[-1].complete.probes
    drifts = np.einsum("pis,pij,pjs->ps", lens, drift, lens, optimize=True).ravel()
    if physics is not None:
        drifts += echoes_of_drift(tolerances(material.dataset.subject), view, probes[-1])
    filters = _filters(material, view, traces, drifts, float(total.distinct_rows[0]))
    portraits = fit_portraits(material, view) if view.recorded else [None] * len(probes)
    return [
        Evidence(
            view,
            material.dataset.subject.sampling,
            own,
            filters,
            *sums.spreads(view),
            np.sqrt(np.diagonal(drift, axis1=1, axis2=2)[:, view.own]),
            fit_likelihoods(sums.patterns) if view.spread_faults else None,
            likeness,
        )
        for own, sums, likeness in zip(probes, moments, portraits, strict=True)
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
        replace(f, carrier="constant")
        if f.carrier == "level" and bank.scaling.floor[f.signal]
        else f
        for f in subject.faults
    )
    by_carrier = {"level": np.hypot(subject.centre, subject.scale), "rate": subject.scale}
    carrier_scale = [
        by_carrier[f.carrier][f.signal] if f.carrier in by_carrier else 1.0 for f in faults
    ]
    memories = _SHORT_MEMORY, float(np.sqrt(_SHORT_MEMORY * long)), long
    shape = subject.layout.width, len(bank.channels)
    return View(faults, *shape, memories, subject.scale, np.array(carrier_scale))


def _sum_shard(job: tuple[Material, View], shard: int) -> tuple[dict[int, Moments], set[int]]:
    """The sums for each fold, and the faults that training runs have."""
    material, view = job
    moments, taught = dict[int, Moments](), set[int]()
    for run, residuals in material.runs(shard):
        if run.fold not in moments:
            moments[run.fold] = Moments.empty(view)
        moments[run.fold].add_run(view, run.log.values, residuals, run.labels, run.is_reference)
        taught.update(np.unique(run.labels.fault).tolist() if run.split == TRAIN else ())
    return moments, taught


def _healthy_errors(material: Material, view: View) -> Iterator[tuple[int, Array]]:
    """Each healthy reference's fold, and what its cells see."""
    for fold, log, lead_in in material.references(_TRACE_VALUES // (PROBES * len(view.faults) * 4)):
        seen = view.advance(view.start(), log.values, material.residuals(fold, log)).seen
        yield fold, seen[lead_in:]


def _filters(
    material: Material, view: View, traces: list[Array], drifts: Array, rows: float
) -> FilterBank:
    subject = material.dataset.subject

    def by_series(by_fault: Array) -> Array:
        return np.tile(np.repeat(by_fault, PROBES), view.positions)

    horizon = rows if material.is_real else _SIMULATED_HORIZON * subject.rows
    low, high, typical = np.array([(f.low, f.high, f.typical) for f in view.faults]).T
    tolerated = (tolerances(subject) / typical) ** 2 / 3  # the variance of a uniform offset
    return FilterBank(
        ErrorModel.fit(traces, _SLOWEST * horizon, drifts + by_series(tolerated)),
        by_series(((low + high) / 2 / typical) ** 2),
        float(horizon),
        float(_GROWTH_TIME * np.sqrt(subject.rows * horizon)),
        len(view.faults),
        tuple(probe != APART for probe in range(PROBES)),
        tuple(probe != QUICK for probe in range(PROBES)),
    )


def _warn_of_lookalikes(view: View, probes: Probes, known: Collection[str]) -> None:
    """Of the `known` faults the equations say more."""
    overlap = np.abs(probes.complete.overlaps.mean(axis=0)).min(axis=0)
    for i, j in zip(*np.nonzero(np.tril(overlap, -1) > _ALIKE), strict=True):
        first, second = view.faults[i], view.faults[j]
        same_carrier = (first.carrier == "rate") == (second.carrier == "rate")
        if (
            first.is_additive
            and second.is_additive
            and same_carrier
            and not {first.name, second.name} & set(known)
        ):
            warn(
                f"Faults '{first.name}' and '{second.name}' have the same signature and cannot "
                "be told apart."
            )
