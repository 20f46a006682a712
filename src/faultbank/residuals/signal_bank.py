"""The residual bank of a 1-D plant: innovation, free-run and cross-signal residuals."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from faultbank.core.kernels import kernel
from faultbank.core.numerics import Array
from faultbank.core.smoothing import fade
from faultbank.identify.dead_time import DeadTimes
from faultbank.identify.ensemble import Ensemble, filtered, fresh_filters
from faultbank.identify.regressors import LAGS, Lifting, fresh_taps, tap
from faultbank.residuals.channels import BRIDGED_ROWS, Channel
from faultbank.residuals.kalman import KalmanBank, KalmanState, ObserverBank
from faultbank.residuals.noise_scale import NoiseScale
from faultbank.residuals.scaling import Scaling
from faultbank.residuals.skill import Skill
from faultbank.residuals.tracker import ParameterTracker, TrackerState
from faultbank.residuals.whiteness import RunningTests, fresh_running_tests, running_tests

OUTPUT_TIME_CONSTANTS = (4.0,)  # rows
LINEAR_KINDS = frozenset({"innovation", "free_run", "cross", "observer"})  # in the outputs


class GapSettings(NamedTuple):
    bridged_rows: int = BRIDGED_ROWS
    settling_rows: int = 12  # after a longer gap, until the other signals' filters have caught up
    slowdown: int = 3  # filters that were fed a stale input take so many times longer to settle
    staleness: float = 1.0  # the noise scale for each row that an input is held, after the first


@dataclass
class SignalBankState:
    kalman: KalmanState
    observers: Array
    simulation: Array
    input_taps: Array
    output_taps: Array
    input_filters: Array
    causes: Array  # of a wider noise scale, averaged so far
    last_error: Array  # (outputs,) the latest free-run error of each
    silent: Array  # (signals,) rows since each had a value
    age: Array  # rows for which the inputs have been known, and how many count as one
    resumed: Array  # one value: rows since any signal was silent for longer than is bridged
    tests: Array
    tracker: TrackerState | None
    delayed: Array | None = None  # the past of the inputs that have a dead time


class Prediction(NamedTuple):
    """What the inputs alone say."""

    taps: Array  # (time, taps, lifted inputs)
    expected: Array  # (time, outputs)
    disagreement: Array
    age: Array
    resumed: Array
    held: Array  # rows for which the stalest input has been


@dataclass(frozen=True)
class SignalBank:
    """Residuals in healthy standard deviations of their signal, one of each kind per output.

    innovation  y less its prediction from its own past and the inputs
    free_run    y less its prediction from the inputs alone
    cross       y less its prediction from the inputs and the other outputs
    """

    scaling: Scaling
    lifting: Lifting
    kalman: KalmanBank  # its inputs are the lifted ones and a constant 1
    simulation: ObserverBank
    simulated: Array  # (outputs,) whether the ARX model runs free better than the regression
    time_constants: Array
    weights: Array  # (input taps + output taps + 1, free-run and cross residuals)
    kinds: tuple[str, ...]
    noise_scale: NoiseScale
    ensemble: Ensemble | None = None
    observers: ObserverBank | None = None
    tracker: ParameterTracker | None = None
    skill: Skill | None = None
    dead_times: DeadTimes = DeadTimes()
    output_time_constants: tuple[float, ...] = OUTPUT_TIME_CONSTANTS
    gaps: GapSettings = GapSettings()
    tests: RunningTests = RunningTests()

    @property
    def inputs(self) -> int:
        return len(self.lifting.low) - len(self.dead_times.inputs)

    @cached_property
    def channels(self) -> list[Channel]:
        outputs = range(self.inputs, len(self.scaling.centre))
        return [Channel(kind, signal) for kind in self.kinds for signal in outputs]

    def start(self) -> SignalBankState:
        outputs = len(self.simulated)
        return SignalBankState(
            self.kalman.start(),
            np.zeros((1, *self.simulation.a.shape)),
            np.zeros((1, *self.simulation.a.shape)),
            fresh_taps(self.lifting.widths[-1], self.time_constants),
            fresh_taps(outputs, self.output_time_constants),
            fresh_filters(self.inputs),
            np.full(4, np.nan),
            np.full(outputs, np.nan),
            np.full(self.inputs + outputs, self.gaps.bridged_rows),
            np.array([-1, 1]),
            np.array([self.gaps.settling_rows - LAGS]),  # at a start only the lags are unknown
            fresh_running_tests(outputs),
            None if self.tracker is None else self.tracker.start(),
            self.dead_times.start() if self.dead_times.inputs else None,
        )

    def advance(self, state: SignalBankState, values: Array) -> Array:
        """(time, 1, signals) -> (time, 1, channels + 1), the last being their noise scale."""
        return self.observe(state, values)[0]

    def observe(self, state: SignalBankState, values: Array) -> tuple[Array, Array]:
        """The residuals, and (time, 1, outputs) what each output should read, even if missing."""
        standard = self.scaling(values[:, 0])
        y, said = np.ascontiguousarray(standard[:, self.inputs :]), self.predict(state, standard)
        assets = len(state.resumed)
        drive, runs = _drive(said.taps, assets), _by_run(y, assets)
        found, predicted = {"free_run": y - said.expected}, said.expected
        if "cross" in self.kinds:
            # Through a gap, an output is taken to keep its distance from the prediction.
            filled = said.expected + fade(found["free_run"], 1, state.last_error)
            cross = self._cross(state, said.taps, filled)
            found["cross"] = np.where(
                said.resumed[:, None] < self.gaps.settling_rows, np.nan, cross
            )
            predicted = predicted if self.inputs else filled - cross
        innovation, variance = map(_by_row, self.kalman.run(drive, runs, state.kalman))
        # Scaled to the steady variance, so that neither the start nor a gap's end stands out.
        found["innovation"] = innovation * np.sqrt(self.kalman.variance / variance)
        if self.observers is not None:
            found["observer"] = _by_row(self.observers.run(drive, runs, state.observers))
        if self.tracker is not None and state.tracker is not None:
            found["parameters"] = self.tracker.advance(state.tracker, drive[0], y).drift
        if not found.keys() >= set(self.kinds):
            found |= running_tests(
                found["innovation"] / np.sqrt(self.kalman.variance), state.tests, self.tests
            )

        residuals = np.empty((len(y), len(self.kinds) * y.shape[1] + 1))
        unknown = np.where(said.age[:, None] > 0, 0 * y, np.nan)
        for index, kind in enumerate(self.kinds):
            residuals[:, index * y.shape[1] : (index + 1) * y.shape[1]] = found[kind] + unknown
        causes = self.noise_scale.causes(
            said.taps[:, :, : self.inputs], said.disagreement, state.causes
        )
        reach = self.skill.reach(said.expected) if self.skill else 0.0
        stale = self.gaps.staleness * np.maximum(said.held - 1, 0)
        residuals[:, -1] = self.noise_scale(causes, said.age, np.maximum(reach, stale))
        predicted = np.where(said.age[:, None] > 0, self.scaling.restored(predicted), np.nan)
        return residuals[:, None], predicted[:, None]

    def predict(self, state: SignalBankState, standard: Array) -> Prediction:
        """From scaled signals (time, signals). A missing input holds its last value."""
        u, outputs = standard[:, : self.inputs], len(self.simulated)
        driving = u if state.delayed is None else self.dead_times(u, state.delayed)
        taps = tap(self.lifting(driving), self.time_constants, state.input_taps)
        if state.age[0] < 0:
            state.observers[:] = state.simulation[:] = self.simulation.at_rest(
                _drive(taps[:1], 1)[0]
            )
        resumed, age, held = _count_silence(
            standard, self.inputs, self.gaps, state.silent, state.age, state.resumed
        )
        free_run = self.weights[: taps[0].size, :outputs]
        expected = -(taps.reshape(len(u), len(free_run)) @ free_run + self.weights[-1, :outputs])
        if self.simulated.any():
            assets = len(state.simulation)
            runs = _drive(taps, assets), _by_run(0 * expected, assets), state.simulation
            expected = np.where(self.simulated, -_by_row(self.simulation.run(*runs)), expected)
        disagreement = np.zeros(len(u))
        if self.ensemble is not None:
            expected, disagreement = self.ensemble(
                filtered(u, state.input_filters, self.ensemble.time_constants), expected
            )
        if self.skill is not None:
            expected = self.skill(expected)
        return Prediction(taps, expected, disagreement, age, resumed, held)

    def step_response(self, weights: Array) -> Array:
        """(sums, outputs, channels): the residuals' response to a unit step on each output,
        summed over time with each row of `weights` (sums, time). All kinds must be linear.

        An output reaches only its own filters, and the cross residuals through its taps.
        """
        rows, outputs = weights.shape[1], len(self.simulated)
        still, step = np.zeros((1, rows, len(self.simulation.D))), np.ones((1, rows, outputs))
        constants = np.array(self.output_time_constants)
        taps = tap(np.ones((rows, 1)), constants, np.zeros_like(fresh_taps(1, constants)))[:, :, 0]
        to_cross = self.weights[-1 - taps.shape[1] * outputs : -1, outputs:]
        filters = {"innovation": self.kalman.steady, "observer": self.observers}

        def response(kind: str) -> Array:
            if kind == "cross":
                return np.tensordot(weights @ taps, to_cross.reshape(-1, outputs, outputs), 1)
            own = (
                step if (bank := filters.get(kind)) is None else bank.run(still, step + bank.level)
            )
            return (weights @ own[0])[:, :, None] * np.eye(outputs)

        return np.dstack([response(kind) for kind in self.kinds])

    def _cross(self, state: SignalBankState, taps: Array, y: Array) -> Array:
        output_taps = tap(y, np.array(self.output_time_constants), state.output_taps).reshape(
            len(y), -1
        )
        weights, split = self.weights[:, y.shape[1] :], taps[0].size
        cross = taps.reshape(len(y), split) @ weights[:split] + weights[-1]
        return cross + output_taps @ weights[split:-1]


def _drive(taps: Array, assets: int) -> Array:
    return _by_run(np.column_stack([taps[:, 0], np.ones(len(taps))]), assets)


def _by_run(rows: Array, assets: int) -> Array:
    """From rows that the assets take in turns, to (assets, time, ·)."""
    return rows.reshape(-1, assets, rows.shape[1]).swapaxes(0, 1)


def _by_row(runs: Array) -> Array:
    return runs.swapaxes(0, 1).reshape(-1, runs.shape[2])


@kernel
def _count_silence(
    signals: Array, inputs: int, gaps: GapSettings, silences: Array, all_ages: Array, resumed: Array
) -> tuple[Array, Array, Array]:
    """For each row: how long all signals have been known, how long the inputs, and how long one
    of those has been missing."""
    since, ages, held = np.zeros((3, len(signals)), np.int64)
    for t in range(len(signals)):
        own, width = t % len(resumed), signals.shape[1]
        silent, age = silences[own * width : (own + 1) * width], all_ages[2 * own : 2 * own + 2]
        age[0], resumed[own] = max(age[0], 0) + 1, resumed[own] + 1
        for j in range(len(silent)):
            silent[j] = silent[j] + 1 if np.isnan(signals[t, j]) else 0
            held[t] = max(held[t], silent[j] * (j < inputs))
            if silent[j] > gaps.bridged_rows:
                resumed[own] = 0
                if j < inputs:
                    age[1] = gaps.slowdown if age[0] > 1 else age[1]
                    age[0] = 0
        since[t], ages[t] = resumed[own], (age[0] + age[1] - 1) // age[1]
    return since, ages, held
