"""Fitting the baselines to a dataset, and holding them to the estimators' false-alarm rate."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from faultbank.core.errors import InputError
from faultbank.core.numerics import Array
from faultbank.datasets.dataset import Dataset
from faultbank.datasets.identification import Identified
from faultbank.datasets.references import Reference, references
from faultbank.datasets.run import (
    CALIBRATION,
    FOLDS,
    SPLIT_CYCLE,
    TEST_FOLD,
    TRAIN,
    Run,
    random_stream,
)
from faultbank.estimators.alarm import AlarmDelays, fresh_steadier, steady
from faultbank.estimators.verdicts import NO_FAULT, Verdicts
from faultbank.evaluation.baselines import (
    RAW_MEMORY,
    PcaBaseline,
    Trees,
    features_by,
    raw_features,
    residual_features,
)
from faultbank.evaluation.peers import Aakr, NormalBehaviour, Peer, errors_of, peer_table
from faultbank.evaluation.sensors import Judgement, Sensors, running_mean
from faultbank.residuals.bank import Bank
from faultbank.studies.study import AlarmSettings
from faultbank.training.false_alarms import calibrated_limit

_HEALTHY_CELLS = 150_000
_RAW_RUNS, _RAW_CELLS = 1500, 30_000
_RUNS_PER_FAULT, _CELLS_PER_RUN = 40, 60  # for the trees on residuals, and
_ON_LOGS, _ON_SIMULATORS = 30.0, 2.0  # the rows over which their chances are smoothed
_ROUNDS, _TREES = (8, 30), 150  # of boosting: the fewest and most; each has a tree for each fault
_MEMORIES = {"pca": 100.0, "aakr": 300.0, "nbm": 100.0}  # rows; each is its best on the fleet
_RUN_MEMORIES = 8  # a simulated run's faults are brief, so it spans at least this many

Limit = Callable[[Sequence[Array]], float]  # from healthy strengths (time, positions)


@dataclass(frozen=True)
class Baseline:
    method: PcaBaseline | Peer | Trees

    def verdicts(self, runs: Sequence[Run]) -> list[Verdicts]:
        """Of many at once, since trees are slow to call."""
        return [*map(self.verdicts_of, self.method.judge([run.log.values for run in runs]))]

    @staticmethod
    def verdicts_of(judgement: Judgement) -> Verdicts:
        score = steadied(judgement.strength).ravel()
        fault = np.where(score >= 1, judgement.fault.ravel(), NO_FAULT)
        size, none = np.where(fault >= 0, judgement.size.ravel(), np.nan), score * np.nan
        likeliest = judgement.fault.reshape(-1, 1) == np.arange(max(judgement.fault.max(), 0) + 1)
        blank = replace(Verdicts.blank(len(score), 0), each_probability=likeliest)
        return replace(blank, score=score, fault=fault, size=size, half_width=none, slope=none)


def fit_baselines(
    dataset: Dataset, identified: Identified, alarms: AlarmSettings, with_test_split: bool = False
) -> dict[str, Baseline]:
    """Each limit is set on rows that its model did not see.

    `with_test_split` is for scoring on other logs, against a model that was fitted on it too.
    """
    subject, memories, logged = dataset.subject, _MEMORIES, dataset.manifest["logged_runs"] > 0
    if not logged:
        memories = {name: min(m, subject.rows / _RUN_MEMORIES) for name, m in memories.items()}
    sensors = Sensors.of(subject.faults, len(subject.layout.inputs), subject.centre, subject.scale)
    healthy = [*references(dataset, _HEALTHY_CELLS)]
    if not with_test_split:
        healthy = [r for r in healthy if r.fold != TEST_FOLD]
    bank = identified.banks[-1 if with_test_split else TEST_FOLD]
    fitting = _Fitting(healthy, sensors, alarms, logged)
    # Boosting takes the longest, so its healthy data is held out in halves.
    in_halves = replace(fitting, healthy=[r._replace(fold=r.fold % (FOLDS // 2)) for r in healthy])
    methods: dict[str, PcaBaseline | Peer | Trees] = {
        "pca": fitting.pca(memories["pca"]),
        "aakr": fitting.peer(Aakr, memories["aakr"]),
        "nbm": in_halves.peer(NormalBehaviour, memories["nbm"]),
        "raw_classifier": _on_signals(dataset, fitting.limit),
        "residual_classifier": _on_residuals(dataset, identified, bank, fitting.limit),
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
        scores = [steadied(strength) for strength in strengths]
        return float(calibrated_limit(scores, self.alarms, self.alarms.rate)[0])

    def _smoothed(self, errors: list[Array], memory: float) -> list[Array]:
        """A log's stretches are joined, or the noise of many young means would set the limit."""
        if self.logged and self.alarms.per == "row":
            errors = [np.vstack(errors)]
        return [running_mean(own, memory) for own in errors]


