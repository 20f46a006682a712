"""From a dataset to a monitor whose three estimators keep the same false-alarm rate."""

import itertools
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from faultbank.diagnosis.monitor import Monitor
from faultbank.errors import warn
from faultbank.estimators.alarm import (
    Novelty,
    alarm_limit,
    fresh_steadier,
    independent_samples,
    steady,
)
from faultbank.estimators.calibration import calibrate
from faultbank.estimators.evidence import Evidence
from faultbank.estimators.fit import Fit
from faultbank.estimators.glr import Glr
from faultbank.estimators.mlp import Mlp
from faultbank.estimators.opinion import Sample
from faultbank.estimators.threshold import Threshold, lookalikes
from faultbank.logs.log import Log
from faultbank.numerics import Array
from faultbank.pipeline import learning
from faultbank.pipeline.dataset import Dataset
from faultbank.pipeline.executors import Executor
from faultbank.pipeline.identification import Identified, identify
from faultbank.pipeline.learning import Material
from faultbank.pipeline.run import CALIBRATION, TEST, Subject
from faultbank.pipeline.study import AlarmSettings, Study
from faultbank.residuals.bank import Bank, run_bank

if TYPE_CHECKING:
    from faultbank.estimators.train_mlp import TrainedMlp

Estimators = dict[str, Mlp | Glr | Threshold]
_CALIBRATION_CELLS = 6_000_000


@dataclass(frozen=True)
class Training:
    monitor: Monitor
    identified: Identified
    networks: "list[TrainedMlp]"  # one for each architecture
    chosen: int


class HealthyScores(NamedTuple):
    steadied: Array  # (time, positions) of one healthy run
    reference: bool
    held_out: bool


def train(study: Study, dataset: Dataset, executor: Executor) -> Training:
    stored = study.bank == dataset.study.bank
    identified = dataset.stored(Identified, "banks") if stored else identify(study, dataset)
    material = Material(dataset, identified, stored)
    view = learning.choose_view(material, study.alarms.longest_window)
    evidences, envelope = learning.learn(material, view, executor)
    evidence = evidences[-1]
    for pair in lookalikes(
        np.abs([w.overlap.mean(axis=0) for w in evidence.windows]).min(axis=0), view.faults
    ):
        warn("Faults '{}' and '{}' have the same signature and cannot be told apart.".format(*pair))

    sample, boundary = learning.draw_samples(material, evidences, study.seed, executor)
    held_out = sample[boundary:]
    job = study, sample[:boundary], held_out, evidence
    networks = list(executor.map("Training the MLP", _train_network, job, study.mlp.architectures))
    chosen = int(np.argmin([network.validation_loss for network in networks]))
    estimators: Estimators = {
        "mlp": networks[chosen].mlp,
        "glr": Glr.fit(sample, view.faults, view.windows, view.positions > 1),
        "threshold": Threshold.fit(sample, evidence.sensitivity, view.faults),
    }
    clues = sample.clues
    novelty = Novelty.fit(clues.energy[sample.untouched], clues.ripple[sample.untouched])
    *limits, novelty_limit = _limits(
        material, evidences, estimators, novelty, study.alarms, executor
    )
    # However quiet the healthy runs, the network does not alarm while it holds health likelier.
    limits[0] = max(limits[0], 1.0)
    if unbroken := _unbroken_scores(material, evidence, estimators, study.alarms):
        limits = [
            max(limit, float(np.quantile(scores, 1 - study.alarms.rate)))
            for limit, scores in zip(limits, unbroken, strict=True)
        ]
    novel = novelty(held_out.clues.energy, held_out.clues.ripple) / novelty_limit
    calibrated = {
        name: calibrate(estimator, limit, held_out, novel)
        for (name, estimator), limit in zip(estimators.items(), limits, strict=True)
    }
    fit = Fit.learn(sample, novelty.energy, view.faults)
    evidence = replace(
        evidence, ripple_allowance=_noise_allowance(dataset.subject, identified.banks[-1], evidence)
    )
    parts = dataset.subject.sampling, identified.banks[-1], evidence, envelope, novelty
    return Training(Monitor(*parts, novelty_limit, fit, calibrated), identified, networks, chosen)


def calibrated_limit(scores: list[HealthyScores], rate: float, per: str) -> tuple[float, float]:
    """The limit for `rate`, and the count of independent samples that it rests on."""
    references = [score.steadied for score in scores if score.reference]
    samples = len(references) if per == "run" else independent_samples(references)

    def pooled(chosen: list[HealthyScores]) -> Array:
        reduce = np.max if per == "run" else np.ravel
        return np.hstack([reduce(score.steadied) for score in chosen])

    limit = alarm_limit(pooled(scores), rate, samples)
    if held_out := [score for score in scores if score.held_out]:
        # The estimators have seen the training runs, so the others may demand more.
        limit = max(limit, float(np.quantile(pooled(held_out), 1 - rate)))
    return limit, samples


