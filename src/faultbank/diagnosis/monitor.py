"""The fitted chain from signals to verdicts, as arrays: `(state, rows) -> verdicts`."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from faultbank.core.numerics import Array, prefetched
from faultbank.diagnosis.decision import Decision, DecisionSettings, DecisionState, Observed
from faultbank.diagnosis.envelope import Envelope
from faultbank.diagnosis.frozen import FrozenCheck, FrozenState
from faultbank.diagnosis.window_decision import WindowDecision, WindowState
from faultbank.estimators.alarm import AlarmDelays
from faultbank.estimators.calibration import Calibrated
from faultbank.estimators.verdicts import Diagnosis, Verdicts
from faultbank.estimators.window import WindowDetector
from faultbank.evidence.class_gaussians import ClassGaussians
from faultbank.evidence.evidence import Evidence, EvidenceState
from faultbank.faults.catalogue import Fault
from faultbank.logs.log import Log, Moved
from faultbank.logs.sampling import Sampling
from faultbank.residuals.bank import Bank, BankState, observe
from faultbank.residuals.channels import best_channels
from faultbank.residuals.noise_scale import WIDEST

_LONG_LOG = 100_000  # values, from which it pays to give each stage a thread


@dataclass
class MonitorState:
    bank: BankState
    evidence: EvidenceState
    frozen: FrozenState
    wild: Array  # (positions, signals)
    decisions: dict[str, DecisionState | WindowState]
    blind: Array  # one value: the cells so far that had no residual at all


@dataclass(frozen=True)
class Monitor:
    bank: Bank
    evidence: Evidence
    envelope: Envelope
    frozen: FrozenCheck
    estimators: dict[str, Calibrated | WindowDetector]
    tested_bank: Bank | None = None  # `bank` without the test split, where that differs
    tested_class_gaussians: ClassGaussians | None = None
    delays: AlarmDelays = AlarmDelays()
    decision: DecisionSettings = DecisionSettings()
    widest: float = WIDEST  # the noise scale to expect where an input moves that never did

    @property
    def faults(self) -> tuple[Fault, ...]:
        return self.evidence.view.faults

    @property
    def sampling(self) -> Sampling:
        return self.evidence.sampling

    def start(self, estimators: Sequence[str]) -> MonitorState:
        positions = self.evidence.view.positions
        return MonitorState(
            BankState.start(self.bank),
            self.evidence.start(),
            self.frozen.start(positions),
            np.zeros((positions, len(self.envelope.low)), dtype=bool),
            {name: self._decisions[name].start() for name in estimators},
            np.zeros(1),
        )

    def advance(self, state: MonitorState, log: Log) -> Diagnosis:
        """The verdicts of each estimator that `state` was started for. `log` is not empty."""
        parts: dict[str, list[Verdicts]] = {name: [] for name in state.decisions}
        errors, predicted = [], []
        # On a long log the cores go to the stages, and the threads of BLAS would only contend.
        with threadpool_limits(1, "blas") if log.values.size > _LONG_LOG else nullcontext():
            for observed in self._observe(state, log):
                state.blind += np.count_nonzero(observed.features.blind)
                errors.append(observed.residuals[:, :, [*self._telling, -1]])
                predicted.append(observed.predicted)
                for name, decision in state.decisions.items():
                    parts[name].append(self._decisions[name].advance(decision, observed))
        verdicts = {name: Verdicts.joined(own) for name, own in parts.items()}
        found = np.concatenate(errors)
        return Diagnosis(
            verdicts,
            found[:, :, :-1],
            self.evidence.deviation[:, self._telling],
            self.bank.scaling,
            found[:, :, -1:],
            np.concatenate(predicted),
            self._by_inputs,
        )

    def as_tested(self) -> "Monitor":
        evidence = replace(
            self.evidence,
            class_gaussians=self.tested_class_gaussians or self.evidence.class_gaussians,
        )
        bank = self.tested_bank or self.bank
        return replace(
            self, bank=bank, evidence=evidence, tested_bank=None, tested_class_gaussians=None
        )

    def in_other_units(self, rows: Array) -> Array:
        return self.envelope.in_other_units(rows)

    def _observe(self, state: MonitorState, log: Log) -> Iterator[Observed]:
        nothing = np.zeros((*log.values.shape[:2], 0), dtype=bool)
        moved = log.moved or Moved(nothing, nothing)

        def filtered(rows: slice) -> tuple[slice, Array, Array]:
            calm = Log(log.time[rows], self.envelope.calmed(log.values[rows], state.wild))
            residuals, predicted = observe(self.bank, self.sampling, calm, state.bank)
            # Nothing is known of what such an input does, so it gets the widest noise scale.
            residuals[moved.inputs[rows].any(axis=2), -1] = self.widest
            return rows, residuals, predicted

        def weighed(piece: tuple[slice, Array, Array]) -> Observed:
            rows, residuals, predicted = piece
            values, features = (
                log.values[rows],
                self.evidence.advance(state.evidence, log[rows], residuals),
            )
            outside = self.envelope.outside(values) | moved.inputs[rows].any(axis=2)
            broken = np.dstack([self.frozen.advance(state.frozen, values), moved.outputs[rows]])
            by_cell = outside.ravel(), broken.reshape(len(features), -1)
            return Observed(log.time[rows], features, *by_cell, residuals, predicted)

        ahead = prefetched if log.values.size > _LONG_LOG else iter
        size = self.evidence.rows_at_once
        pieces = (slice(start, start + size) for start in range(0, len(log), size))
        return ahead(map(weighed, ahead(map(filtered, pieces))))

    @cached_property
    def _decisions(self) -> dict[str, Any]:
        view, owners = self.evidence.view, np.array([c.signal for c in self.bank.channels])
        return {
            name: WindowDecision(own, self.faults)
            if isinstance(own, WindowDetector)
            else Decision(
                own,
                self.faults,
                owners,
                self.sampling.step,
                view.memories,
                view.positions,
                self.delays,
                self.decision,
            )
            for name, own in self.estimators.items()
        }

    @cached_property
    def _telling(self) -> list[int]:
        return best_channels(self.bank.channels)

    @cached_property
    def _by_inputs(self) -> Array:
        free = [self.bank.channels[index].kind == "free_run" for index in self._telling]
        return np.array(free) & (self.evidence.view.positions == 1)
