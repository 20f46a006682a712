"""Fitting the baselines to a dataset, and holding them to the estimators' false-alarm rate."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from faultbank.datasets.dataset import Dataset
from faultbank.datasets.references import SPARE, Reference, references
from faultbank.datasets.run import CALIBRATION, FOLDS, TRAIN, random_stream
from faultbank.errors import InputError
from faultbank.estimators.alarm import fresh_steadier, steady
from faultbank.estimators.verdicts import NO_FAULT, Verdicts
from faultbank.evaluation.baselines import PcaBaseline, RawClassifier
from faultbank.evaluation.peers import Aakr, NormalBehaviour, Peer, peer_table, smoothed_errors
from faultbank.evaluation.sensors import Judgement, Sensors
from faultbank.numerics import Array
from faultbank.studies.study import AlarmSettings
from faultbank.training.false_alarms import calibrated_limit

_HEALTHY_CELLS = 150_000
_CLASSIFIER_RUNS = 1500
_CLASSIFIER_CELLS = 30_000
_CLASSIFIER_MEMORY = 8.0  # rows
_MEMORIES = {"pca": 100.0, "aakr": 300.0, "nbm": 100.0}  # rows; each is its best on the fleet
_RUN_MEMORIES = 8  # a simulated run's faults are brief, so it spans at least this many
_MANY_OUTPUTS = 8  # beyond this the healthy data is held out in halves, to save fits

Limit = Callable[[Sequence[Array]], float]  # from healthy strengths (time, positions)


@dataclass(frozen=True)
class Baseline:
    method: PcaBaseline | Peer | RawClassifier

    def verdicts(self, logs: Sequence[Array]) -> list[Verdicts]:
        """For logs (time, positions, signals); many at once, since trees are slow to call."""
        return [self.verdicts_of(judgement) for judgement in self.method.judge(logs)]

    @staticmethod
    def verdicts_of(judgement: Judgement) -> Verdicts:
        score = _steadied(judgement.strength).ravel()
        fault = np.where(score >= 1, judgement.fault.ravel(), NO_FAULT)
        size, none = np.where(fault >= 0, judgement.size.ravel(), np.nan), score * np.nan
        blank = Verdicts.blank(len(score), 0)
        return replace(blank, score=score, fault=fault, size=size, half_width=none, slope=none)


def fit_baselines(dataset: Dataset, alarms: AlarmSettings) -> dict[str, Baseline]:
    """None sees the test split, and each limit is set on rows that its model did not see."""
    subject, memories = dataset.subject, _MEMORIES
    if not dataset.manifest["logged_runs"]:
        memories = {name: min(m, subject.rows / _RUN_MEMORIES) for name, m in memories.items()}
    sensors = Sensors.of(subject.faults, len(subject.layout.inputs), subject.centre, subject.scale)
    healthy = [r for r in references(dataset, _HEALTHY_CELLS) if r.fold != SPARE]
    if len(subject.layout.outputs) > _MANY_OUTPUTS:
        healthy = [r._replace(fold=r.fold % (FOLDS // 2)) for r in healthy]

    def limit(strengths: Sequence[Array]) -> float:
        return calibrated_limit([_steadied(strength) for strength in strengths], alarms)[0]

    methods: dict[str, PcaBaseline | Peer | RawClassifier] = {
        "pca": _pca(healthy, sensors, memories["pca"], limit),
        "aakr": _peer(Aakr, healthy, sensors, memories["aakr"], limit),
        "nbm": _peer(NormalBehaviour, healthy, sensors, memories["nbm"], limit),
        "raw_classifier": _classifier(dataset, limit),
    }
    return {name: Baseline(method) for name, method in methods.items()}


def _pca(healthy: list[Reference], sensors: Sensors, memory: float, limit: Limit) -> PcaBaseline:
    def fitted(seen: list[Reference]) -> PcaBaseline:
        return PcaBaseline.fit([r.log.values[r.lead_in :] for r in seen], sensors, memory)

    strengths = []
    for seen, held_out in _splits(healthy):
        method = fitted(seen)
        strengths += [method.statistic(r.log.values[r.lead_in :])[0] for r in held_out]
    return replace(fitted(healthy), limit=limit(strengths))


def _peer(
    kind: type[Aakr | NormalBehaviour],
    healthy: list[Reference],
    sensors: Sensors,
    memory: float,
    limit: Limit,
) -> Peer:
    def fitted(seen: list[Reference]) -> Aakr | NormalBehaviour:
        tables = [
            peer_table(r.log.values, sensors)[r.lead_in * r.log.values.shape[1] :] for r in seen
        ]
        return kind.fit(np.vstack(tables), len(sensors.scale) - sensors.inputs)

    errors = []
    for seen, held_out in _splits(healthy):
        found = smoothed_errors(fitted(seen), [r.log.values for r in held_out], sensors, memory)
        errors += [np.abs(own[r.lead_in :]) for own, r in zip(found, held_out, strict=True)]
    levels = np.quantile(np.vstack(errors), 0.99, axis=(0, 1)) + 1e-12
    limits = levels * limit([(own / levels).max(axis=2) for own in errors])
    return Peer(fitted(healthy), sensors, memory, limits)


def _classifier(dataset: Dataset, limit: Limit) -> RawClassifier:
    subject, manifest = dataset.subject, dataset.manifest
    runs = min(manifest["runs"], manifest["logged_runs"] + _CLASSIFIER_RUNS)
    most_healthy = max(_HEALTHY_CELLS // (subject.rows * subject.layout.width), 10)
    healthy, features, faults = list[Array](), [], []
    for run, _ in zip(dataset.every_run(), range(runs), strict=False):
        if run.split == CALIBRATION and run.is_reference and len(healthy) < most_healthy:
            healthy.append(run.log.values.copy())
        if run.split == TRAIN:
            fault = run.labels.fault[:, :, 0].ravel()
            cells = random_stream(manifest["seed"], 4, run.number).permutation(len(fault))
            cells = cells[: int(_CLASSIFIER_CELLS / (0.6 * runs)) + 1]
            features.append(RawClassifier.features(run.log.values, _CLASSIFIER_MEMORY)[cells])
            faults.append(fault[cells])
    if not healthy:
        raise InputError(f"{dataset.place} has no healthy calibration run. Raise dataset.runs.")
    method = RawClassifier.fit(
        np.vstack(features), np.hstack(faults), _CLASSIFIER_MEMORY, manifest["seed"]
    )
    return replace(method, limit=limit([found.strength for found in method.judge(healthy)]))


def _splits(healthy: list[Reference]) -> Iterator[tuple[list[Reference], list[Reference]]]:
    """The rest, and each fold in turn."""
    for fold in sorted({r.fold for r in healthy}):
        yield [r for r in healthy if r.fold != fold], [r for r in healthy if r.fold == fold]


def _steadied(strength: Array) -> Array:
    return steady(np.ascontiguousarray(strength, dtype=float), fresh_steadier(strength.shape[1]))
