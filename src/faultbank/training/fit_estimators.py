"""Fitting the MLP, the GLR and the threshold to one sample of the evidence."""

from typing import NamedTuple

import numpy as np

from faultbank.core.numerics import Array
from faultbank.datasets.executors import Executor
from faultbank.datasets.schedule import Schedule
from faultbank.estimators.calibration import Estimator
from faultbank.estimators.examples import Examples
from faultbank.estimators.glr import Glr
from faultbank.estimators.mlp import Mlp, TrainedNetwork
from faultbank.estimators.opinion import Sample
from faultbank.estimators.shared_network import SharedNetwork, shared_network
from faultbank.estimators.threshold import Threshold
from faultbank.estimators.window import WindowDetector
from faultbank.evidence.evidence import Evidence
from faultbank.residuals.grid_banks import KalmanGridBank
from faultbank.studies.study import AlarmSettings, Study
from faultbank.training.fit_evidence import tolerances
from faultbank.training.material import Material

# With fewer steps the intervals of 1-D plants cover less. Biases on a logged grid lose nothing.
_STEPS, _STEPS_ON_A_GRID = 2400, 1400
_LOGIT_PENALTY = 12.0  # as in `Examples.of`
_VALIDATION_CELLS = 8000  # more only take longer


class Fitted(NamedTuple):
    estimators: dict[str, Estimator]
    networks: list[TrainedNetwork]  # one for each architecture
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
    anchored = Schedule(dataset.subject, dataset.study.dataset).plain & material.is_real
    if material.shares_network:
        shared = shared_network()
        networks = [TrainedNetwork(shared.network, shared.layers, shared.curve)]
    else:
        job = _training(study, material, evidence, anchored, sample[:boundary], sample[boundary:])
        networks = [*executor.map("Training the MLP", _Training.run, job, study.mlp.architectures)]
    chosen = int(np.argmin([network.validation_loss for network in networks]))
    several, own = bool((sample.fault[:, 1] >= 0).any()), _own_channels(material)
    estimators: dict[str, Estimator] = {
        "mlp": Mlp.of(networks[chosen].network, evidence, anchored, several),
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


class _Training(NamedTuple):
    training: Examples
    validation: Examples
    steps: int
    rate: float
    seed: int
    faults: int
    start: SharedNetwork | None

    def run(self, layers: tuple[int, ...]) -> TrainedNetwork:
        from faultbank.estimators.train_mlp import train_network

        start = self.start.network if self.start and self.start.layers == layers else None
        return train_network(self.training, self.validation, layers, *self[2:-1], start)


def _training(
    study: Study,
    material: Material,
    evidence: Evidence,
    anchored: Array,
    training: Sample,
    validation: Sample,
) -> _Training:
    subject, penalty = material.dataset.subject, _LOGIT_PENALTY
    only_biases = Schedule(subject, material.dataset.study.dataset).only_biases
    on_logged_grid = material.is_real and subject.layout.width > 1
    return _Training(
        Examples.of(training, evidence, anchored, penalty),
        Examples.of(
            validation[:: 1 + len(validation) // _VALIDATION_CELLS], evidence, anchored, penalty
        ),
        study.mlp.steps or (_STEPS_ON_A_GRID if on_logged_grid and only_biases else _STEPS),
        study.mlp.learning_rate,
        study.seed,
        len(subject.faults),
        shared_network() if anchored.all() else None,
    )
