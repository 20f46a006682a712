"""The shared network's training data, from made-up plants.

A model is fitted on the first part of a plant's log, its today. Faults go into the rest, its
tomorrow, of which labelled cells are kept.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from faultbank.core.errors import InputError, collected_warnings
from faultbank.core.numerics import Array
from faultbank.datasets.executors import Executor
from faultbank.datasets.generate import UnwrittenDataset
from faultbank.datasets.log_source import LogSource
from faultbank.datasets.run import Subject, random_stream
from faultbank.estimators.opinion import Sample
from faultbank.estimators.verdicts import NO_FAULT, UNKNOWN_FAULT
from faultbank.evidence.evidence import Evidence
from faultbank.evidence.features import LEFT, MATCH, MIDDLE
from faultbank.faults.catalogue import Episode, Fault, Labels, draw_episode
from faultbank.faults.inject import drifted
from faultbank.logs.cells import Cells
from faultbank.logs.log import Log
from faultbank.plants.random_plant import RandomPlant
from faultbank.plants.random_signals import log_uniform, wandering
from faultbank.studies.study_file import build_study
from faultbank.training.augmentation import AugmentedRun
from faultbank.training.fit_evidence import fit_evidence
from faultbank.training.material import Material
from faultbank.training.sampling import sample_of

_RUNS, _CELLS = 30, 40  # for each plant, and for each run
_LENGTH = 0.2, 1.0  # of a run, over that of today
_MOST_PAIRS = 60_000  # of row and fault in a run
_SHARES = {"healthy": 0.28, "sensor fault": 0.52, "process fault": 0.2}  # of runs
_SWINGING = 0.7  # the share of process faults that come and go with the operating point,
_SHOWING = 0.5  # and the share of their mean from which they count
_REACTING, _REACTION = 0.12, (0.05, 0.3)  # of sensor faults; and by this share of their size
_MANY = 12  # sensors; no controller reaches them all
_STANDING = 0.2  # the share of faults that are there from a log's first row
_GROSS, _GROSSEST = 0.15, 30.0  # the share of biases beyond the taught sizes, and by how much
_DRIFTED = 0.5  # the share of runs in which all sensors are off, within what is tolerated
_GAINS, _OTHER_SIZES = 0.2, 0.3  # the shares of plants whose user asks for those
_PLAIN = 4.0  # healthy deviations, from which a swing is more than a model's error
_EXPLAINED = 2.5  # what a fault may leave unexplained, in healthy deviations
_FOR_USE = -1  # the last bank and evidence, in the place of a fold's


class Tomorrow(NamedTuple):
    sample: Sample
    evidence: Evidence


def tomorrow_of(seed: int, number: int) -> Tomorrow | None:
    """None for a plant that `fit` would refuse, or of which it would leave a signal out."""
    rng = random_stream(seed, 8, number)
    plant = RandomPlant.draw(rng)
    today = pd.DataFrame(plant.readings()[: plant.today]).add_prefix("signal")
    logs = {"inputs": list(today)[: plant.inputs]}
    study = build_study({"logs": logs, "faults": [_fault(rng)], "dataset": {"runs": 40}}, "plant")
    with collected_warnings():
        try:
            source = LogSource.read(study, [Cells.of(today)])
            material = Material.of(study, UnwrittenDataset.of(source))
        except InputError:
            return None
        evidences = fit_evidence(material, None, Executor())
    if source.subject.layout.signals != tuple(today):
        return None
    parts = [_cells(plant, material, evidences[_FOR_USE], rng) for _ in range(_RUNS)]
    return Tomorrow(Sample.joined(parts), evidences[_FOR_USE])


def _fault(rng: np.random.Generator) -> dict[str, object]:
    if rng.random() < _GAINS:
        return {"kind": "gain"}
    low = log_uniform(0.1, 1.5, rng)
    return {"size": (low, low * log_uniform(2, 10, rng))} if rng.random() < _OTHER_SIZES else {}


def _cells(
    plant: RandomPlant, material: Material, evidence: Evidence, rng: np.random.Generator
) -> Sample:
    """From one run of its tomorrow."""
    subject = material.dataset.subject
    kind = rng.choice([*_SHARES], p=[*_SHARES.values()])
    count = min(int(plant.today * log_uniform(*_LENGTH, rng)), _MOST_PAIRS // len(subject.faults))
    first = int(rng.integers(plant.today, len(plant.load) - count))
    episodes = [_episode(subject, count, rng)] if kind == "sensor fault" else []
    values = _readings(plant, subject, slice(first, first + count), episodes)[:, None]
    if rng.random() < _DRIFTED:
        sound = np.ones(values.shape[2])
        sound[[subject.faults[own.fault].signal or 0 for own in episodes]] = 0
        values = drifted(values, sound * subject.drift_offset, sound * subject.drift_gain, rng)
    labels = Labels.of(episodes, count, 1, 1.0)
    if episodes and len(subject.faults) < _MANY and rng.random() < _REACTING:
        values[:, 0] += _reaction(subject, episodes[0], count, rng)
    swings = len(subject.faults) == 1 or rng.random() < _SWINGING
    if kind == "process fault":
        rows = slice(
            max(int(count * rng.uniform(-0.15, 0.5)), 0), int(count * rng.uniform(0.6, 1.4))
        )
        course = _operating_point(subject, len(values[rows]), rng) if swings else np.ones(1)
        values[rows, 0] += course[:, None] * _process_effect(subject, 2 - swings, rng)
        labels.fault[rows, 0, 0] = np.where(course > _SHOWING, UNKNOWN_FAULT, NO_FAULT)
    log = Log(np.arange(float(count)), values)
    run = AugmentedRun(log, material.residuals(_FOR_USE, log), labels, True)
    return _fair(sample_of(run, evidence, subject, _CELLS, rng), swings)


def _fair(sample: Sample, swings: bool) -> Sample:
    """Where one steady fault or health explains all that is seen, nothing could tell `unknown`."""
    means = sample.features.means
    if swings:
        hidden = np.abs(means[:, :, MIDDLE, MATCH]).max(axis=1) < _PLAIN
    else:
        hidden = means[..., LEFT].min(axis=1).max(axis=1) < _EXPLAINED
    return replace(sample, faint=sample.faint | hidden & (sample.fault[:, 0] == UNKNOWN_FAULT))


def _episode(subject: Subject, rows: int, rng: np.random.Generator) -> Episode:
    episode = draw_episode(subject.faults, int(rng.integers(len(subject.faults))), rows, 1, rng)
    if subject.faults[episode.fault].kind == "bias" and rng.random() < _GROSS:
        episode = replace(episode, size=episode.size * log_uniform(1, _GROSSEST, rng))
    return Episode(episode.fault, episode.size, 0, rows) if rng.random() < _STANDING else episode


def _reaction(subject: Subject, episode: Episode, rows: int, rng: np.random.Generator) -> Array:
    """(time, signals): a controller that believes the sensor moves the plant to where the model
    errs on every output, the more the larger the fault."""
    effect = np.zeros((rows, len(subject.centre)))
    severity = episode.profile(rows, 1)[:, 0] / subject.faults[episode.fault].typical
    course, share = _operating_point(subject, rows, rng) - 1, rng.uniform(*_REACTION)
    for index, fault in enumerate(subject.faults):
        lasting = rng.standard_normal() * (index != episode.fault)
        error = share * (lasting + rng.standard_normal() * course) * severity
        effect[:, fault.signal] = _in_its_units(subject, fault, fault.typical) * error
    return effect


def _in_its_units(subject: Subject, fault: Fault, size: float) -> float:
    return float(size * (subject.centre[fault.signal] if fault.kind == "gain" else 1))


def _process_effect(subject: Subject, fewest: int, rng: np.random.Generator) -> Array:
    """(signals,) as of a leak: some sensors move by a fault's size."""
    effect, severity = np.zeros(len(subject.centre)), rng.random()
    count = min(fewest - 1 + rng.geometric(0.5), len(subject.faults))
    for index in rng.choice(len(subject.faults), count, replace=False):
        fault = subject.faults[index]
        size = fault.low * (fault.high / fault.low) ** severity * rng.uniform(1, 2)
        effect[fault.signal] = rng.choice([-1, 1]) * _in_its_units(subject, fault, size)
    return effect


def _operating_point(subject: Subject, rows: int, rng: np.random.Generator) -> Array:
    """(time,) about 0 to 2: a process fault shows the more at some than at others."""
    memory = log_uniform(0.005, 0.1, rng) * subject.rows
    return 1 + np.tanh(rng.uniform(1, 3) * wandering(rows, min(memory, 100) + 2, rng))


def _readings(plant: RandomPlant, subject: Subject, rows: slice, episodes: list[Episode]) -> Array:
    if not episodes:
        return plant.readings()[rows]
    size, fault = np.zeros(len(plant.load)), subject.faults[episodes[0].fault]
    size[rows] = episodes[0].profile(rows.stop - rows.start, 1)[:, 0]
    error = (1 + size, 0.0) if fault.kind == "gain" else (1.0, size)
    return plant.readings((fault.signal or 0) - plant.inputs, *error)[rows]
