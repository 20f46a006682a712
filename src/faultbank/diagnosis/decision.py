"""From one estimator's opinion to verdicts. It only pools them over time, alike for all."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from faultbank.core.kernels import kernel, row_maximum
from faultbank.core.numerics import Array, row_sum
from faultbank.core.smoothing import fade
from faultbank.diagnosis.suspects import Attribution
from faultbank.estimators.alarm import (
    AlarmDelays,
    AlarmState,
    fresh_steadier,
    pooled_strength,
    steady,
)
from faultbank.estimators.calibration import Calibrated
from faultbank.estimators.opinion import Opinion, pick
from faultbank.estimators.verdicts import NO_FAULT, SUSPECTS, UNKNOWN_FAULT, Verdicts
from faultbank.evidence.features import LONG, MIDDLE, Features
from faultbank.evidence.filters import ODDS, ONSET
from faultbank.evidence.health_test import HealthTest, Tested
from faultbank.faults.catalogue import Fault
from faultbank.validation.notes import is_broken

_SUREST = 50.0  # log odds; beyond them a chance is 0 or 1 anyway
_NOTICED_LATE = 1.5  # a ramp's age, over the time since a filter noticed it
_SETTLED = 120  # rows; until then a step's estimate may climb, as a ramp's does


class DecisionSettings(NamedTuple):
    estranged: float = 0.15  # the lead of `unknown` from which it holds, over
    estrangement_memory: float = 2.0  # so many long memories
    # A row's say in the name is its strength, from the faintest on, to the power of the sharpness.
    faintest: float = 1e-3
    sharpness: int = 4
    as_restless: float = 0.4  # of the most active signal's activity, from which another is listed
    doubts_predictions: bool = True  # whether those that are astray speak against the model
    least_truth: float = 0.05  # of a reading: a gain is sized up to twenty times


class Observed(NamedTuple):
    time: Array  # (time,)
    features: Features
    tested: Tested
    outside: Array  # (cells,)
    astray: Array  # (cells,) as `Envelope.astray` marks them
    notes: Array  # (cells, 1 + signals)
    residuals: Array  # (time, positions, ·) of the bank
    predicted: Array  # (time, positions, ·) likewise

    @property
    def broken(self) -> Array:
        return is_broken(self.notes)


@dataclass
class DecisionState:
    alarm: AlarmState
    belief: Array  # (positions, faults + 1)
    familiar: Array  # (positions,) by how much the taught faults have led `unknown` of late
    fault: Array  # (positions,) the latest verdict, and
    onset: Array  # when it was first given
    excess: Array  # the fading means of the health test, and
    steadier: Array  # its scores' state


@dataclass(frozen=True)
class Decision:
    calibrated: Calibrated
    faults: tuple[Fault, ...]
    health_test: HealthTest | None
    attribution: Attribution
    step: float
    memories: tuple[float, ...]  # of the evidence, in rows
    positions: int
    delays: AlarmDelays
    settings: DecisionSettings

    def start(self) -> DecisionState:
        return DecisionState(
            AlarmState.start(self.positions, self.delays),
            np.zeros((self.positions, len(self.faults) + 1)),
            np.zeros(self.positions),
            np.full(self.positions, NO_FAULT),
            np.full(self.positions, np.nan),
            np.zeros(len(self.health_test.shifted) + 1 if self.health_test else 0),
            fresh_steadier(2, self.delays),
        )

    def advance(self, state: DecisionState, observed: Observed) -> tuple[Verdicts, Array]:
        """The verdicts, and the notes (cells, signals) that say how an `unknown` is off."""
        features, calibrated, rows = observed.features, self.calibrated, len(observed.time)
        opinion = calibrated.estimator.judge(features)
        strength = opinion.strength / calibrated.limit
        pooled = pooled_strength(
            opinion, features, self.memories[LONG], self._recorded.sum(), self.delays, state.alarm
        )
        score = pooled.ravel() / calibrated.limit
        # A name holds while its alarm is fading: faint rows have little say, and a pause has none.
        say = np.clip(strength, self.settings.faintest, 1.0) ** self.settings.sharpness
        say[(score >= 1) & (strength * self.delays.hysteresis < 1)] = np.nan
        weighted = calibrated.which(opinion) * say[:, None]
        belief = fade(weighted.reshape(rows, -1), self.memories[MIDDLE], state.belief)
        belief = belief.reshape(weighted.shape)
        belief /= row_sum(belief)[:, None]
        first = belief[:, :-1].argmax(axis=1)
        second = _companion(opinion, first, self._sensor[:-2])
        taught = np.where(second >= 0, 1 - belief[:, -1], pick(belief, first))
        # What was long like no fault does not become a sensor's by holding still for a while.
        lead = (row_sum(weighted) - 2 * weighted[:, -1]).reshape(rows, -1)
        memory = self.settings.estrangement_memory * self.memories[LONG]
        familiar = fade(lead, memory, state.familiar).ravel() > -self.settings.estranged
        named = (score >= 1) & (taught >= belief[:, -1]) & familiar
        if self.health_test is not None:
            scores = self.health_test.scores(observed.tested, score >= 1, state.excess)
            scores = steady(
                scores.reshape(-1, len(state.steadier)), state.steadier, self.delays.hysteresis
            )
            amiss, unexplained = scores.reshape(-1, 2).T
            named &= ~((unexplained >= 1) & self._tested[first] & (second < 0))
            score = np.maximum(score, amiss)
        named &= ~(self._tested[first] & observed.astray & self.settings.doubts_predictions)
        broken = row_maximum(observed.broken)
        if broken.any():  # a sensor that reads nothing has no bias
            shifts = np.array([fault.is_shift for fault in self.faults])
            named &= ~(shifts[first] & pick(observed.broken, self._sensor[first]))
        abnormal = np.interp(score, calibrated.scores, calibrated.faulty_share)
        score, abnormal = np.maximum(score, broken), np.where(broken, 1.0, abnormal)
        fault = np.where(named, first, np.where(score >= 1, UNKNOWN_FAULT, NO_FAULT))
        second = np.where(named, second, NO_FAULT)

        each = belief[:, :-1] * abnormal[:, None]
        probability = np.where(
            named, pick(each, first), np.where(score < 1, 1 - abnormal, abnormal)
        )
        if opinion.present is not None:
            present = 1 / (1 + np.exp(-np.clip(opinion.present, -_SUREST, _SUREST)))
            both = second >= 0
            each = np.where(both[:, None], present * abnormal[:, None], each)
            probability = np.where(both, pick(each, first) * pick(present, second), probability)

        # A gain's effect is size / (1 + bend x size); this undoes that.
        stretch = 1 / np.maximum(1 - opinion.size * self._bend, self.settings.least_truth)
        sizes = opinion.size * stretch * self._unit
        unit = np.where(named, self._unit[first] * pick(stretch, first) ** 2, np.nan)
        size = np.where(named, pick(sizes, first), np.nan)
        slope = np.where(
            self._recorded[first], np.nan, pick(opinion.slope, first) * unit / self.step
        )
        suspects, directions = self._suspects(observed, fault, second)
        verdicts = Verdicts(
            score,
            fault,
            second,
            probability,
            size,
            pick(opinion.spread, first) * calibrated.interval[first] * unit,
            slope,
            self._onsets(state, observed, fault, size, slope),
            suspects,
            observed.outside,
            each,
            sizes,
        )
        return verdicts, directions

    def _onsets(
        self, state: DecisionState, observed: Observed, fault: Array, size: Array, slope: Array
    ) -> Array:
        """As the surest of the fault's filters has it, but no later than the verdict began.

        A filter notices growth late, and may remember an earlier fault's smearing. So one that
        grows is dated by the foot of its own line, unless that lies much earlier, as after a step.
        """
        onsets, named = np.full(len(fault), np.inf), np.flatnonzero(fault >= 0)
        readings = observed.features.readings[named, fault[named]]
        surest = pick(readings, readings[:, :, ODDS].argmax(axis=1))
        now = observed.time[named // self.positions]
        size, slope = size[named], slope[named]
        ramp_age = np.divide(size, slope, out=np.full(len(size), np.inf), where=size * slope > 0)
        age = now - surest[:, ONSET]
        oldest = np.where(age > _SETTLED * self.step, _NOTICED_LATE * age, age)
        rows_ago = np.round(np.where(ramp_age < oldest, ramp_age, age) / self.step)
        onsets[named] = np.where(surest[:, ODDS] > 0, now - rows_ago * self.step, np.inf)
        time = np.repeat(observed.time, self.positions)
        return np.minimum(onsets, beginnings(time, fault, state.fault, state.onset))

    def _suspects(self, observed: Observed, fault: Array, second: Array) -> tuple[Array, Array]:
        """The sensors at fault or broken, or else those whose residuals are the largest."""
        suspects = np.full((len(fault), SUSPECTS), -1)
        suspects[:, 0], suspects[:, 1] = self._sensor[fault], self._sensor[second]
        if (others := observed.broken & (suspects[:, :1] >= 0)).any():
            others &= (np.arange(others.shape[1]) != suspects[:, :2].T[:, :, None]).all(axis=0)
            suspects[:, -1] = np.where(others.any(axis=1), others.argmax(axis=1), -1)
        unclear = np.flatnonzero((fault != NO_FAULT) & (suspects[:, 0] < 0))
        signals = observed.broken.shape[1]
        directions = np.zeros((len(fault), signals), np.uint8)
        if len(unclear):
            found = self.attribution(observed.features, observed.tested, unclear, signals)
            listed = found.most_active(observed.broken[unclear], self.settings.as_restless)
            marks = (listed[:, :, None] == np.arange(signals)).any(axis=1)
            marks &= fault[unclear, None] == UNKNOWN_FAULT
            suspects[unclear], directions[unclear] = listed, found.directions * marks
        return suspects, directions

    @cached_property
    def _tested(self) -> Array:
        """Marks the faults that the health test allows for, so that its alarm rules them out."""
        outputs = self.attribution.owners[self.attribution.telling]
        return np.array([fault.is_shift and fault.signal in outputs for fault in self.faults])

    @cached_property
    def _unit(self) -> Array:
        return np.array([fault.typical if fault.sized else np.nan for fault in self.faults])

    @cached_property
    def _recorded(self) -> Array:
        """Such a fault is taught at steady sizes, so nothing has learned its slope."""
        return np.array([fault.is_recorded for fault in self.faults])

    @cached_property
    def _bend(self) -> Array:
        return np.array([fault.typical * fault.bend for fault in self.faults])

    @cached_property
    def _sensor(self) -> Array:
        return sensors_of(self.faults)


def sensors_of(faults: tuple[Fault, ...]) -> Array:
    """Each fault's sensor or -1, with two more entries for UNKNOWN_FAULT and NO_FAULT."""
    return np.array([*(f.signal if f.is_sensor else -1 for f in faults), -1, -1])


def _companion(opinion: Opinion, first: Array, sensors: Array) -> Array:
    """A second fault, on another sensor, that is likelier there than not along with the first."""
    if opinion.present is None:
        return np.full(len(first), NO_FAULT)
    same_sensor = (sensors >= 0) & (sensors == sensors[first, None])
    others = np.where(same_sensor, -np.inf, opinion.present)
    others[np.arange(len(first)), first] = -np.inf
    both = (others.max(axis=1) > 0) & (pick(opinion.present, first) > 0)
    return np.where(both, others.argmax(axis=1), NO_FAULT)


@kernel
def beginnings(time: Array, fault: Array, latest: Array, began: Array) -> Array:
    """When the verdict in each cell was first given; NaN for health."""
    times = np.empty(len(fault))
    for n in range(len(fault)):
        p = n % len(latest)
        if fault[n] != latest[p]:
            latest[p], began[p] = fault[n], np.nan if fault[n] == NO_FAULT else time[n]
        times[n] = began[p]
    return times
