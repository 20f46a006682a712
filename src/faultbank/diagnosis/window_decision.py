"""From the window GLR's opinion to verdicts, row by row as its paper has it."""

from dataclasses import dataclass

import numpy as np

from faultbank.core.numerics import Array
from faultbank.diagnosis.decision import Observed, beginnings, sensors_of
from faultbank.estimators.opinion import pick
from faultbank.estimators.verdicts import NO_FAULT, SUSPECTS, Verdicts
from faultbank.estimators.window import WindowDetector
from faultbank.faults.catalogue import Fault


@dataclass
class WindowState:
    recent: Array
    fault: Array  # (positions,) the latest verdict, and
    onset: Array  # when it was first given


@dataclass(frozen=True)
class WindowDecision:
    """It gives no probability, interval or slope, and never says `unknown`."""

    detector: WindowDetector
    faults: tuple[Fault, ...]

    def start(self) -> WindowState:
        positions = len(self.detector.limits)
        fault, onset = np.full(positions, NO_FAULT), np.full(positions, np.nan)
        return WindowState(self.detector.start(), fault, onset)

    def advance(self, state: WindowState, observed: Observed) -> tuple[Verdicts, Array]:
        score, match, deviation = self.detector.judge(state.recent, observed.residuals)
        best, alarm, none = np.abs(match).argmax(axis=1), score >= 1, np.full(len(score), np.nan)
        fault, sizes = np.where(alarm, best, NO_FAULT), match * deviation
        time = np.repeat(observed.time, len(self.detector.limits))
        suspects = np.full((len(score), SUSPECTS), -1)
        suspects[:, 0] = sensors_of(self.faults)[fault]
        verdicts = Verdicts(
            score,
            fault,
            np.full(len(score), NO_FAULT),
            none,
            np.where(alarm, pick(sizes, best), np.nan),
            none,
            none,
            beginnings(time, fault, state.fault, state.onset),
            suspects,
            observed.outside,
            sizes * np.nan,
            sizes,
        )
        return verdicts, np.zeros(0)
