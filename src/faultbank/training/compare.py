"""Scoring models, and the baselines, on a dataset's test split."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from faultbank.datasets.dataset import Dataset
from faultbank.datasets.executors import Executor
from faultbank.datasets.run import CALIBRATION, TEST, TRAIN, Run, random_stream
from faultbank.diagnosis.model import Model
from faultbank.errors import InputError, listing
from faultbank.estimators.alarm import fresh_steadier, steady
from faultbank.estimators.verdicts import NO_FAULT, Verdicts
from faultbank.evaluation.baselines import PcaBaseline, RawClassifier
from faultbank.evaluation.metrics import Scorecard
from faultbank.logs.log import Log
from faultbank.numerics import Array
from faultbank.studies.study import AlarmSettings
from faultbank.training.false_alarms import HealthyScores, calibrated_limit

_BASELINE_RUNS = 1500
_BASELINE_CELLS = 30_000
_BASELINE_HEALTHY_CELLS = 150_000
_BASELINE_MEMORY = 8.0


@dataclass(frozen=True)
class Baseline:
    method: PcaBaseline | RawClassifier
    limit: float = 1.0

    def verdicts(self, values: Array) -> Verdicts:
        strength, fault = self.method.judge(values)
        score = steady(strength, fresh_steadier(strength.shape[1])).ravel() / self.limit
        unsized = np.full(len(score), np.nan)
        fault = np.where(score >= 1, fault.ravel(), NO_FAULT)
        blank = Verdicts.blank(len(score), 0)
        return replace(blank, score=score, fault=fault, size=unsized, slope=unsized)


def fit_baselines(dataset: Dataset, alarms: AlarmSettings) -> dict[str, Baseline]:
    """Fitted on the training split, and calibrated by the estimators' own rule."""
    subject, manifest = dataset.subject, dataset.manifest
    runs = min(manifest["runs"], manifest["logged_runs"] + _BASELINE_RUNS)
    most_healthy = max(_BASELINE_HEALTHY_CELLS // (subject.rows * subject.layout.width), 10)
    healthy: dict[str, list[Array]] = {TRAIN: [], CALIBRATION: [], TEST: []}
    features, faults = [], []
    for run, _ in zip(dataset.every_run(), range(runs), strict=False):
        if run.split != TEST and run.is_reference and len(healthy[run.split]) < most_healthy:
            healthy[run.split].append(run.log.values.copy())
        if run.split == TRAIN:
            fault = run.labels.fault[:, :, 0].ravel()
            cells = random_stream(manifest["seed"], 4, run.number).permutation(len(fault))
            cells = cells[: int(_BASELINE_CELLS / (0.6 * runs)) + 1]
            features.append(RawClassifier.features(run.log.values, _BASELINE_MEMORY)[cells])
            faults.append(fault[cells])
    if not healthy[CALIBRATION]:
        raise InputError(f"{dataset.place} has no healthy calibration run. Raise dataset.runs.")
    sensors = np.array([fault.signal if fault.is_sensor else -1 for fault in subject.faults])
    methods: dict[str, PcaBaseline | RawClassifier] = {
        "pca": PcaBaseline.fit(healthy[TRAIN], _BASELINE_MEMORY / 2, sensors),
        "raw_classifier": RawClassifier.fit(
            np.vstack(features), np.hstack(faults), _BASELINE_MEMORY, manifest["seed"]
        ),
    }
    baselines = {}
    for name, method in methods.items():
        scores = [
            HealthyScores(
                Baseline(method).verdicts(values).score.reshape(len(values), -1), True, True
            )
            for values in healthy[CALIBRATION]
        ]
        baselines[name] = Baseline(method, calibrated_limit(scores, alarms.rate, alarms.per)[0])
    return baselines


def compare(
    models: Sequence[Model], dataset: Dataset, baselines: dict[str, Baseline], executor: Executor
) -> dict[tuple[int, str], Scorecard]:
    """A scorecard for each model's index and estimator; the baselines have index -1."""
    for model in models:
        _check_fits(model, dataset)
    cards: dict[tuple[int, str], Scorecard] = {}
    job = models, dataset, baselines
    for found in executor.map("Comparing", _score_shard, job, dataset.shards):
        for key, card in found.items():
            cards.setdefault(key, Scorecard()).merge(card)
    return cards


def comparison_table(cards: dict[tuple[int, str], Scorecard], names: Sequence[str]) -> pd.DataFrame:
    return pd.DataFrame(
        {"model": [*names, "baseline"][model], "estimator": estimator, **card.summary()}
        for (model, estimator), card in cards.items()
    )


def verdicts_on(model: Model, run: Run, dataset: Dataset) -> dict[str, Verdicts]:
    columns = [dataset.subject.layout.signals.index(name) for name in model.layout.signals]
    log, monitor = Log(run.log.time, run.log.values[:, :, columns]), model.monitor
    return monitor.advance(monitor.start(list(monitor.estimators)), log)


def _check_fits(model: Model, dataset: Dataset) -> None:
    subject = dataset.subject
    if lacking := [name for name in model.layout.signals if name not in subject.layout.signals]:
        raise InputError(
            f"The model '{model.name}' needs {listing(lacking)}, which {dataset.place} lacks. "
            "Compare on a dataset of the same plant."
        )
    same_rate = 0.8 < model.monitor.sampling.step / subject.sampling.step < 1.25
    if model.layout.positions != subject.layout.positions or not same_rate:
        raise InputError(
            f"The model '{model.name}' has another grid or sampling rate than {dataset.place}. "
            "Compare on a dataset of the same plant."
        )


def _score_shard(
    job: tuple[Sequence[Model], Dataset, dict[str, Baseline]], shard: int
) -> dict[tuple[int, str], Scorecard]:
    models, dataset, baselines = job
    taught = [fault.name for fault in dataset.subject.faults]
    cards: dict[tuple[int, str], Scorecard] = {}
    for run in (run for run in dataset.runs(shard) if run.split == TEST):
        answers = [
            ((index, name), verdicts, model.faults)
            for index, model in enumerate(models)
            for name, verdicts in verdicts_on(model, run, dataset).items()
        ]
        answers += [((-1, n), b.verdicts(run.log.values), taught) for n, b in baselines.items()]
        for key, verdicts, known in answers:
            cards.setdefault(key, Scorecard()).add(
                run.log.time, run.labels, taught, verdicts, known
            )
    return cards
