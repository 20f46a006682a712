"""The stages of a fit, from a source of runs to a scored and documented model."""

import contextlib
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from faultbank.datasets.dataset import Dataset
from faultbank.datasets.executors import Executor
from faultbank.datasets.generate import Source, UnwrittenDataset, generate
from faultbank.datasets.log_source import LogSource
from faultbank.datasets.schedule import shares_network
from faultbank.diagnosis.model import Model
from faultbank.estimators.fit_own import check_storable
from faultbank.studies.study import Study
from faultbank.training.train import train
from faultbank.workflows.assessment import Assessment
from faultbank.workflows.documents import Documents


@dataclass(frozen=True)
class Outcome:
    model: Model
    assessment: Assessment
    documents: Documents

    def for_folder(self, folder: Path) -> "Outcome":
        """With the paths in its study relative to where it is to be saved."""
        documents = replace(self.documents, folder=folder)
        return Outcome(replace(self.model, documents=documents), self.assessment, documents)


def run_study(
    source: Source, executor: Executor, holder: Model | None = None, place: str | Path | None = None
) -> Outcome:
    _check_estimators(source.study)
    with generated(source, executor, place) as dataset:
        return _scored(source.study, dataset, executor, holder)


def train_and_score(
    study: Study, dataset: Dataset, executor: Executor, holder: Model | None = None
) -> Outcome:
    _check_estimators(study)
    return _scored(study, dataset, executor, holder)


@contextlib.contextmanager
def generated(
    source: Source, executor: Executor, place: str | Path | None = None
) -> Iterator[Dataset]:
    """Labelled runs, the banks identified on the healthy ones, and the residuals of all.

    Without a place for it, the dataset lasts until the block ends. It is not written at all where
    no network trains on it.
    """
    if isinstance(source, LogSource) and not place and shares_network(source.study, source.subject):
        yield UnwrittenDataset.of(source)
        return
    # Workers on other machines cannot see this one's temporary folder.
    parent = Path.cwd() if executor.client is not None else None
    with tempfile.TemporaryDirectory(prefix=".faultbank-", dir=parent) as scratch:
        yield generate(
            source, place or Path(scratch, "dataset"), executor.suited_to(source.subject)
        )


def _check_estimators(study: Study) -> None:
    for own in study.estimators:
        check_storable(own)


def _scored(study: Study, dataset: Dataset, executor: Executor, holder: Model | None) -> Outcome:
    executor = executor.suited_to(dataset.subject)
    return conclude(Assessment(train(study, dataset, executor), dataset, executor, holder=holder))


def conclude(assessment: Assessment) -> Outcome:
    """The model with its tables and documents. They wait to be read, if the dataset can."""
    if not isinstance(assessment.dataset, UnwrittenDataset):
        assessment.finish()
    assessment.warn()
    model = replace(assessment.training.model, findings=assessment)
    documents = Documents(model, assessment)
    return Outcome(replace(model, documents=documents), assessment, documents)
