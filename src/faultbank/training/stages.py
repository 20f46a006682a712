"""The stages of a fit, from a source of runs to a scored and documented model."""

import contextlib
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from faultbank.datasets.dataset import Dataset
from faultbank.datasets.executors import Executor
from faultbank.datasets.generate import Source, generate
from faultbank.datasets.identification import Identified
from faultbank.diagnosis.model import Model
from faultbank.diagnosis.monitor import Monitor
from faultbank.estimators.calibration import calibrate
from faultbank.studies.study import Study
from faultbank.training.assessment import Showcase, assessed
from faultbank.training.compare import Cards, compare
from faultbank.training.documents import Documents
from faultbank.training.false_alarms import find_limits
from faultbank.training.fit_baselines import fit_baselines
from faultbank.training.fit_estimators import Fitted, fit_estimators, window_detectors
from faultbank.training.fit_evidence import fit_evidence
from faultbank.training.keeping import stretches_to_keep
from faultbank.training.material import Material
from faultbank.training.sampling import draw_samples
from faultbank.training.survey import survey


@dataclass(frozen=True)
class Training:
    study: Study  # as it was carried out
    model: Model  # without findings or documents
    identified: Identified
    fitted: Fitted


@dataclass(frozen=True)
class Outcome:
    training: Training
    model: Model
    documents: Documents


def run_study(source: Source, executor: Executor, place: str | Path | None = None) -> Outcome:
    with generated(source, executor, place) as dataset:
        return train_and_score(source.study, dataset, executor)


@contextlib.contextmanager
def generated(
    source: Source, executor: Executor, place: str | Path | None = None
) -> Iterator[Dataset]:
    """Labelled runs, the banks identified on the healthy ones, and the residuals of all.

    Without a place for it, the dataset lasts until the block ends.
    """
    # Workers on other machines cannot see this one's temporary folder.
    parent = Path.cwd() if executor.client is not None else None
    with tempfile.TemporaryDirectory(prefix=".faultbank-", dir=parent) as scratch:
        yield generate(
            source, place or Path(scratch, "dataset"), executor.suited_to(source.subject)
        )


def train_and_score(study: Study, dataset: Dataset, executor: Executor) -> Outcome:
    executor = executor.suited_to(dataset.subject)
    training = train(study, dataset, executor)
    executor.report("Fitting the baselines", 0, 1)
    baselines = fit_baselines(dataset, study.alarms)
    executor.report("Fitting the baselines", 1, 1)
    cards = compare([training.model], dataset, baselines, executor)
    return conclude(training, dataset, cards, executor)


def train(study: Study, dataset: Dataset, executor: Executor) -> Training:
    """A model whose estimators all keep the same false-alarm rate.

    It holds two banks: one for use, fitted on all healthy rows, and one that the test split scores.
    """
    study = dataset.completing(study)
    material = Material.of(study, dataset)

    # What health and each fault look like in the residuals: without each fold, as tested, for use.
    evidences = fit_evidence(material, study.alarms.longest_window, executor)
    *_, tested_evidence, evidence = evidences

    # The estimators learn from what that evidence says on runs which it has not seen.
    sample, boundary = draw_samples(material, evidences, study.seed, executor)
    fitted = fit_estimators(study, material, evidence, sample, boundary, executor)

    # Healthy runs set their limits, and held-out cells their probabilities and intervals.
    limits = find_limits(material, evidences, fitted.estimators, study.alarms, executor)
    calibrated = {
        name: calibrate(estimator, limits[name], sample[boundary:], len(evidence.view.faults))
        for name, estimator in fitted.estimators.items()
    }

    *_, tested_bank, bank = material.identified.banks
    monitor = Monitor(
        bank,
        evidence,
        *survey(dataset),
        {**calibrated, **window_detectors(material, evidence, study.alarms)},
        tested_bank if material.is_real else None,
        tested_evidence.portraits,
    )
    model = Model(
        study.name,
        dataset.subject.layout,
        monitor,
        study.alarms.rate,
        dataset.manifest["content_hash"],
        kept=stretches_to_keep(dataset) if study.keep_data else (),
    )
    return Training(study, model, material.identified, fitted)


def conclude(
    training: Training,
    dataset: Dataset,
    cards: Cards,
    executor: Executor,
    more: dict[str, pd.DataFrame] | None = None,
) -> Outcome:
    """What the test split shows of the model: its tables, with any `more`, and its report."""
    study, identified, shown = training.study, training.identified, Showcase.of(dataset)
    model = assessed(training.model, study, dataset, identified, shown, cards, executor, more or {})

    by_name = {name: card for (_, name), card in cards.items()}
    documents = Documents.of(model, study, dataset, identified, shown, by_name, training.fitted)
    return Outcome(training, replace(model, documents=documents), documents)
