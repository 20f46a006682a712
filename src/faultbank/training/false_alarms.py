"""The limits that hold healthy runs to the requested false-alarm rate."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from faultbank.datasets.executors import Executor
from faultbank.datasets.run import CALIBRATION, TEST, Subject
from faultbank.errors import warn
from faultbank.estimators.alarm import (
    Novelty,
    alarm_limit,
    fresh_steadier,
    independent_samples,
    steady,
)
from faultbank.estimators.evidence import Evidence
from faultbank.estimators.glr import Glr
from faultbank.estimators.mlp import Mlp
from faultbank.estimators.threshold import Threshold
from faultbank.logs.log import Log
from faultbank.numerics import Array
from faultbank.residuals.bank import Bank, run_bank
from faultbank.studies.study import AlarmSettings
from faultbank.training import sampling
from faultbank.training.sampling import Material

Estimators = dict[str, Mlp | Glr | Threshold]
NOVELTY = "novelty"
_CALIBRATION_CELLS = 6_000_000
_UNBROKEN_CELLS = 600_000


class HealthyScores(NamedTuple):
    steadied: Array  # (time, positions) of one healthy run
    reference: bool
    held_out: bool


@dataclass(frozen=True)
class _Scorer:
    material: Material
    evidences: list[Evidence]  # each fold left out, then none
    estimators: Estimators
    novelty: Novelty

    def scores(self, fold: int, log: Log, residuals: Array) -> dict[str, Array]:
        """Each estimator's steadied strength (time, positions), and the novelty."""
        parts = []
        for clues in sampling.clues_of(self.evidences[fold], log, residuals):
            strengths = [estimator.judge(clues).strength for estimator in self.estimators.values()]
            parts.append([*strengths, self.novelty(clues.energy, clues.ripple)])
        grids = np.hstack(parts).reshape(-1, *residuals.shape[:2])
        steadied = (steady(raw, fresh_steadier(raw.shape[1])).astype(np.float32) for raw in grids)
        return dict(zip([*self.estimators, NOVELTY], steadied, strict=True))

    def out_of_fold(self, shard: int) -> list[dict[str, HealthyScores]]:
        return [
            {
                name: HealthyScores(scores, run.is_reference, run.split == CALIBRATION)
                for name, scores in self.scores(run.fold, run.log, residuals).items()
            }
            for run, residuals in self.material.runs(shard)
            if run.is_healthy
        ]

    def unbroken(self) -> Iterator[dict[str, Array]]:
        """Scores on neighbouring healthy stretches, joined again as they were logged.

        Cutting restarts the filters, which hides the errors that a model builds up slowly.
        """
        dataset, bank = self.material.dataset, self.material.identified.banks[-1]
        most = _UNBROKEN_CELLS // (dataset.subject.rows * dataset.subject.layout.width)
        logged = itertools.islice(dataset.every_run(), min(dataset.manifest["logged_runs"], most))
        groups = itertools.groupby(logged, lambda r: (r.source, r.is_healthy and r.split != TEST))
        for logs in ([run.log for run in runs] for (_, usable), runs in groups if usable):
            log = Log(np.hstack([p.time for p in logs]), np.vstack([p.values for p in logs]))
            yield self.scores(-1, log, run_bank(bank, dataset.subject.sampling, log))


def find_limits(
    material: Material,
    evidences: list[Evidence],
    estimators: Estimators,
    novelty: Novelty,
    alarms: AlarmSettings,
    executor: Executor,
) -> dict[str, float]:
    """A limit for each estimator and one for novelty, which share the rate half and half."""
    subject, scorer = material.dataset.subject, _Scorer(material, evidences, estimators, novelty)
    shards = material.leading_shards(_CALIBRATION_CELLS // (subject.rows * subject.layout.width))
    runs = [*itertools.chain(*executor.map("Calibrating", _Scorer.out_of_fold, scorer, shards))]
    limits, samples = {}, 0.0
    for name in runs[0]:
        limits[name], count = calibrated_limit([r[name] for r in runs], alarms.rate / 2, alarms.per)
        samples = max(samples, count)
    if samples * alarms.rate < 2:
        warn(
            f"The healthy data is too short to support a false-alarm rate of {alarms.rate:g}: it "
            f"holds about {samples:.0f} independent samples, and {2 / alarms.rate:.0f} are needed. "
            "The limits are extrapolated. Give more healthy data, or ask for a higher rate."
        )
    if alarms.per == "row" and (unbroken := list(scorer.unbroken())):
        for name in estimators:
            scores = np.concatenate([run[name] for run in unbroken])
            limits[name] = max(limits[name], float(np.quantile(scores, 1 - alarms.rate)))
    # However quiet the healthy runs, the network does not alarm while it holds health likelier.
    return limits | {"mlp": max(limits["mlp"], 1.0)}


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


def noise_allowance(subject: Subject, bank: Bank, evidence: Evidence) -> Array:
    """Noise that is unsteady in health may grow by up to the smallest fault worth an alarm.

    Steady, Gaussian noise gets no allowance: there any rise of variance is news.
    """
    smallest = 2 * (subject.drift_offset + subject.drift_gain * np.abs(subject.centre))
    noise = (smallest / bank.scaling.unit(subject.centre))[[c.signal for c in bank.channels]]
    return evidence.unsteadiness * 2 * noise**2  # a change between rows has twice the variance
