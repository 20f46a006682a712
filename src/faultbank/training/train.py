"""From a dataset to a monitor whose three estimators keep the same false-alarm rate."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from faultbank.datasets.dataset import Dataset
from faultbank.datasets.executors import Executor
from faultbank.datasets.identification import Identified, identify
from faultbank.diagnosis.monitor import Monitor
from faultbank.errors import warn
from faultbank.estimators.alarm import (
    Novelty,
)
from faultbank.estimators.calibration import calibrate
from faultbank.estimators.evidence import Evidence
from faultbank.estimators.fit import Fit
from faultbank.estimators.glr import Glr
from faultbank.estimators.opinion import Sample
from faultbank.estimators.threshold import Threshold, lookalikes
from faultbank.studies.study import Study
from faultbank.training import sampling
from faultbank.training.false_alarms import NOVELTY, Estimators, find_limits, noise_allowance
from faultbank.training.sampling import Material

if TYPE_CHECKING:
    from faultbank.estimators.train_mlp import TrainedMlp


@dataclass(frozen=True)
class Training:
    monitor: Monitor
    identified: Identified
    networks: "list[TrainedMlp]"  # one for each architecture
    chosen: int


def train(study: Study, dataset: Dataset, executor: Executor) -> Training:
    stored = study.bank == dataset.study.bank
    identified = dataset.stored(Identified, "banks") if stored else identify(study, dataset)
    material = Material(dataset, identified, stored)
    view = sampling.choose_view(material, study.alarms.longest_window)
    evidences, envelope = sampling.learn(material, view, executor)
    evidence = evidences[-1]
    overlap = np.abs([window.overlap.mean(axis=0) for window in evidence.windows]).min(axis=0)
    for pair in lookalikes(overlap, view.faults):
        warn("Faults '{}' and '{}' have the same signature and cannot be told apart.".format(*pair))

    sample, boundary = sampling.draw_samples(material, evidences, study.seed, executor)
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
    limits = find_limits(material, evidences, estimators, novelty, study.alarms, executor)
    novel = novelty(held_out.clues.energy, held_out.clues.ripple) / limits[NOVELTY]
    calibrated = {
        name: calibrate(estimator, limits[name], held_out, novel)
        for name, estimator in estimators.items()
    }
    fit = Fit.learn(sample, novelty.energy, view.faults)
    evidence = replace(
        evidence, ripple_allowance=noise_allowance(dataset.subject, identified.banks[-1], evidence)
    )
    parts = dataset.subject.sampling, identified.banks[-1], evidence, envelope, novelty
    return Training(Monitor(*parts, limits[NOVELTY], fit, calibrated), identified, networks, chosen)


def _train_network(
    job: tuple[Study, Sample, Sample, Evidence], layers: tuple[int, ...]
) -> "TrainedMlp":
    from faultbank.estimators.train_mlp import train_mlp

    study, training, validation, evidence = job
    view = evidence.view
    return train_mlp(training, validation, view.faults, view.windows, layers, study.mlp, study.seed)