def _on_signals(dataset: Dataset, limit: Limit) -> Trees:
    from sklearn.ensemble import ExtraTreesClassifier

    manifest = dataset.manifest
    runs = min(manifest["runs"], manifest["logged_runs"] + _RAW_RUNS)
    forest = ExtraTreesClassifier(
        40, min_samples_leaf=8, max_features=0.3, random_state=manifest["seed"]
    )
    trees = Trees(forest, raw_features, RAW_MEMORY)
    cells = int(_RAW_CELLS / (SPLIT_CYCLE.count(TRAIN) / len(SPLIT_CYCLE) * runs)) + 1
    return _fitted(trees, dataset, lambda run: raw_features(run.log.values), runs, cells, limit)


def _on_residuals(dataset: Dataset, identified: Identified, bank: Bank, limit: Limit) -> Trees:
    """They learn from the residuals out of fold, and then read those of the `bank`."""
    from sklearn.ensemble import HistGradientBoostingClassifier

    subject, seed = dataset.subject, dataset.manifest["seed"]
    rounds = int(np.clip(_TREES // (len(subject.faults) + 1), *_ROUNDS))
    forest = HistGradientBoostingClassifier(
        learning_rate=0.2,
        max_iter=rounds,
        max_leaf_nodes=12,
        l2_regularization=1.0,
        max_bins=127,
        early_stopping=False,
        random_state=seed,
    )
    memory = _ON_LOGS if dataset.manifest["logged_runs"] else _ON_SIMULATORS
    trees = Trees(forest, partial(features_by, bank, subject.sampling), memory)
    runs = dataset.manifest["logged_runs"] + min(_RUNS_PER_FAULT * len(subject.faults), _RAW_RUNS)

    def features(run: Run) -> Array:
        return residual_features(identified.residuals(run, dataset))

    with threadpool_limits(1, "openmp"):  # on so few rows, threads only contend
        return _fitted(trees, dataset, features, runs, _CELLS_PER_RUN * subject.layout.width, limit)


def _fitted(
    trees: Trees,
    dataset: Dataset,
    features_of: Callable[[Run], Array],
    runs: int,
    cells: int,
    limit: Limit,
) -> Trees:
    """On so many `cells` from each training run among the first `runs`."""
    width, seed = dataset.subject.layout.width, dataset.manifest["seed"]
    most_healthy = max(_HEALTHY_CELLS // (dataset.subject.rows * width), 10)
    healthy, features, faults = list[Array](), [], []
    for run in itertools.islice(dataset.every_run(), runs):
        if run.split == CALIBRATION and run.is_reference and len(healthy) < most_healthy:
            healthy.append(features_of(run))
        if run.split == TRAIN:
            fault = run.labels.fault[:, :, 0].ravel()
            chosen = random_stream(seed, 4, run.number).permutation(len(fault))[:cells]
            features.append(features_of(run)[chosen])
            faults.append(fault[chosen])
    if not healthy:
        raise InputError(f"{dataset.place} has no healthy calibration run. Raise dataset.runs.")
    trees.forest.fit(np.vstack(features), np.hstack(faults))
    return replace(trees, limit=limit([own.strength for own in trees.judge_by(healthy, width)]))


def _splits(healthy: list[Reference]) -> Iterator[tuple[list[Reference], list[Reference]]]:
    """The rest, and each fold in turn."""
    for fold in sorted({r.fold for r in healthy}):
        yield [r for r in healthy if r.fold != fold], [r for r in healthy if r.fold == fold]


def steadied(strength: Array) -> Array:
    state = fresh_steadier(strength.shape[1], delays := AlarmDelays())
    return steady(np.ascontiguousarray(strength, dtype=float), state, delays.hysteresis)
