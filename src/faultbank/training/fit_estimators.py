"""Fitting the MLP, the GLR and the threshold to one sample of the evidence."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from faultbank.core.numerics import Array
from faultbank.datasets.executors import Executor
from faultbank.datasets.schedule import Schedule
from faultbank.estimators.calibration import Estimator
from faultbank.estimators.glr import Glr
from faultbank.estimators.opinion import Sample
from faultbank.estimators.threshold import Threshold
from faultbank.estimators.window import WindowDetector
from faultbank.evidence.evidence import Evidence
from faultbank.residuals.grid_banks import KalmanGridBank
from faultbank.studies.study import AlarmSettings, Study
from faultbank.training.fit_evidence import tolerances
from faultbank.training.material import Material

if TYPE_CHECKING:
    from faultbank.estimators.train_mlp import TrainedMlp

# With fewer steps the intervals of 1-D plants cover less. Biases on a logged grid lose nothing.
_STEPS, _STEPS_ON_A_GRID = 2400, 1400


class Fitted(NamedTuple):
    estimators: dict[str, Estimator]
    networks: "list[TrainedMlp]"  # one for each architecture
    chosen: int


def fit_estimators(
    study: Study,
    material: Material,
    evidence: Evidence,
    sample: Sample,
    boundary: int,
    executor: Executor,
) -> Fitted:
    """The cells of `sample` from `boundary` on only stop the networks and choose among them."""
    dataset = material.dataset
    schedule = Schedule(dataset.subject, dataset.study.dataset)
    logged_grid = material.is_real and dataset.subject.layout.width > 1
    usual = _STEPS_ON_A_GRID if logged_grid and schedule.only_biases else _STEPS
    anchored, steps = schedule.plain & material.is_real, study.mlp.steps or usual
    job = study, sample[:boundary], sample[boundary:], evidence, anchored, steps
    networks = list(executor.map("Training the MLP", _train_network, job, study.mlp.architectures))
    chosen = int(np.argmin([network.validation_loss for network in networks]))
    own = _own_channels(material)
    estimators: dict[str, Estimator] = {
        "mlp": networks[chosen].mlp,
        "glr": Glr.fit(sample, evidence.view, tolerances(material.dataset.subject), own),
        "threshold": Threshold.fit(sample, evidence, own),
    }
    return Fitted(estimators, networks, chosen)


def window_detectors(
    material: Material, evidence: Evidence, alarms: AlarmSettings
) -> dict[str, WindowDetector]:
    """The 2-D window GLR where the study asks for it. It is designed, and learns from no run."""
    if not (window := alarms.window_glr):
        return {}
    bank, faults = material.identified.banks[-1], evidence.view.faults
    assert isinstance(bank, KalmanGridBank)  # a study is checked for that
    columns = getattr(material.dataset.study.plant, "fault_columns", {})
    return {"window_glr": WindowDetector.design(bank, faults, columns, window, alarms.rate)}


def _own_channels(material: Material) -> Array:
    """For each shift of an output of a 1-D plant, a residual that no other sensor has a part in."""
    subject, channels = material.dataset.subject, material.identified.banks[-1].channels
    own = np.full(len(subject.faults), -1)
    for kind in ("innovation", "observer", "free_run"):  # the later, the better a shift shows
        for index, channel in enumerate(channels if not subject.layout.positions else ()):
            shifts = [f.is_shift and f.signal == channel.signal for f in subject.faults]
            own[np.array(shifts) & (channel.kind == kind)] = index
    return own


def _train_network(
    job: tuple[Study, Sample, Sample, Evidence, Array, int], layers: tuple[int, ...]
) -> "TrainedMlp":
    from faultbank.estimators.train_mlp import train_mlp

    study, training, validation, evidence, anchored, steps = job
    return train_mlp(
        training, validation, evidence, layers, steps, study.mlp.learning_rate, study.seed, anchored
    )
