"""The fitted chain from signals to verdicts, as arrays: `(state, rows) -> verdicts`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from faultbank.core.numerics import Array, prefetched, row_sum
from faultbank.estimators.verdicts import NO_FAULT, SUSPECTS, UNKNOWN_FAULT, Diagnosis, Verdicts
from faultbank.faults.catalogue import Fault
from faultbank.format1.alarm import HYSTERESIS, Novelty, fresh_steadier, steady
from faultbank.format1.bank import Bank, BankState, run_bank
from faultbank.format1.calibration import Calibrated
from faultbank.format1.cues import Clues
from faultbank.format1.envelope import Envelope
from faultbank.format1.evidence import Evidence, EvidenceState
from faultbank.format1.fit import DOUBTS, DoubtState, Fit
from faultbank.format1.glr import Glr
from faultbank.format1.mlp import Mlp
from faultbank.format1.onset import OnsetState
from faultbank.format1.opinion import Opinion, pick
from faultbank.format1.smoothing import FadingMean
from faultbank.format1.view import REACH
from faultbank.identify.regressors import with_neighbours
from faultbank.logs.log import Log
from faultbank.logs.sampling import Sampling
from faultbank.residuals.channels import best_channels

_BELIEF_MEMORY = 3.0
_LONG_LOG = 100_000  # values, from which it pays to give each stage a thread
_HALO = 0.5
_ROWS_OUTSIDE = 0.3  # of the recent ones, above which no output sensor is blamed


@dataclass
class DecisionState:
    steadier: Array
    belief: FadingMean
    away: FadingMean
    doubts: DoubtState
    onset: OnsetState


@dataclass
class MonitorState:
    bank: BankState
    evidence: EvidenceState
    decisions: dict[str, DecisionState]
    blind: Array  # one value: the cells so far that had no residual at all


@dataclass(frozen=True)
class Monitor:
    sampling: Sampling
    bank: Bank
    evidence: Evidence
    envelope: Envelope
    novelty: Novelty
    novelty_limit: float
    fit: Fit
    estimators: dict[str, Calibrated]

    @property
    def faults(self) -> tuple[Fault, ...]:
        return self.evidence.view.faults

    def start(self, estimators: Sequence[str]) -> MonitorState:
        view = self.evidence.view
        decisions = {
            name: DecisionState(
                fresh_steadier(2 * view.positions),
                FadingMean.start(view.positions * len(self.faults)),
                FadingMean.start(view.positions),
                DoubtState.start(view.positions),
                OnsetState.start(view.windows[-1], view.positions, len(self.faults)),
            )
            for name in estimators
        }
        return MonitorState(
            BankState.start(self.bank), self.evidence.start(), decisions, np.zeros(1)
        )

    def advance(self, state: MonitorState, log: Log) -> Diagnosis:
        """The verdicts of each estimator that `state` was started for. `log` is not empty."""
        parts: dict[str, list[Verdicts]] = {name: [] for name in state.decisions}
        errors, telling = [], best_channels(self.bank.channels)
        for rows, residuals, clues in self._observe(state, log):
            errors.append(residuals[:, :, telling])
            state.blind += np.count_nonzero(row_sum(np.abs(clues.trace)) == 0)
            for name, decision in state.decisions.items():
                parts[name].append(self._decide(self.estimators[name], decision, rows, clues))
        verdicts = {name: Verdicts.joined(own) for name, own in parts.items()}
        usual = self.evidence.spread[:, telling]
        return Diagnosis(verdicts, np.concatenate(errors), usual, self.bank.scaling)

    def as_tested(self) -> "Monitor":
        return self

    def in_other_units(self, rows: Array) -> Array:
        return self.envelope.in_other_units(rows)

    def _observe(self, state: MonitorState, log: Log) -> Iterator[tuple[Log, Array, Clues]]:
        ahead = prefetched if log.values.size > _LONG_LOG else iter
        size = self.evidence.rows_at_once
        chunks = [log[start : start + size] for start in range(0, len(log), size)]
        residuals = ahead(run_bank(self.bank, self.sampling, rows, state.bank) for rows in chunks)
        return ahead(
            (rows, own, self.evidence.advance(state.evidence, rows.values, own))
            for rows, own in zip(chunks, residuals, strict=True)
        )

    def _decide(
        self, calibrated: Calibrated, state: DecisionState, log: Log, clues: Clues
    ) -> Verdicts:
        grid = log.values.shape[:2]
        opinion = calibrated.estimator.judge(clues)
        novelty = self.novelty(clues.energy, clues.ripple) / self.novelty_limit
        strength, lingering = opinion.strength / calibrated.limit, self._lingering(clues)
        if isinstance(calibrated.estimator, Mlp):
            # A few healthy rows that fool the network can lift its limit above a lasting fault.
            strength = np.maximum(strength, np.minimum(opinion.strength, lingering))
        if grid[1] > 1:
            strength = _without_halo(strength.reshape(grid), opinion, calibrated.interval).ravel()
        raw = np.column_stack([strength, novelty])
        taught, novel = steady(raw.reshape(len(log), -1), state.steadier).reshape(-1, 2).T

        # Weighted by strength, so that a name holds while an alarm is fading.
        weighted = calibrated.which(opinion) * np.clip(raw[:, :1], 1e-6, 1.0)
        belief = state.belief.advance(weighted.reshape(len(log), -1), _BELIEF_MEMORY)
        belief = belief.reshape(len(clues), -1)
        belief /= row_sum(belief)[:, None]
        first = belief.argmax(axis=1)
        second = _companion(opinion, first, self._sensor[:-2])

        outside = self.envelope.outside(log.values).ravel()
        away = state.away.advance(outside.reshape(grid), 4 * _BELIEF_MEMORY).ravel()
        excused = (away > _ROWS_OUTSIDE) & self._is_output_sensor[first]
        fits, held = self._test_fit(state, clues, first, taught >= 1, HYSTERESIS * lingering)
        named, novel = (taught >= 1) & (fits | (second >= 0)) & ~excused, np.maximum(novel, held)
        if grid[1] > 1:  # a named fault also disturbs the residuals of the cells around it
            explained = np.repeat(named.reshape(grid).any(axis=1), grid[1])
            novel = np.where(explained, np.minimum(novel, taught), novel)
        score = np.maximum(taught, novel)
        fault = np.where(named, first, np.where(score >= 1, UNKNOWN_FAULT, NO_FAULT))

        abnormal = np.interp(score, calibrated.scores, calibrated.faulty_share)
        each = belief * abnormal[:, None]
        probability = np.where(
            named, pick(each, first), np.where(score < 1, 1 - abnormal, abnormal)
        )
        second = np.where(named, second, NO_FAULT)
        if opinion.present is not None:
            present = 1 / (1 + np.exp(-np.clip(opinion.present, -50, 50)))
            both = second >= 0
            each = np.where(both[:, None], present * abnormal[:, None], each)
            probability = np.where(both, pick(each, first) * pick(present, second), probability)
        unit = np.where(named, self._unit[first], np.nan)
        onset = state.onset.advance(log.time, clues.trace.reshape(*grid, -1), fault.reshape(grid))
        return Verdicts(
            score,
            fault,
            second,
            probability,
            pick(opinion.size, first) * unit,
            pick(opinion.spread, first) * calibrated.interval[first] * unit,
            pick(opinion.slope, first) * unit / self.sampling.step,
            onset.ravel(),
            self._suspects(clues, fault, second),
            outside,
            each,
            opinion.size * self._unit,
        )

    def _lingering(self, clues: Clues) -> Array:
        glr = self.estimators["glr"]
        assert isinstance(glr.estimator, Glr)
        return glr.estimator.lingering(clues) / glr.limit

    def _test_fit(
        self, state: DecisionState, clues: Clues, fault: Array, alarm: Array, lingering: Array
    ) -> tuple[Array, Array]:
        """Whether the fault accounts for the alarm so far, and a score that bridges its lulls.

        Only a taught fault is known to have cleared when the latest rows look healthy.
        """
        longest = self.evidence.view.windows[-1]
        doubts, heeded = np.zeros((len(clues), DOUBTS)), np.flatnonzero(alarm | (lingering >= 1))
        if len(heeded):
            doubts[heeded] = self.fit.doubts(clues[heeded], fault[heeded])
        fits, rows = state.doubts.advance(doubts, fault, alarm, lingering >= 1, 4.0 * longest)
        return fits, np.where(~fits & (rows > longest / 2), lingering, 0.0)

    def _suspects(self, clues: Clues, fault: Array, second: Array) -> Array:
        """The sensors at fault, or else the signals whose residuals are the most restless."""
        suspects = np.full((len(fault), SUSPECTS), -1)
        suspects[:, 0], suspects[:, 1] = self._sensor[fault], self._sensor[second]
        unclear = np.flatnonzero((fault != NO_FAULT) & (suspects[:, 0] < 0))
        if len(unclear):
            owners = np.array([channel.signal for channel in self.bank.channels])
            signals = np.unique(owners)
            activity = clues.activity[unclear]
            unrest = np.column_stack([activity[:, owners == s].max(axis=1) for s in signals])
            ranked = np.argsort(-unrest, axis=1)[:, :SUSPECTS]
            levels = np.take_along_axis(unrest, ranked, axis=1)
            listed = np.where(levels >= 0.4 * levels[:, :1], signals[ranked], -1)
            suspects[unclear, : listed.shape[1]] = listed
        return suspects

    @cached_property
    def _unit(self) -> Array:
        return np.array([fault.typical if fault.sized else np.nan for fault in self.faults])

    @cached_property
    def _sensor(self) -> Array:
        """Each fault's sensor or -1, with two more entries for NO_FAULT and UNKNOWN_FAULT."""
        return np.array([*(f.signal if f.is_sensor else -1 for f in self.faults), -1, -1])

    @cached_property
    def _is_output_sensor(self) -> Array:
        return self._sensor[:-2] >= len(self.envelope.centre)


def _without_halo(strength: Array, opinion: Opinion, interval: Array) -> Array:
    """Turn down the cells whose fault would be well under half of one that alarms near them."""
    fault = opinion.logits.argmax(axis=1)
    doubt = pick(opinion.spread, fault) * interval[fault] / 2
    size = np.maximum(np.abs(pick(opinion.size, fault)) - doubt, 0).reshape(strength.shape)
    around = with_neighbours(size * (strength >= 1), REACH + 1).max(axis=2)
    return strength * np.minimum(size / (_HALO * around + 1e-12) + (around == 0), 1) ** 2


def _companion(opinion: Opinion, first: Array, sensors: Array) -> Array:
    """A second fault, on another sensor, that is likelier there than not along with the first."""
    if opinion.present is None:
        return np.full(len(first), NO_FAULT)
    same_sensor = (sensors >= 0) & (sensors == sensors[first, None])
    others = np.where(same_sensor, -np.inf, opinion.present)
    others[np.arange(len(first)), first] = -np.inf
    both = (others.max(axis=1) > 0) & (pick(opinion.present, first) > 0)
    return np.where(both, others.argmax(axis=1), NO_FAULT)
