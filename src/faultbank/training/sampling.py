"""The passes over a dataset's training and calibration runs. Each holds one shard at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace

import numpy as np
import scipy.ndimage

from faultbank.datasets.dataset import Dataset
from faultbank.datasets.executors import Executor
from faultbank.datasets.identification import Identified
from faultbank.datasets.run import CALIBRATION, FOLDS, TEST, TRAIN, Run, random_stream
from faultbank.diagnosis.envelope import Envelope
from faultbank.errors import InputError, listing
from faultbank.estimators.cues import SHORTLIST, Clues
from faultbank.estimators.evidence import Evidence
from faultbank.estimators.learn_evidence import Moments, learn_evidence
from faultbank.estimators.opinion import Sample
from faultbank.estimators.smoothing import moving_mean
from faultbank.estimators.view import View
from faultbank.estimators.whitening import by_position
from faultbank.logs.log import Log
from faultbank.numerics import Array

WINDOWS = 6
_LONGEST_WINDOW = 400
_SAMPLED_PAIRS = 560_000
_SAMPLED_CELLS = 120_000
_SAMPLED_RUNS = 4000
_ROUGHNESS = 1.0  # in healthy standard deviations
_FAINT = 0.5  # of the smallest fault that is worth an alarm


@dataclass(frozen=True)
class Material:
    """A dataset with its residuals: the stored ones, or new ones if the study has another bank."""

    dataset: Dataset
    identified: Identified
    stored: bool

    def runs(self, shard: int) -> Iterator[tuple[Run, Array]]:
        dataset = self.dataset
        stored = dataset.features(shard) if self.stored else None
        for index, run in enumerate(dataset.runs(shard)):
            if run.split == TEST:
                continue
            if stored is not None:
                yield run, stored[index]
            else:
                residuals = self.identified.residuals(
                    run, dataset.subject, dataset.manifest["seed"]
                )
                yield run, residuals.astype(float)

    def leading_shards(self, runs: int) -> range:
        """Enough shards for all logged runs and `runs` more; later ones are more of the same."""
        manifest = self.dataset.manifest
        share = min((manifest["logged_runs"] + runs) / manifest["runs"], 1.0)
        return range(int(np.ceil(share * manifest["shards"])))


def choose_view(material: Material, longest_window: int | None) -> View:
    subject = material.dataset.subject
    longest = longest_window or max(min(subject.rows // 3, _LONGEST_WINDOW), WINDOWS)
    windows = np.maximum(np.geomspace(1, longest, WINDOWS).round(), np.arange(1, WINDOWS + 1))
    bank = material.identified.banks[-1]
    # In logarithms, what scales with a signal's level is constant.
    faults = tuple(
        replace(f, carrier="constant")
        if f.carrier == "level" and bank.scaling.floor[f.signal]
        else f
        for f in subject.faults
    )
    level = np.hypot(subject.centre, subject.scale)
    by_carrier = {"level": level, "rate": subject.scale}
    carrier_scale = [
        by_carrier[fault.carrier][fault.signal] if fault.carrier in by_carrier else 1.0
        for fault in faults
    ]
    return View(
        faults,
        subject.layout.width,
        len(bank.channels),
        tuple(int(length) for length in windows),
        subject.centre,
        subject.scale,
        np.array(carrier_scale),
    )


def learn(material: Material, view: View, executor: Executor) -> tuple[list[Evidence], Envelope]:
    """Evidence with each fold left out, and with none; and the region that the signals covered."""
    folds = [Moments.empty(view) for _ in range(FOLDS)]
    extremes, inputs, taught = [], [], set()
    shards = material.dataset.shards
    for moments, survey in executor.map(
        "Learning signatures", _sum_shard, (material, view), shards
    ):
        for fold, part in moments.items():
            folds[fold] = folds[fold].plus(part)
        extremes += survey.extremes
        inputs += survey.inputs
        taught |= survey.taught
    if untaught := [fault.name for index, fault in enumerate(view.faults) if index not in taught]:
        raise InputError(f"No training run has the fault {listing(untaught)}. Raise dataset.runs.")
    total = folds[0]
    for part in folds[1:]:
        total = total.plus(part)
    evidences = [learn_evidence(view, total.plus(part, -1)) for part in folds]
    low, high = np.fmin.reduce(np.vstack(extremes)), np.fmax.reduce(np.vstack(extremes))
    return [*evidences, learn_evidence(view, total)], Envelope.fit(low, high, np.vstack(inputs))


@dataclass(frozen=True)
class _Survey:
    extremes: list[Array]
    inputs: list[Array]
    taught: set[int]


def _sum_shard(job: tuple[Material, View], shard: int) -> tuple[dict[int, Moments], _Survey]:
    material, view = job
    inputs = len(material.dataset.subject.layout.inputs)
    misreads = [i for i, f in enumerate(view.faults) if f.is_sensor and (f.signal or 0) < inputs]
    moments, survey = dict[int, Moments](), _Survey([], [], set())
    for run, residuals in material.runs(shard):
        if run.fold not in moments:
            moments[run.fold] = Moments.empty(view)
        moments[run.fold].add_run(view, run.log.values, residuals, run.labels, run.is_reference)
        present = set(np.unique(run.labels.fault).tolist())
        survey.taught.update(present if run.split == TRAIN else ())
        rows = run.log.values.reshape(-1, run.log.values.shape[2])
        if run.is_reference:
            survey.extremes.append(np.array([np.fmin.reduce(rows), np.fmax.reduce(rows)]))
        surveyed = run.origin == "logged" or (run.origin == "simulated" and run.number < 1000)
        if surveyed and present.isdisjoint(misreads):
            survey.inputs.append(rows[:: 1 + len(rows) // 1000, :inputs].copy())
    if survey.extremes:
        every = np.vstack(survey.extremes)
        survey.extremes[:] = [np.array([np.fmin.reduce(every), np.fmax.reduce(every)])]
    return moments, survey


def clues_of(evidence: Evidence, log: Log, residuals: Array) -> Iterator[Clues]:
    state = evidence.start()
    for start in range(0, len(residuals), evidence.rows_at_once):
        rows = slice(start, start + evidence.rows_at_once)
        yield evidence.advance(state, log.values[rows], residuals[rows])


def draw_samples(
    material: Material, evidences: list[Evidence], seed: int, executor: Executor
) -> tuple[Sample, int]:
    """A bounded sample of cells, training ones first; and where the calibration ones begin."""
    manifest = material.dataset.manifest
    cells = min(_SAMPLED_CELLS, _SAMPLED_PAIRS // min(len(evidences[0].view.faults), SHORTLIST))
    runs = min(manifest["runs"], manifest["logged_runs"] + _SAMPLED_RUNS)
    job = material, evidences, seed, int(np.ceil(cells / (0.8 * runs)))
    drawn: dict[str, list[Sample]] = {TRAIN: [], CALIBRATION: []}
    shards = material.leading_shards(_SAMPLED_RUNS)
    for parts in executor.map("Gathering evidence", _sample_shard, job, shards):
        for split, part in parts:
            drawn[split].append(part)
    if not any(part.single.any() for part in drawn[CALIBRATION]):
        raise InputError(
            "No calibration run has a fault of a size that counts. Raise dataset.runs or, for "
            "recorded faults, give longer records: the filters need their first rows to settle."
        )
    return _joined(drawn[TRAIN] + drawn[CALIBRATION]), sum(map(len, drawn[TRAIN]))


def _sample_shard(
    job: tuple[Material, list[Evidence], int, int], shard: int
) -> list[tuple[str, Sample]]:
    material, evidences, seed, quota = job
    subject = material.dataset.subject
    typical = np.array([*(fault.typical for fault in subject.faults), 1.0])
    least = np.array([*(_FAINT * f.low * (f.kind != "recorded") for f in subject.faults), 0.0])
    parts = []
    for run, residuals in material.runs(shard):
        wanted = quota * (4 if run.origin == "logged" else 1)
        rng = random_stream(seed, 3, run.number)
        cells = _choose_cells(run, wanted, rng)
        if rough := run.origin == "injected" and run.split == TRAIN:
            residuals = _roughened(residuals, evidences[run.fold], rng)
        kept, start = [], 0
        for clues in clues_of(evidences[run.fold], run.log, residuals):
            kept.append(
                clues[cells[(cells >= start) & (cells < start + len(clues))] - start].compact()
            )
            start += len(clues)
        labels = run.labels.fault, run.labels.size, run.labels.slope
        fault, size, slope = (label.reshape(-1, label.shape[2])[cells] for label in labels)
        # Where the bank is blind, as in a run's first rows, no label can be learned.
        blind = np.isnan(residuals[:, :, :-1]).all(axis=2).ravel()[cells] & (fault[:, 0] >= 0)
        sample = Sample(
            _joined_clues(kept),
            fault,
            size / typical[fault],
            slope / typical[fault] * subject.sampling.step,
            run.labels.untouched[cells // subject.layout.width] & (not rough),
            (np.abs(size) < least[fault]).any(axis=1) | blind,
        )
        parts.append((run.split, sample))
    return parts


def _roughened(residuals: Array, evidence: Evidence, rng: np.random.Generator) -> Array:
    """Add noise like the plant's own, so that the network cannot learn a stretch by heart."""
    view, rows = evidence.view, len(residuals)
    own = slice(view.reach * view.channels, (view.reach + 1) * view.channels)
    rough = residuals.copy()
    for k in rng.choice(len(view.windows), 2, replace=False):
        length = view.windows[k]
        white = rng.standard_normal((rows + 2 * length, view.positions, view.width))
        slow = moving_mean(white, 2 * length)[2 * length :] * np.sqrt(2 * length)
        noise = by_position(slow, evidence.windows[k].whitener.inverse)[:, :, own]
        rough[:, :, :-1] += rng.uniform(0, _ROUGHNESS) * noise * residuals[:, :, -1:]
    return rough


def _choose_cells(run: Run, wanted: int, rng: np.random.Generator) -> Array:
    """Favours what is rare and hard: a cleared fault's wake and, on a grid, its surroundings."""
    faulty = run.labels.fault[:, :, 0] >= 0
    wake = ~faulty & (moving_mean(faulty, len(faulty) // 5 + 1) > 1e-9)
    weight = 1.0 + 4 * faulty.shape[1] * wake
    if faulty.shape[1] > 1 and faulty.any():
        around = scipy.ndimage.maximum_filter(faulty, size=(21, 7))
        weight += faulty * faulty.size / faulty.sum() + around * faulty.size / around.sum()
    wanted *= 2 if wake.any() else 1
    chances = (weight / weight.sum()).ravel()
    return np.sort(rng.choice(faulty.size, min(wanted, faulty.size), replace=False, p=chances))


def _joined_clues(parts: list[Clues]) -> Clues:
    return Clues(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(Clues)))


def _joined(parts: list[Sample]) -> Sample:
    labels = (np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(Sample)[1:])
    return Sample(_joined_clues([part.clues for part in parts]), *labels)
