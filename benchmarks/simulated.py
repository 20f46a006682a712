"""Built-in studies, and fresh runs of their plants with seeds that no fitting saw."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

import faultbank
from faultbank.datasets.executors import Executor
from faultbank.datasets.plant_source import PlantSource
from faultbank.datasets.run import random_stream
from faultbank.faults.catalogue import Episode
from faultbank.studies.study_file import read_study
from faultbank.workflows.stages import run_study

ESTIMATORS = ("mlp", "glr", "threshold")
_UNSEEN = 99  # no stage of the pipeline draws from this stream


@dataclass(frozen=True)
class Bench:
    model: faultbank.Model
    source: PlantSource

    @classmethod
    def of(cls, name: str, changes: Mapping[str, object] | None = None) -> "Bench":
        """A folder on the command line, such as results, holds earlier `faultbank run` outputs."""
        source = PlantSource(read_study(name, changes or {}))
        if len(sys.argv) > 1 and not changes:
            return cls(faultbank.load(Path(sys.argv[1], name, "model")), source)
        return cls(run_study(source, Executor()).model, source)

    def smallest(self, delay: float) -> np.ndarray:
        """For each fault, the size that the MLP catches within `delay`."""
        limits = self.model.table("limits").query("estimator == 'mlp'")
        found = limits[np.isclose(limits["delay"], delay)].set_index("fault")["smallest"]
        return found[self.model.faults].to_numpy(float)

    def rng(self, *purpose: int) -> np.random.Generator:
        return random_stream(self.source.study.seed, _UNSEEN, *purpose)

    def cells(self, cases: Sequence[Sequence[Episode]]) -> pd.DataFrame:
        """A row for each run, estimator and cell, with its labels and its verdict."""
        found = Executor().map("", _judged, self, enumerate(cases))
        return pd.concat(frame for frames in found for frame in frames)


def _judged(bench: Bench, case: tuple[int, Sequence[Episode]]) -> list[pd.DataFrame]:
    number, episodes = case
    log, labels = bench.source.simulate(episodes, bench.rng(0, number))
    monitor, (rows, width) = bench.model.monitor, log.values.shape[:2]
    truth = {
        "run": number,
        "row": np.repeat(np.arange(rows), width),
        "position": np.tile(np.arange(width), rows),
        "truth": labels.fault[:, :, 0].ravel(),
        "second_truth": labels.fault[:, :, 1].ravel(),
        "true_size": labels.size[:, :, 0].ravel(),
        "true_slope": labels.slope[:, :, 0].ravel(),
    }
    said = ("fault", "second", "size", "slope", "score")
    return [
        pd.DataFrame(truth | {"estimator": name} | {key: getattr(verdicts, key) for key in said})
        for name, verdicts in monitor.advance(
            monitor.start(list(monitor.estimators)), log
        ).verdicts.items()
    ]


def each_estimator(cells: pd.DataFrame) -> Iterator[pd.DataFrame]:
    return (cells[cells["estimator"] == name] for name in cells["estimator"].unique())


def is_right(cells: pd.DataFrame) -> pd.Series:
    said, true = (
        cells[keys].to_numpy() for keys in (["fault", "second"], ["truth", "second_truth"])
    )
    return pd.Series((np.sort(said) == np.sort(true)).all(axis=1), cells.index)


def median_error(cells: pd.DataFrame, key: str) -> float:
    """Of the size or the slope, relative to the truth, where the fault is named rightly."""
    named = cells[is_right(cells).to_numpy() & (cells[f"true_{key}"] != 0).to_numpy()]
    return float((named[key] / named[f"true_{key}"] - 1).abs().median())
