"""Fitting every estimator and baseline to the same logs, with default settings."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from faultbank.datasets.executors import Executor
from faultbank.datasets.generate import UnwrittenDataset
from faultbank.datasets.log_source import LogSource
from faultbank.diagnosis.model import Model
from faultbank.evaluation.fit_baselines import Baseline, fit_baselines
from faultbank.logs.cells import Cells
from faultbank.logs.tidy.clock import Clock
from faultbank.logs.tidy.shapes import tidied
from faultbank.reports.wording import ESTIMATORS
from faultbank.studies.study_file import build_study
from faultbank.training.train import train

TITLES = {name: title for name, title in ESTIMATORS.items() if name != "window_glr"}  # 2-D only


@dataclass(frozen=True)
class Contest:
    model: Model
    baselines: dict[str, Baseline]

    @classmethod
    def fit(cls, healthy: Sequence[pd.DataFrame], roles: dict, fault: dict) -> "Contest":
        """What `faultbank.fit` does, less the report, and keeping the baselines."""
        study = build_study({"logs": roles, "faults": [fault]}, "benchmark")
        source = LogSource.read(study, [*map(Cells.of, healthy)], [])
        dataset = UnwrittenDataset.of(source)
        training = train(study, dataset, Executor())
        baselines = fit_baselines(dataset, training.identified, study.alarms, with_test_split=True)
        return cls(training.model, baselines)

    def diagnose(self, frame: pd.DataFrame, name: str) -> pd.DataFrame:
        if name not in self.baselines:
            return self.model.diagnose(frame, name)
        names = np.array([*self.model.faults, "unknown", "healthy"])
        extract = self.model.layout.extract(tidied(Cells.of(frame), self.model.log_schema), Clock())
        baseline = self.baselines[name]
        [judgement] = baseline.method.judge([extract.log.values])
        said = baseline.verdicts_of(judgement)
        columns = {"time": extract.time, "alarm": said.fault != -1, "score": said.score}
        columns |= {"fault": names[said.fault], "size": said.size}
        return pd.DataFrame(columns | {"size_low": np.nan, "size_high": np.nan})


def markdown(rows: Sequence[Sequence[object]], header: Sequence[str]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
