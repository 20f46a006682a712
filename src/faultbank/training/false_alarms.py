"""The limits that hold healthy runs, out of fold, to the requested false-alarm rate."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from faultbank.core.numerics import Array
from faultbank.core.smoothing import fading_mean
from faultbank.datasets.executors import Executor
from faultbank.datasets.references import Reference
from faultbank.diagnosis.envelope import Envelope
from faultbank.diagnosis.rates import RateTable, ladder_with
from faultbank.estimators.alarm import (
    AlarmDelays,
    AlarmState,
    alarm_limit,
    independent_samples,
    pooled_strength,
)
from faultbank.estimators.calibration import Estimator
from faultbank.estimators.glr import Glr
from faultbank.estimators.mlp import OutputSettings
from faultbank.estimators.threshold import Threshold
from faultbank.evidence.evidence import Evidence
from faultbank.evidence.features import LONG, MIDDLE
from faultbank.studies.study import AlarmSettings
from faultbank.training.fit_evidence import tolerances
from faultbank.training.material import Material

_LATELY = 0.01  # the fading mean of `outside`, below which a cell counts again
_CALIBRATION_CELLS = 2_000_000
# However quiet the healthy runs, the network alarms at no lower odds than these at the usual rate.
# A real plant needs a margin, and less of one where the network has been shown other days. A
# fleet's limits have been tried on many assets' days, and need the least.
_USUAL_RATE = 0.01
LEAST_ODDS = {"simulated": 0.5, "recorded": 3.0, "fleet": 1.5, "shared": 4.0, "tuned": 5.0}


class HealthLimits(NamedTuple):
    """For each rate of the ladder."""

    limits: Array  # as `RateTable.health_limits`
    share: Array | float  # of the false alarms, which the health test leaves to the estimators


@dataclass(frozen=True)
class _Scorer:
    material: Material
    evidences: list[Evidence]  # each fold left out, then none
    estimators: dict[str, Estimator]

    def scores(self, reference: Reference) -> dict[str, Array]:
        """Each estimator's steadied strength (time, positions)."""
        fold, log, lead_in = reference
        residuals = self.material.residuals(fold, log)[lead_in:]
        evidence, view = self.evidences[fold], self.evidences[fold].view
        delays = AlarmDelays()
        states = {name: AlarmState.start(view.positions, delays) for name in self.estimators}
        parts = [
            [
                pooled_strength(
                    estimator.judge(features),
                    features,
                    view.memories[LONG],
                    view.recorded,
                    delays,
                    states[name],
                )
                for name, estimator in self.estimators.items()
            ]
            for features in evidence.run(log[lead_in:], residuals)
        ]
        return dict(zip(self.estimators, np.hstack(parts).astype(np.float32), strict=True))


def find_limits(
    material: Material,
    evidences: list[Evidence],
    estimators: dict[str, Estimator],
    alarms: AlarmSettings,
    health: HealthLimits,
    executor: Executor,
) -> RateTable:
    """Each estimator may raise the false alarms that the health test leaves."""
    scorer = _Scorer(material, evidences, estimators)
    healthy = material.references(_CALIBRATION_CELLS)
    scores = list(executor.map("Calibrating", _Scorer.scores, scorer, healthy))
    familiar = _familiar_cells(material, healthy, evidences[-1].view.memories[MIDDLE])
    rates, limits, samples = ladder_with(alarms.rate), {}, 0.0
    for name, estimator in estimators.items():
        counting = [own[name] * marks for own, marks in zip(scores, familiar, strict=True)]
        limit, count = calibrated_limit(counting, alarms, health.share * rates)
        limits[name] = np.maximum(limit, _floor(estimator, material, rates))
        samples = max(samples, count)
    table = RateTable(rates, limits, health.limits, samples)
    table.warn_if_unsupported(alarms.rate)
    return table


def _familiar_cells(material: Material, healthy: list[Reference], memory: float) -> list[Array]:
    """Marks the cells that their own fold's model has not lately flagged as `outside`.

    No rate is promised there, and the model for use has seen those inputs.
    """
    values = [log.values[lead_in:] for _, log, lead_in in healthy]
    if not material.is_real or len({own.fold for own in healthy}) < 2:
        return [np.ones(own.shape[:2], dtype=bool) for own in values]
    inputs, envelopes = len(material.dataset.subject.layout.inputs), {}
    for fold in {own.fold for own in healthy}:
        others = [own for own, its in zip(values, healthy, strict=True) if its.fold != fold]
        u = np.vstack([own.reshape(-1, own.shape[2])[:, :inputs] for own in others])
        envelopes[fold] = Envelope.fit(np.nanmin(u, axis=0), np.nanmax(u, axis=0), u)
    outside = (envelopes[its.fold].outside(own) for own, its in zip(values, healthy, strict=True))
    return [fading_mean(own, memory) < _LATELY for own in outside]


def _floor(estimator: Estimator, material: Material, rates: Array) -> Array:
    """Where sensors are far better than `LOW`, health never comes near an alarm. The rate then
    sets the limit through the estimator's own model of health."""
    if isinstance(estimator, Glr | Threshold):
        # At a strength of 1 they allow for the drift that a sound sensor may have.
        return strictness(rates) * bool(tolerances(material.dataset.subject).any())
    odds = LEAST_ODDS[_kind_of_network(material)] * _USUAL_RATE / rates
    return OutputSettings().strength_at(np.log(odds))


def strictness(rates: Array) -> Array:
    """The normal deviate that is passed at each rate, over that of the usual rate."""
    return ndtri(rates / 2) / ndtri(_USUAL_RATE / 2)


def _kind_of_network(material: Material) -> str:
    if material.shares_network:
        return "shared" if material.dataset.subject.fleet is None else "fleet"
    if any(fault.is_recorded for fault in material.dataset.subject.faults):
        return "recorded"
    return "tuned" if material.is_real else "simulated"


def counted(scores: Array, alarms: AlarmSettings) -> Array:
    """Of a run's scores, those that the rate is a share of."""
    return np.ravel(scores.max() if alarms.per == "run" else scores)


def calibrated_limit(
    healthy: Sequence[Array], alarms: AlarmSettings, rate: Array | float
) -> tuple[Array, float]:
    """From healthy scores (time, positions): the limit, and the independent samples behind it."""
    samples = len(healthy) if alarms.per == "run" else independent_samples(healthy)
    pooled = np.hstack([counted(scores, alarms) for scores in healthy])
    return alarm_limit(pooled, rate, samples), samples
