"""One labelled run, and the description that all runs of a dataset share."""

from dataclasses import dataclass

import numpy as np

from faultbank.core.numerics import Array
from faultbank.datasets.physics import Physics
from faultbank.diagnosis.fleet import Fleet
from faultbank.faults.catalogue import Fault, Labels
from faultbank.logs.log import Layout, Log
from faultbank.logs.sampling import Sampling

TRAIN, CALIBRATION, TEST = "train", "calibration", "test"
# Training has both ends of a log, so that the model knows the plant as it was most recently.
SPLIT_CYCLE = TRAIN, CALIBRATION, TRAIN, TEST, TRAIN
FOLDS = 4
TEST_FOLD = FOLDS  # the test split is held out as one more fold


@dataclass(frozen=True)
class Run:
    number: int
    split: str
    fold: int
    origin: str  # "logged", "injected" (into a copy of a logged stretch) or "simulated"
    source: int  # which of the study's logs it comes from; -1 if none
    log: Log
    labels: Labels

    @property
    def held_out_fold(self) -> int:
        """The index of the bank, and of the evidence, that never saw it."""
        return TEST_FOLD if self.split == TEST else self.fold

    @property
    def label(self) -> int:
        """Of a run with at most one fault: that fault, or -1."""
        return int(self.labels.fault.max())

    @property
    def is_healthy(self) -> bool:
        return bool((self.labels.fault[:, :, 0] < 0).all())

    @property
    def is_reference(self) -> bool:
        """Healthy, and no copy of another run."""
        return self.origin != "injected" and self.is_healthy


@dataclass(frozen=True)
class Subject:
    """The plant as a dataset knows it: its signals, their healthy levels, and its faults."""

    layout: Layout
    sampling: Sampling
    faults: tuple[Fault, ...]
    rows: int  # of a typical run
    centre: Array  # (signals,) healthy mean
    scale: Array  # healthy standard deviation
    drift_offset: Array  # (signals,) how far a sensor may be off and still count as healthy
    drift_gain: Array
    physics: Physics | None = None
    fleet: Fleet | None = None  # the runs are then those of its typical asset

    @property
    def tolerated_drift(self) -> Array:
        """(signals,) by how much a sound sensor may be off at its usual reading."""
        return self.drift_offset + self.drift_gain * np.hypot(self.centre, self.scale)


def random_stream(seed: int, *purpose: int) -> np.random.Generator:
    """Independent of every other, so that no run depends on which were made before it.

    A `purpose` starts with its kind: 0 pilot runs, 1 runs, 2 drift, 3 sampled cells, 4 baselines,
    5 smallest faults, 6 recorded faults, 7 a pair's second host, 8 made-up plants.
    """
    return np.random.default_rng([seed, len(purpose), *purpose])
