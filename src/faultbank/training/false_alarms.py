"""The limits that hold healthy runs, out of fold, to the requested false-alarm rate."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from faultbank.core.errors import warn
from faultbank.core.numerics import Array
from faultbank.datasets.executors import Executor
from faultbank.datasets.references import Reference
from faultbank.estimators.alarm import (
    AlarmDelays,
    AlarmState,
    alarm_limit,
    independent_samples,
    pooled_strength,
)
from faultbank.estimators.calibration import Estimator
from faultbank.estimators.mlp import OutputSettings
from faultbank.evidence.evidence import Evidence
from faultbank.evidence.features import LONG
from faultbank.studies.study import AlarmSettings
from faultbank.training.fit_evidence import tolerances
from faultbank.training.material import Material

_CALIBRATION_CELLS = 2_000_000
# However quiet the healthy runs, the network alarms at no lower odds. A real plant needs a margin,
# and less of one where the network has been shown other days.
LEAST_ODDS = {"simulated": 0.5, "recorded": 3.0, "shared": 4.0, "tuned": 5.0}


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
    executor: Executor,
) -> dict[str, float]:
    scorer, healthy = (
        _Scorer(material, evidences, estimators),
        material.references(_CALIBRATION_CELLS),
    )
    scores = list(executor.map("Calibrating", _Scorer.scores, scorer, healthy))
    # At a strength of 1 the baselines allow for the drift that a sound sensor may have.
    drifts = float(tolerances(material.dataset.subject).any())
    odds = LEAST_ODDS[_kind_of_network(material, evidences[-1])]
    floors = dict.fromkeys(estimators, drifts)
    floors["mlp"] = float(OutputSettings().strength_at(np.log(odds)))
    # One fold of a real log often holds what the others lack, such as a cold start. It would set
    # the limit alone, though the final model has seen it; so the worst fold is left out.
    folds = np.array([reference.fold for reference in healthy])
    spared = set(folds) if material.is_real and len(set(folds)) > 2 else {None}
    choices = [np.flatnonzero(folds != fold) for fold in spared]
    limits, samples = {}, 0.0
    for name in estimators:
        limit, count = min(
            calibrated_limit([scores[k][name] for k in kept], alarms) for kept in choices
        )
        limits[name], samples = max(limit, floors[name]), max(samples, count)
    if samples * alarms.rate < 2:
        warn(
            f"The healthy data is too short to support a false-alarm rate of {alarms.rate:g}: it "
            f"holds about {samples:.0f} independent samples, and {2 / alarms.rate:.0f} are needed. "
            "The limits are extrapolated. Give more healthy data, or ask for a higher rate."
        )
    return limits


def _kind_of_network(material: Material, evidence: Evidence) -> str:
    if material.shares_network:
        return "shared"
    return "recorded" if evidence.view.recorded else "tuned" if material.is_real else "simulated"


def calibrated_limit(healthy: Sequence[Array], alarms: AlarmSettings) -> tuple[float, float]:
    """From healthy scores (time, positions): the limit, and the independent samples behind it."""
    samples = len(healthy) if alarms.per == "run" else independent_samples(healthy)
    reduce = np.max if alarms.per == "run" else np.ravel
    pooled = np.hstack([reduce(scores) for scores in healthy])
    return alarm_limit(pooled, alarms.rate, samples), samples
