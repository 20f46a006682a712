"""Fitting the baselines to a dataset, and holding them to the estimators' false-alarm rate."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from faultbank.core.errors import InputError
from faultbank.core.numerics import Array
from faultbank.datasets.dataset import Dataset
from faultbank.datasets.references import SPARE, Reference, references
from faultbank.datasets.run import CALIBRATION, FOLDS, TRAIN, random_stream
from faultbank.estimators.alarm import AlarmDelays, fresh_steadier, steady
from faultbank.estimators.verdicts import NO_FAULT, Verdicts
from faultbank.evaluation.baselines import PcaBaseline, RawClassifier
from faultbank.evaluation.peers import Aakr, NormalBehaviour, Peer, errors_of, peer_table
from faultbank.evaluation.sensors import Judgement, Sensors, running_mean
from faultbank.studies.study import AlarmSettings
from faultbank.training.false_alarms import calibrated_limit

_HEALTHY_CELLS = 150_000
_CLASSIFIER_RUNS = 1500
_CLASSIFIER_CELLS = 30_000
_CLASSIFIER_MEMORY = 8.0  # rows
_MEMORIES = {"pca": 100.0, "aakr": 300.0, "nbm": 100.0}  # rows; each is its best on the fleet
_RUN_MEMORIES = 8  # a simulated run's faults are brief, so it spans at least this many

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


def fit_baselines(
    dataset: Dataset, alarms: AlarmSettings, with_test_split: bool = False
) -> dict[str, Baseline]:
    """Each limit is set on rows that its model did not see.

    `with_test_split` is for scoring on other logs, against a model that was fitted on it too.
    """
    subject, memories, logged = dataset.subject, _MEMORIES, dataset.manifest["logged_runs"] > 0
    if not logged:
        memories = {name: min(m, subject.rows / _RUN_MEMORIES) for name, m in memories.items()}
    sensors = Sensors.of(subject.faults, len(subject.layout.inputs), subject.centre, subject.scale)
    healthy = [r for r in references(dataset, _HEALTHY_CELLS) if with_test_split or r.fold != SPARE]
    fitting = _Fitting(healthy, sensors, alarms, logged)
    # Boosting takes the longest, so its healthy data is held out in halves.
    in_halves = replace(fitting, healthy=[r._replace(fold=r.fold % (FOLDS // 2)) for r in healthy])
    methods: dict[str, PcaBaseline | Peer | RawClassifier] = {
        "pca": fitting.pca(memories["pca"]),
        "aakr": fitting.peer(Aakr, memories["aakr"]),
        "nbm": in_halves.peer(NormalBehaviour, memories["nbm"]),
        "raw_classifier": _classifier(dataset, fitting.limit),
    }
    return {name: Baseline(method) for name, method in methods.items()}


@dataclass(frozen=True)
class _Fitting:
    healthy: list[Reference]
    sensors: Sensors
    alarms: AlarmSettings
    logged: bool

    def pca(self, memory: float) -> PcaBaseline:
        def fitted(seen: list[Reference]) -> PcaBaseline:
            return PcaBaseline.fit([r.log.values[r.lead_in :] for r in seen], self.sensors, memory)

        errors, final = list[Array](), fitted(self.healthy)
        for seen, held_out in _splits(self.healthy):
            errors += map(fitted(seen).errors, (r.log.values[r.lead_in :] for r in held_out))
        strengths = [final.statistic(own)[0] for own in self._smoothed(errors, memory)]
        return replace(final, limit=self.limit(strengths))

    def peer(self, kind: type[Aakr | NormalBehaviour], memory: float) -> Peer:
        sensors = self.sensors

        def fitted(seen: list[Reference]) -> Aakr | NormalBehaviour:
            positions = seen[0].log.values.shape[1]
            tables = [peer_table(r.log.values, sensors)[r.lead_in * positions :] for r in seen]
            return kind.fit(np.vstack(tables), len(sensors.scale) - sensors.inputs)

        errors = []
        for seen, held_out in _splits(self.healthy):
            found = errors_of(fitted(seen), [r.log.values for r in held_out], sensors)
            errors += [own[r.lead_in :] for own, r in zip(found, held_out, strict=True)]
        errors = [np.abs(own) for own in self._smoothed(errors, memory)]
        levels = np.quantile(np.vstack(errors), 0.99, axis=(0, 1)) + 1e-12
        limits = levels * self.limit([(own / levels).max(axis=2) for own in errors])
        return Peer(fitted(self.healthy), sensors, memory, limits)

    def limit(self, strengths: Sequence[Array]) -> float:
        return calibrated_limit([_steadied(strength) for strength in strengths], self.alarms)[0]

    def _smoothed(self, errors: list[Array], memory: float) -> list[Array]:
        """A log's stretches are joined, or the noise of many young means would set the limit."""
        if self.logged and self.alarms.per == "row":
            errors = [np.vstack(errors)]
        return [running_mean(own, memory) for own in errors]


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
    state = fresh_steadier(strength.shape[1], delays := AlarmDelays())
    return steady(np.ascontiguousarray(strength, dtype=float), state, delays.hysteresis)
