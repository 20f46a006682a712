"""The bounded sample of labelled cells that the estimators learn from."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.ndimage

from faultbank.core.errors import InputError
from faultbank.core.numerics import Array
from faultbank.core.smoothing import fading_mean
from faultbank.datasets.executors import Executor
from faultbank.datasets.run import CALIBRATION, TEST, TRAIN, Run, Subject, random_stream
from faultbank.estimators.opinion import Sample
from faultbank.estimators.verdicts import NO_FAULT
from faultbank.evidence.class_gaussians import STANDING
from faultbank.evidence.evidence import Evidence
from faultbank.evidence.features import (
    BESIDE,
    LEFT,
    LIKELIHOOD,
    LIKELIHOOD_LEAD,
    LONG,
    MATCH,
    Features,
)
from faultbank.evidence.filters import DEVIATION, SIZE
from faultbank.evidence.projections import APART
from faultbank.training.augmentation import AugmentedRun, Augmenter
from faultbank.training.fit_evidence import tolerances
from faultbank.training.material import Material
from faultbank.training.recorded_augmentation import RecordedAugmenter
from faultbank.training.stretches import read_stretches

_SAMPLED_PAIRS = 480_000  # of cell and fault
_SAMPLED_CELLS = 120_000
_SAMPLED_RUNS = 4000
_SUPERPOSED_RUNS, _CELLS_PER_SUPERPOSED_RUN = 600, 50
_CALIBRATION_PAIRS, _CALIBRATION_RUNS = 150_000, (12, 40)  # filtered; the fewest and most runs
_CALIBRATION_CELLS = 6000  # of healthy runs, and again of faulty ones
_SHORTLIST, _AT_RANDOM = 8, 2  # faults kept for each cell, and how many of them by chance
_ANOMALY_WEIGHT = 0.4  # in cells, against a run of the dataset
_FITS = 2.0  # what a fault that fits leaves unexplained, in its own deviations
_CLEARED_WEIGHT = 3.0  # added to that of a cell in which a fault has just cleared


def draw_samples(
    material: Material, evidences: list[Evidence], seed: int, executor: Executor
) -> tuple[Sample, int]:
    """The sample, training cells first; and where the calibration ones begin."""
    manifest = material.dataset.manifest
    cells = min(_SAMPLED_CELLS, _SAMPLED_PAIRS // min(len(evidences[0].view.faults), _SHORTLIST))
    runs = min(manifest["runs"], manifest["logged_runs"] + _SAMPLED_RUNS)
    superposed = _SUPERPOSED_RUNS * bool(evidences[0].view.recorded)
    cells = min(cells, _CELLS_PER_SUPERPOSED_RUN * (runs + superposed)) if superposed else cells
    sampler = _Sampler(Augmenter.of(material, evidences), seed, cells / (runs + superposed))
    drawn: dict[str, list[Sample]] = {TRAIN: [], CALIBRATION: []}
    shards = material.leading_shards(_SAMPLED_RUNS)
    found = [*executor.map("Gathering evidence", _Sampler.sample, sampler, shards)]
    if superposed:
        stretches = [stretch for stretch in read_stretches(material) if stretch.split != TEST]
        job = sampler, RecordedAugmenter(stretches, evidences[-1])
        found += executor.map(
            "Superposing recorded faults", _sample_superposed, job, range(superposed)
        )
    for split, part in itertools.chain(*found):
        drawn[split].append(part)
    sample, boundary = Sample.joined(drawn[TRAIN] + drawn[CALIBRATION]), sum(map(len, drawn[TRAIN]))
    _check_has_fault(sample[boundary:])
    return sample, boundary


def draw_calibration(material: Material, evidences: list[Evidence], seed: int) -> Sample:
    """Where nothing is trained, a few runs will do: as logged, with drift, and with a fault."""
    dataset, augmenter = material.dataset, Augmenter.of(material, evidences)
    subject, logged = dataset.subject, dataset.manifest["logged_runs"]
    affordable = _CALIBRATION_PAIRS // (subject.rows * len(subject.faults))
    count, parts = int(np.clip(affordable, *_CALIBRATION_RUNS)), []

    def copies(healthy: bool) -> Iterator[Run]:
        later = itertools.islice(dataset.every_run(), logged, None)
        return (run for run in later if run.split != TEST and run.is_healthy == healthy)

    stretches = [run for run in dataset.logged_runs() if run.split != TEST]
    for run in (
        *stretches[:: 1 + 2 * len(stretches) // count],
        *itertools.islice(copies(healthy=True), count),
        *itertools.islice(copies(healthy=False), 0, 2 * count, 2),  # one of each mirrored pair
    ):
        rng = random_stream(seed, 3, run.number)
        if run.is_healthy:
            augmented = AugmentedRun(run.log, material.residuals_of(run), run.labels, True)
        else:  # without drift, which would count as an error of the size
            augmented = augmenter.roughened(run, material.residuals(run.fold, run.log), rng)
        parts.append(
            sample_of(augmented, evidences[run.fold], subject, _CALIBRATION_CELLS / count, rng)
        )
    _check_has_fault(sample := Sample.joined(parts))
    return sample


def _check_has_fault(sample: Sample) -> None:
    if not sample.single.any():
        raise InputError(
            "No calibration run has a fault of a size that counts. Raise dataset.runs or, for "
            "recorded faults, give longer records: the filters need their first rows to settle."
        )


@dataclass(frozen=True)
class _Sampler:
    augmenter: Augmenter
    seed: int
    quota: float  # cells from each augmented run

    def sample(self, shard: int) -> list[tuple[str, Sample]]:
        parts = []
        for run, residuals in self.augmenter.material.runs(shard):
            rng = random_stream(self.seed, 3, run.number)
            for augmented in self.augmenter.augmented_runs(run, residuals, rng):
                parts.append((run.split, self.cells(augmented, run.fold, rng)))
        return parts

    def cells(self, augmented: AugmentedRun, fold: int, rng: np.random.Generator) -> Sample:
        evidence, subject = self.augmenter.evidences[fold], self.augmenter.material.dataset.subject
        return sample_of(augmented, evidence, subject, self.quota, rng)


def sample_of(
    augmented: AugmentedRun,
    evidence: Evidence,
    subject: Subject,
    quota: float,
    rng: np.random.Generator,
) -> Sample:
    """A fault within the tolerated drift counts as health, and up to twice that as either."""
    labels = augmented.labels
    wanted = 1 + int(quota * (_ANOMALY_WEIGHT if augmented.is_anomalous else 1))
    cells = _choose_cells(labels.fault[:, :, 0] != NO_FAULT, wanted, rng)
    if augmented.hidden is not None:
        evidence = evidence.hiding(augmented.hidden)
    pieces = evidence.run(augmented.log, augmented.residuals, cells)
    features = Features.joined(
        [piece.narrowed(_shortlist(piece, augmented.hidden, rng)) for piece in pieces]
    )
    fault, size, slope = (a.reshape(-1, a.shape[2])[cells] for a in vars(labels).values())
    # Two more entries, for UNKNOWN_FAULT and NO_FAULT.
    typical, bend = np.array(
        [*((f.typical, f.bend) for f in evidence.view.faults), (1, 0), (1, 0)]
    ).T
    tolerated = np.r_[tolerances(subject), 0, 0][fault]
    fault = np.where((np.abs(size) < tolerated) & (fault[:, 1:] < 0), NO_FAULT, fault)
    faint = ((np.abs(size) < 2 * tolerated) & (fault >= 0)).any(axis=1)
    if augmented.is_anomalous and subject.physics is not None:
        faint |= (fault[:, 0] != NO_FAULT) & _is_explained(features, subject)
    effect = 1 / (1 + bend[fault] * size)
    return Sample(
        features,
        fault,
        size * effect / typical[fault],
        slope * effect**2 / typical[fault] * subject.sampling.step,
        labels.untouched[cells // subject.layout.width] & augmented.genuine,
        faint | (features.blind & (fault[:, 0] != NO_FAULT)),
        np.arange(len(cells)) == 0,
    )


def _is_explained(features: Features, subject: Subject) -> Array:
    """Where a parameter fault fits best, and well. An anomaly there could as well be that fault."""
    own = np.array([fault.kind == "plant" for fault in subject.faults])[features.candidates]
    means = features.means[:, :, LONG]
    fits = (means[:, :, LIKELIHOOD_LEAD] > 0) & (means[:, :, LEFT] < _FITS)
    return np.asarray((own & fits).any(axis=1))


def _sample_superposed(
    job: tuple[_Sampler, RecordedAugmenter], turn: int
) -> list[tuple[str, Sample]]:
    sampler, augmenter = job
    rng = random_stream(sampler.seed, 6, turn)
    stretch, augmented = augmenter.augmented(turn, rng)
    return [(stretch.split, sampler.cells(augmented, stretch.fold, rng))]


def _shortlist(features: Features, hidden: int | None, rng: np.random.Generator) -> Array:
    """Where faults are many, those that some feature ranks high, and a few others.

    A hidden fault is never among them, as its blank features would give it away.
    """
    faults = features.candidates.shape[1]
    if faults <= _SHORTLIST:
        return np.where(
            features.candidates == hidden, (features.candidates + 1) % faults, features.candidates
        )
    apart = features.readings[:, :, APART]
    merits = [
        np.abs(features.means[..., MATCH]).max(axis=2),
        np.abs(features.means[..., BESIDE]).max(axis=2),
        np.abs(apart[..., SIZE]) / apart[..., DEVIATION],
        *np.moveaxis(features.class_fits[..., STANDING], 2, 0),
    ]
    if (likelihoods := features.means[..., LIKELIHOOD]).any():
        merits.append(likelihoods.sum(axis=2))
    rank = np.min([(-merit).argsort(axis=1).argsort(axis=1) for merit in merits], axis=0)
    ranked = rank.argsort(axis=1, kind="stable")
    ranked = ranked[ranked != hidden].reshape(len(features), faults - (hidden is not None))
    rest = rng.permuted(ranked[:, _SHORTLIST - _AT_RANDOM :], axis=1)[:, :_AT_RANDOM]
    return np.hstack([ranked[:, : _SHORTLIST - _AT_RANDOM], rest])


def _choose_cells(faulty: Array, wanted: int, rng: np.random.Generator) -> Array:
    """Favours what is rare and hard: the rows after a fault and, on a grid, those around it."""
    cleared = ~faulty & (fading_mean(faulty, len(faulty) / 20 + 1) > 0.02)
    weight = 1.0 + _CLEARED_WEIGHT * faulty.shape[1] * cleared
    if faulty.shape[1] > 1 and faulty.any():
        around = scipy.ndimage.maximum_filter(faulty, size=(21, 7))
        weight += faulty * faulty.size / faulty.sum() + around * faulty.size / around.sum()
    chances = (weight / weight.sum()).ravel()
    return np.sort(rng.choice(faulty.size, min(wanted, faulty.size), replace=False, p=chances))
