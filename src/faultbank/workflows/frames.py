"""A dataset as DataFrames."""

import os
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from faultbank.core.errors import InputError
from faultbank.core.numerics import Array
from faultbank.datasets.dataset import Dataset
from faultbank.datasets.executors import Executor
from faultbank.datasets.run import CALIBRATION, TEST, TRAIN, Run
from faultbank.diagnosis.feature_table import check_kind, evidence_table
from faultbank.evidence.evidence import Evidence
from faultbank.faults.catalogue import HEALTHY
from faultbank.training.fit_evidence import fit_evidence
from faultbank.training.material import Material


@dataclass(frozen=True, repr=False)
class OpenDataset:
    """Made by `faultbank.generate` or `faultbank.open_dataset`. It stands for its path too."""

    _stored: Dataset

    @property
    def faults(self) -> list[str]:
        return [fault.name for fault in self._stored.subject.faults]

    def frame(
        self,
        split: Literal["train", "calibration", "test"] | None = None,
        kind: Literal["evidence", "residuals", "signals"] = "evidence",
    ) -> pd.DataFrame:
        """A row for each cell: run, split, time, on a grid position, the first fault and its
        size, and then the features. These come from models that never saw the run."""
        check_kind(kind, ("evidence", "residuals", "signals"))
        if split not in (None, TRAIN, CALIBRATION, TEST):
            raise InputError(f"There is no split '{split}'. Choose {TRAIN}, {CALIBRATION}, {TEST}.")
        runs = [run for run in self._stored.every_run() if split in (None, run.split)]
        parts = (pd.concat([self._labels(run), self._features(run, kind)], axis=1) for run in runs)
        return pd.concat(parts, ignore_index=True)

    def __fspath__(self) -> str:
        return os.fspath(self._stored.place.url)

    def __repr__(self) -> str:
        runs, faults = self._stored.manifest["runs"], len(self.faults)
        return f"<faultbank dataset {self._stored.place}: {runs} runs, {faults} faults>"

    def _labels(self, run: Run) -> pd.DataFrame:
        layout = self._stored.subject.layout
        columns = {"run": run.number, "split": run.split, "time": run.log.time.repeat(layout.width)}
        if layout.positions:
            columns["position"] = np.tile(layout.positions, len(run.log))
        columns["fault"] = np.array([*self.faults, HEALTHY])[run.labels.fault[:, :, 0].ravel()]
        return pd.DataFrame(columns | {"size": run.labels.size[:, :, 0].ravel()})

    def _features(self, run: Run, kind: str) -> pd.DataFrame:
        subject = self._stored.subject
        if kind == "signals":
            return _by_cell(run.log.values, [*subject.layout.signals])
        residuals = self._material.residuals_of(run)
        if kind == "residuals":
            return _by_cell(residuals, self._material.identified.channel_names(subject))
        evidence = self._evidences[run.held_out_fold]
        return evidence_table(evidence, evidence.run(run.log, residuals))

    @cached_property
    def _material(self) -> Material:
        return Material.of(self._stored.study, self._stored)

    @cached_property
    def _evidences(self) -> list[Evidence]:
        executor = Executor().suited_to(self._stored.subject)
        return fit_evidence(self._material, self._stored.study.alarms.longest_window, executor)


def _by_cell(values: Array, names: list[str]) -> pd.DataFrame:
    return pd.DataFrame(values.reshape(-1, len(names)), columns=pd.Index(names))
