"""What training reads: a dataset's runs with their residuals, one shard at a time."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from faultbank.core.numerics import Array
from faultbank.datasets.dataset import Dataset
from faultbank.datasets.identification import Identified, identify
from faultbank.datasets.references import SPARE, Reference, references
from faultbank.datasets.run import TEST, Run
from faultbank.logs.log import Log
from faultbank.residuals.bank import run_bank
from faultbank.storage.schema import FORMAT
from faultbank.studies.study import Study


@dataclass(frozen=True)
class Material:
    dataset: Dataset
    identified: Identified
    stored: bool  # whether the dataset's own residuals are those of `identified`

    @classmethod
    def of(cls, study: Study, dataset: Dataset) -> "Material":
        """The banks are identified anew for other settings, or for a dataset of an older format."""
        stored = study.bank == dataset.study.bank and dataset.manifest["format"] == FORMAT
        identified = dataset.stored(Identified, "banks") if stored else identify(study, dataset)
        return cls(dataset, identified, stored)

    @property
    def is_real(self) -> bool:
        """A simulator is the same tomorrow, and a plant that was logged is not."""
        return bool(self.dataset.manifest["logged_runs"])

    def runs(self, shard: int) -> Iterator[tuple[Run, Array]]:
        """All but those of the test split."""
        dataset, seed = self.dataset, self.dataset.manifest["seed"]
        stored = dataset.features(shard) if self.stored else None
        for index, run in enumerate(dataset.runs(shard)):
            if run.split != TEST and stored is not None:
                yield run, stored[index]
            elif run.split != TEST:
                yield run, self.identified.residuals(run, dataset.subject, seed).astype(float)

    def references(self, most_cells: int) -> list[Reference]:
        return [r for r in references(self.dataset, most_cells) if r.fold != SPARE]

    def residuals(self, fold: int, log: Log) -> Array:
        """From the bank that never saw the fold."""
        return run_bank(self.identified.banks[fold], self.dataset.subject.sampling, log)

    def leading_shards(self, runs: int) -> range:
        """Enough shards for all logged runs and `runs` more; later ones are more of the same."""
        manifest = self.dataset.manifest
        share = min((manifest["logged_runs"] + runs) / manifest["runs"], 1.0)
        return range(int(np.ceil(share * manifest["shards"])))
