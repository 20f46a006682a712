"""A model's limits for a ladder of false-alarm rates, so that its rate can change without a fit."""

from dataclasses import dataclass, replace

import numpy as np

from faultbank.core.errors import InputError, warn
from faultbank.core.numerics import Array
from faultbank.diagnosis.monitor import Monitor
from faultbank.estimators.calibration import Calibrated
from faultbank.estimators.window import WindowDetector

_LADDER = np.geomspace(1e-6, 0.5, 40)  # a factor of 1.4 apart
_LEAST_ALARMS = 2  # among the independent healthy samples; with fewer, a limit is a guess


def ladder_with(rate: float) -> Array:
    return np.union1d(_LADDER, [rate])


@dataclass(frozen=True)
class RateTable:
    rates: Array
    limits: dict[str, Array]  # by estimator
    health_limits: Array  # (rates, ·) of the health test, and then of its Shewhart chart
    samples: float  # independent ones in the healthy data

    def limit(self, estimator: str, rate: float) -> float:
        return self._at(rate, self.limits[estimator])

    def warn_if_unsupported(self, rate: float) -> None:
        if self.samples * rate < _LEAST_ALARMS:
            warn(
                f"The healthy data is too short to support a false-alarm rate of {rate:g}: it "
                f"holds about {self.samples:.0f} independent samples, and "
                f"{_LEAST_ALARMS / rate:.0f} are needed. The limits are extrapolated. Give more "
                "healthy data, or ask for a higher rate."
            )

    def applied(self, monitor: Monitor, before: float, rate: float) -> Monitor:
        """The monitor, whose limits are those for the rate `before`, with those for `rate`."""
        if not self.rates[0] <= rate <= self.rates[-1]:
            raise InputError(
                f"A false-alarm rate lies between {self.rates[0]:g} and {self.rates[-1]:g}, "
                f"and {rate:g} does not."
            )
        self.warn_if_unsupported(rate)

        def changed(name: str, own: Calibrated | WindowDetector) -> Calibrated | WindowDetector:
            if isinstance(own, WindowDetector):
                return own.at_rate(before, rate)
            limit = self.limit(name, rate)
            return replace(own, limit=limit, scores=own.scores * (own.limit / limit))

        evidence = monitor.evidence
        if evidence.health_test is not None:
            limit, *far = (self._at(rate, own) for own in self.health_limits.T)
            test = replace(evidence.health_test, limit=limit, far=np.array(far))
            evidence = replace(evidence, health_test=test)
        estimators = {name: changed(name, own) for name, own in monitor.estimators.items()}
        return replace(monitor, evidence=evidence, estimators=estimators)

    def _at(self, rate: float, limits: Array) -> float:
        return float(np.interp(np.log(rate), np.log(self.rates), limits))
