"""Runs as the network is shown them.

Whatever it must know, it learns from runs: that tomorrow's errors may be worse than today's, that
a wider noise scale weakens evidence, and that some disturbances are like no fault.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from faultbank.core.numerics import Array
from faultbank.core.smoothing import fading_mean
from faultbank.datasets.run import Run
from faultbank.estimators.verdicts import UNKNOWN_FAULT
from faultbank.evidence.evidence import Evidence
from faultbank.evidence.features import LONG, MIDDLE, SHORT
from faultbank.faults.anomalies import anomaly
from faultbank.faults.catalogue import Labels
from faultbank.logs.log import Log
from faultbank.residuals.noise_scale import WIDEST
from faultbank.training.material import Material

_HEALTHY_CELLS = 120_000
_NOISIER = 0.25, 1.5  # noise that is added, per unit of its power's swing in health; and at most
_SLACK = 0.05  # of a fault's own effect is added as error, since no signature is exact
_WIDENED = 0.2  # the share of runs that get a wider noise scale
_LATE, _LATEST = 0.4, 0.3  # the share of runs that start with a warm bank, and how far in at most
# For each run. Few will do against a simulator's steady health, and many would outvote pairs.
_FEW_ANOMALIES = 0.3
_ANOMALY_MEMORIES = 10  # the length of an anomaly's run, in long memories
_ANOMALY_LEVEL = 4.0  # the smallest anomaly, in healthy errors or tolerated drifts
_ANOMALY_NOISE = 3.0  # the same in the noise of the healthy plant's noisiest moments


@dataclass(frozen=True)
class AugmentedRun:
    log: Log
    residuals: Array
    labels: Labels
    genuine: bool  # whether nothing was added to the run
    hidden: int | None = None  # a recorded fault that the evidence is not to know

    @property
    def is_anomalous(self) -> bool:
        return self.hidden is None and bool((self.labels.fault == UNKNOWN_FAULT).any())


@dataclass(frozen=True)
class Augmenter:
    material: Material
    evidences: list[Evidence]  # each fold left out, then none
    errors: list[Array]  # healthy residuals, divided by their noise scale
    noise: Array  # (channels,) the noise level that 99% of healthy cells stay below

    @classmethod
    def of(cls, material: Material, evidences: list[Evidence]) -> "Augmenter":
        errors, memory = [], evidences[-1].view.memories[MIDDLE]
        for fold, log, lead_in in material.references(_HEALTHY_CELLS):
            residuals = material.residuals(fold, log)[lead_in:]
            errors.append(np.nan_to_num(residuals[:, :, :-1] / residuals[:, :, -1:]))
        powers = np.vstack([fading_mean(np.diff(own, axis=0) ** 2 / 2, memory) for own in errors])
        return cls(material, evidences, errors, np.sqrt(np.quantile(powers, 0.99, axis=(0, 1))))

    def augmented_runs(
        self, run: Run, residuals: Array, rng: np.random.Generator
    ) -> Iterator[AugmentedRun]:
        """There is about one anomaly for each run, and healthy runs host them all."""
        if run.origin == "logged" and not run.is_healthy:
            return  # recorded faults have an augmenter of their own
        if run.origin != "injected" or run.is_healthy:
            yield AugmentedRun(run.log, residuals, run.labels, True)
        if run.origin != "simulated":
            yield self.roughened(run, residuals, rng)
        if run.is_healthy:
            settings = self.material.dataset.study.dataset
            many = self.material.is_real and not settings.simultaneous
            anomalies = 1.0 if many else _FEW_ANOMALIES
            for _ in range(int(anomalies / settings.healthy_share + rng.random())):
                yield self.anomalous(run, rng)

    def roughened(self, run: Run, residuals: Array, rng: np.random.Generator) -> AugmentedRun:
        """Add errors like the plant's own, so that the network cannot learn a stretch by heart."""
        evidence, rough = self.evidences[run.fold], residuals.copy()
        if rng.random() < _WIDENED:
            rough[:, :, -1] *= WIDEST ** rng.random()
        effect = (
            np.abs(run.labels.size[:, :, :1])
            * _effect_per_size(evidence)[run.labels.fault[:, :, :1]]
        )
        amount = rng.random() * rough[:, :, -1:] + _SLACK * rng.random() * effect
        errors = rng.choice([-1, 1]) * self._healthy_errors(len(rough), rng)
        slow = fading_mean(errors, evidence.view.memories[MIDDLE])
        swing = self.noise**2 / (evidence.usual_difference_power.mean(axis=0) / 2)
        rough[:, :, :-1] += amount * (
            slow + np.minimum(_NOISIER[0] * swing, _NOISIER[1]) * (errors - slow)
        )
        rough[:, :, :-1] += (
            evidence.drift * rng.standard_normal() * rng.choice([-1, 1], evidence.drift.shape)
        )
        late_start = int(len(rough) * _LATEST * rng.random())
        rows = slice(late_start if rng.random() < _LATE else 0, None)
        return AugmentedRun(run.log[rows], rough[rows], run.labels[rows], False)

    def _healthy_errors(self, rows: int, rng: np.random.Generator) -> Array:
        """From any place in the healthy runs."""
        lengths = np.array([len(errors) for errors in self.errors])
        errors = self.errors[rng.choice(len(lengths), p=lengths / lengths.sum())]
        return errors[back_and_forth(len(errors), rows, rng)]

    def anomalous(self, run: Run, rng: np.random.Generator) -> AugmentedRun:
        dataset, evidence = self.material.dataset, self.evidences[run.fold]
        subject, bank = dataset.subject, self.material.identified.banks[run.fold]
        inputs, memory = len(subject.layout.inputs), evidence.view.memories[LONG]
        owners = np.array([channel.signal for channel in bank.channels])
        error, noise = np.zeros((2, len(subject.scale)))
        np.maximum.at(error, owners, np.hypot(evidence.deviation, evidence.drift).mean(axis=0))
        np.maximum.at(noise, owners, self.noise)
        unit = bank.scaling.unit(subject.centre)
        drift = subject.drift_offset + subject.drift_gain * np.abs(subject.centre)

        noise_is_taught = any(fault.kind == "noise" for fault in subject.faults)
        rows = int(_ANOMALY_MEMORIES * memory)
        first = int(rng.integers(max(len(run.log) - rows, 1)))
        host = run.log[first : first + rows]
        added, covered = anomaly(
            host.values.shape[:2],
            _ANOMALY_LEVEL * np.maximum(error * unit, drift)[inputs:],
            None if noise_is_taught else _ANOMALY_NOISE * (noise * unit)[inputs:],
            memory,
            dataset.study.dataset.simultaneous > 0,
            any(fault.is_additive for fault in subject.faults),
            rng,
        )
        log = Log(host.time, host.values + np.pad(added, ((0, 0), (0, 0), (inputs, 0))))
        labels = Labels.of([], len(host), subject.layout.width, 1.0)
        labels.fault[covered, 0] = UNKNOWN_FAULT
        return AugmentedRun(log, self.material.residuals(run.fold, log), labels, False)


def back_and_forth(length: int, rows: int, rng: np.random.Generator) -> Array:
    """Indices that start anywhere in a stretch, and turn round at its ends."""
    row = (rng.integers(2 * length) + np.arange(rows)) % (2 * length)
    return np.minimum(row, 2 * length - 1 - row)


def _effect_per_size(evidence: Evidence) -> Array:
    """For each fault, the root mean square that a size of 1 adds to the white residuals."""
    signatures = evidence.projections.signatures[:, evidence.projections.signatures.shape[1] // 2]
    white = signatures @ evidence.projections.complete.whiteners[:, SHORT]
    return np.sqrt((white**2).mean(axis=(0, 2))) / [fault.typical for fault in evidence.view.faults]