def _noise_allowance(subject: Subject, bank: Bank, evidence: Evidence) -> Array:
    """Noise that is unsteady in health may grow by up to the smallest fault worth an alarm.

    Steady, Gaussian noise gets no allowance: there any rise of variance is news.
    """
    smallest = 2 * (subject.drift_offset + subject.drift_gain * np.abs(subject.centre))
    noise = (smallest / bank.scaling.unit(subject.centre))[[c.signal for c in bank.channels]]
    return evidence.unsteadiness * 2 * noise**2  # a change between rows has twice the variance


def _train_network(
    job: tuple[Study, Sample, Sample, Evidence], layers: tuple[int, ...]
) -> "TrainedMlp":
    from faultbank.estimators.train_mlp import train_mlp

    study, training, validation, evidence = job
    view = evidence.view
    return train_mlp(training, validation, view.faults, view.windows, layers, study.mlp, study.seed)


def _limits(
    material: Material,
    evidences: list[Evidence],
    estimators: Estimators,
    novelty: Novelty,
    alarms: AlarmSettings,
    executor: Executor,
) -> list[float]:
    """A limit for each estimator and one for novelty, which share the rate half and half."""
    subject = material.dataset.subject
    shards = material.leading_shards(_CALIBRATION_CELLS // (subject.rows * subject.layout.width))
    job = material, evidences, estimators, novelty
    runs = [run for part in executor.map("Calibrating", _score_shard, job, shards) for run in part]
    found = [
        calibrated_limit(list(scores), alarms.rate / 2, alarms.per)
        for scores in zip(*runs, strict=True)
    ]
    samples = max(count for _, count in found)
    if samples * alarms.rate < 2:
        warn(
            f"The healthy data is too short to support a false-alarm rate of {alarms.rate:g}: it "
            f"holds about {samples:.0f} independent samples, and {2 / alarms.rate:.0f} are needed. "
            "The limits are extrapolated. Give more healthy data, or ask for a higher rate."
        )
    return [limit for limit, _ in found]


def _unbroken_scores(
    material: Material, evidence: Evidence, estimators: Estimators, alarms: AlarmSettings
) -> list[Array]:
    """Each estimator's scores on neighbouring healthy stretches, joined again as they were logged.

    Cutting restarts the filters, which hides the errors that a model builds up slowly.
    """
    dataset, found = material.dataset, []
    count = min(
        dataset.manifest["logged_runs"],
        _CALIBRATION_CELLS // 10 // (dataset.subject.rows * evidence.view.positions),
    )
    logged = itertools.islice(dataset.every_run(), count if alarms.per == "row" else 0)
    for (_, usable), runs in itertools.groupby(
        logged, lambda r: (r.source, r.is_healthy and r.split != TEST)
    ):
        if usable:
            logs = [run.log for run in runs]
            log = Log(
                np.hstack([part.time for part in logs]), np.vstack([part.values for part in logs])
            )
            residuals = run_bank(material.identified.banks[-1], dataset.subject.sampling, log)
            parts = [
                [e.judge(clues).strength for e in estimators.values()]
                for clues in learning.clues_of(evidence, log, residuals)
            ]
            grids = np.hstack(parts).reshape(len(estimators), *residuals.shape[:2])
            found.append([steady(raw, fresh_steadier(raw.shape[1])).ravel() for raw in grids])
    return list(np.hstack(found)) if found else []


def _score_shard(
    job: tuple[Material, list[Evidence], Estimators, Novelty], shard: int
) -> list[list[HealthyScores]]:
    material, evidences, estimators, novelty = job
    found = []
    for run, residuals in material.runs(shard):
        if not run.is_healthy:
            continue
        parts = [
            [
                *(e.judge(clues).strength for e in estimators.values()),
                novelty(clues.energy, clues.ripple),
            ]
            for clues in learning.clues_of(evidences[run.fold], run.log, residuals)
        ]
        grids = np.hstack(parts).reshape(len(estimators) + 1, *residuals.shape[:2])
        steadied = [steady(raw, fresh_steadier(raw.shape[1])).astype(np.float32) for raw in grids]
        found.append(
            [HealthyScores(s, run.is_reference, run.split == CALIBRATION) for s in steadied]
        )
    return found
