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
from faultbank.diagnosis.model import Model
from faultbank.evaluation.compare import Cards, compare
from faultbank.evaluation.fit_baselines import fit_baselines
from faultbank.studies.study import Study
from faultbank.training.train import Training, train
from faultbank.workflows.assessment import Showcase, assessed
from faultbank.workflows.documents import Documents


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
