"""Fitting the MLP, the GLR, the threshold and the user's own to one sample of the evidence."""

from typing import NamedTuple

import numpy as np

from faultbank.core.errors import InputError
from faultbank.core.numerics import Array
from faultbank.datasets.executors import Executor
from faultbank.datasets.schedule import Schedule
from faultbank.estimators.calibration import Estimator
from faultbank.estimators.examples import Examples
from faultbank.estimators.fit_own import fit_own
from faultbank.estimators.glr import Glr
from faultbank.estimators.mlp import Mlp, TrainedNetwork
from faultbank.estimators.mlp_settings import Trial
from faultbank.estimators.opinion import Sample
from faultbank.estimators.own_settings import OwnEstimator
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
_STEPS_TO_VALIDATE = 40  # at a rate of 0 they change nothing, and give the loss
_LOGIT_PENALTY = 12.0  # as in `Examples.of`
_VALIDATION_CELLS = 8000  # more only take longer


class Fitted(NamedTuple):
    estimators: dict[str, Estimator]
    networks: dict[Trial, TrainedNetwork]
    chosen: Trial
    others: dict[str, Mlp]  # the trials of a sweep that were not chosen, by `str(trial)`

    @property
    def named(self) -> dict[str, TrainedNetwork]:
        """By their layers, and by each other setting in which the trials differ."""
        settings = Trial._fields[1:]
        varied = [key for key in settings if len({getattr(t, key) for t in self.networks}) > 1]
        return {
            " ".join(
                ["x".join(map(str, trial.layers)), *(f"{k}={getattr(trial, k)}" for k in varied)]
            ): network
            for trial, network in self.networks.items()
        }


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
    trials = study.mlp.trials(study.seed)
    if material.shares_network:
        shared = shared_network()
        found = [TrainedNetwork(shared.network, shared.layers, shared.curve)]
    else:
        job = _training(material, evidence, anchored, sample[:boundary], sample[boundary:])
        found = [*executor.map("Training the MLP", _Training.run, job, trials)]
    networks = dict(zip(trials, found, strict=True))
    chosen = min(networks, key=lambda trial: networks[trial].validation_loss)
    several, own = bool((sample.fault[:, 1] >= 0).any()), _own_channels(material)
    mlps = {t: Mlp.of(found.network, evidence, anchored, several) for t, found in networks.items()}
    estimators: dict[str, Estimator] = {
        "mlp": (mlp := mlps.pop(chosen)),
        "glr": Glr.fit(sample, evidence.view, tolerances(dataset.subject), own),
        "threshold": Threshold.fit(sample, evidence, own),
    }
    if study.estimators:
        shared_job = job, mlp, chosen
        fitted = executor.map("Training your estimators", _fit_own, shared_job, study.estimators)
        estimators |= zip((own.name for own in study.estimators), fitted, strict=True)
    return Fitted(estimators, networks, chosen, {str(trial): own for trial, own in mlps.items()})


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
    usual_steps: int
    faults: int
    start: SharedNetwork | None

    def run(self, trial: Trial) -> TrainedNetwork:
        from faultbank.estimators.train_mlp import train_network

        layers, steps, rate, tune, seed = trial
        start = self.start.network if self.start and self.start.layers == layers else None
        if not tune and start is None:
            raise InputError(
                "mlp.tune lists false, and the shared network knows only the biases and gains of "
                "a logged plant's outputs. Leave mlp.tune out."
            )
        steps = (steps or self.usual_steps) if tune else _STEPS_TO_VALIDATE
        examples = self.training, self.validation
        return train_network(*examples, layers, steps, rate, seed, self.faults, start)


def _fit_own(job: tuple[_Training, Mlp, Trial], own: OwnEstimator) -> Estimator:
    (training, validation, usual_steps, *_), mlp, trial = job
    return fit_own(own, mlp, training, validation, trial.steps or usual_steps, trial.seed)


def _training(
    material: Material,
    evidence: Evidence,
    anchored: Array,
    training: Sample,
    validation: Sample,
) -> _Training:
    subject = material.dataset.subject
    thinned = validation[:: 1 + len(validation) // _VALIDATION_CELLS]
    only_biases = Schedule(subject, material.dataset.study.dataset).only_biases
    on_logged_grid = material.is_real and subject.layout.width > 1
    return _Training(
        Examples.of(training, evidence, anchored, _LOGIT_PENALTY),
        Examples.of(thinned, evidence, anchored, _LOGIT_PENALTY),
        _STEPS_ON_A_GRID if on_logged_grid and only_biases else _STEPS,
        len(subject.faults),
        shared_network() if anchored.all() else None,
    )
