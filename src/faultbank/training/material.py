"""What training reads: a dataset's runs with their residuals, one shard at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from faultbank.core.numerics import Array
from faultbank.datasets.dataset import Dataset
from faultbank.datasets.identification import Identified, identify
from faultbank.datasets.references import Reference, references
from faultbank.datasets.run import TEST, TEST_FOLD, Run
from faultbank.datasets.schedule import shares_network, superposes
from faultbank.evidence.signatures import step_terms
from faultbank.logs.log import Log
from faultbank.residuals.bank import run_bank
from faultbank.residuals.signal_bank import SignalBank
from faultbank.studies.study import Study

_TRIED_ROWS = 5000  # of a healthy log, on which a drift's effect is measured


@dataclass(frozen=True)
class Material:
    dataset: Dataset
    identified: Identified
    stored: bool  # whether the dataset's own residuals are those of `identified`
    superposes: bool  # whether the faults' signatures are known in closed form
    shares_network: bool  # whether nothing is trained on this plant

    @classmethod
    def of(cls, study: Study, dataset: Dataset) -> "Material":
        """The banks are identified anew for other settings, or where the dataset has none."""
        stored = study.bank == dataset.study.bank and dataset.has_banks
        identified = dataset.stored(Identified, "banks") if stored else identify(study, dataset)
        known = superposes(study, dataset.subject), shares_network(study, dataset.subject)
        return cls(dataset, identified, stored, *known)

    @property
    def is_real(self) -> bool:
        """A simulator is the same tomorrow, and a plant that was logged is not."""
        return bool(self.dataset.manifest["logged_runs"])

    def runs(self, shard: int) -> Iterator[tuple[Run, Array]]:
        """All but those of the test split."""
        stored = self.dataset.features(shard) if self.stored else None
        for index, run in enumerate(self.dataset.runs(shard)):
            if run.split != TEST:
                yield run, self.residuals_of(run) if stored is None else stored[index]

    def residuals_of(self, run: Run) -> Array:
        return self.identified.residuals(run, self.dataset).astype(float)

    def references(self, most_cells: int) -> list[Reference]:
        return [r for r in references(self.dataset, most_cells) if r.fold != TEST_FOLD]

    def residuals(self, fold: int, log: Log) -> Array:
        """From the bank that never saw the fold."""
        return run_bank(self.identified.banks[fold], self.dataset.subject.sampling, log)

    @cached_property
    def drift_responses(self) -> Array:
        """(signals, channels): the settled residuals with each sensor at its tolerated drift."""
        subject, bank = self.dataset.subject, self.identified.banks[-1]
        drifts = subject.tolerated_drift
        responses, tried = np.zeros((len(drifts), len(bank.channels))), drifts > 0
        if self.superposes:  # the bank is linear in its outputs
            assert isinstance(bank, SignalBank)
            outputs = slice(bank.inputs, None)
            shifts = (drifts / bank.scaling.typical_unit)[outputs, None]
            responses[outputs], tried[outputs] = step_terms(bank)[0] * shifts, False
        if not tried.any():
            return responses
        log = max((own.log for own in self.references(_TRIED_ROWS)), key=len)[:_TRIED_ROWS]
        sound = self.residuals(TEST_FOLD, log)[:, 0, :-1]
        for signal in np.flatnonzero(tried):
            shifted = Log(log.time, log.values + np.diag(drifts)[signal])
            effect = self.residuals(TEST_FOLD, shifted)[:, 0, :-1] - sound
            responses[signal] = np.nan_to_num(effect).mean(axis=0)
        return responses

    def leading_shards(self, runs: int) -> range:
        """Enough shards for all logged runs and `runs` more; later ones are more of the same."""
        manifest = self.dataset.manifest
        share = min((manifest["logged_runs"] + runs) / manifest["runs"], 1.0)
        return range(int(np.ceil(share * manifest["shards"])))
