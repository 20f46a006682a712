"""The residual bank of a 1-D plant: innovation, free-run and cross-signal residuals."""

from dataclasses import dataclass

import numpy as np

from faultbank.core.kernels import kernel
from faultbank.core.numerics import Array
from faultbank.format1.spread import SpreadModel
from faultbank.identify.regressors import LAGS, Lifting, fresh_taps, tap
from faultbank.residuals.channels import Channel
from faultbank.residuals.kalman import KalmanBank, KalmanState, ObserverBank
from faultbank.residuals.scaling import Scaling
from faultbank.residuals.tracker import ParameterTracker, TrackerState
from faultbank.residuals.whiteness import fresh_running_tests, running_tests

OUTPUT_TIME_CONSTANTS = np.array([4.0])
_UNMOVED = 0.1  # standard deviations: an input that returns this near was rightly held
_OUTPUT_MEMORY = 30  # rows until the output taps have forgotten a gap


@dataclass
class SignalBankState:
    kalman: KalmanState
    observers: Array
    simulation: Array
    input_taps: Array
    output_taps: Array
    counters: Array  # age, rows to wait for inputs and for outputs, rows held, and 1 once begun
    tests: Array
    tracker: TrackerState | None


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
    warm_up: Array  # (kinds,) rows that each needs to forget its start
    observers: ObserverBank | None = None
    tracker: ParameterTracker | None = None
    spread: SpreadModel | None = None

    @property
    def inputs(self) -> int:
        return len(self.lifting.low)

    @property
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
            fresh_taps(outputs, OUTPUT_TIME_CONSTANTS),
            np.zeros(5, dtype=np.int64),
            fresh_running_tests(outputs),
            None if self.tracker is None else self.tracker.start(),
        )

    def advance(self, state: SignalBankState, values: Array) -> Array:
        """(time, 1, signals) -> (time, 1, channels + 1), the last being their expected spread."""
        standard = self.scaling(values[:, 0])
        u, y = standard[:, : self.inputs], np.ascontiguousarray(standard[:, self.inputs :])
        input_taps = tap(self.lifting(u), self.time_constants, state.input_taps)
        output_taps = tap(y, OUTPUT_TIME_CONSTANTS, state.output_taps)
        drive = np.column_stack([input_taps[:, 0], np.ones(len(y))])[None]
        if not state.counters[-1]:
            state.counters[-1] = 1
            state.observers[:] = state.simulation[:] = self.simulation.at_rest(drive[:, 0])

        innovation, variance = self.kalman.run(drive, y[None], state.kalman)
        # Scaled to the steady variance, so that neither the start nor a gap's end stands out.
        found = {"innovation": innovation[0] * np.sqrt(self.kalman.variance / variance[0])}
        split = input_taps[0].size
        regressed = input_taps.reshape(len(y), split) @ self.weights[:split] + self.weights[-1]
        regressed += output_taps.reshape(len(y), -1) @ self.weights[split:-1]
        found["free_run"], found["cross"] = regressed[:, : y.shape[1]], regressed[:, y.shape[1] :]
        if self.simulated.any():
            simulated = self.simulation.run(drive, y[None], state.simulation)[0]
            found["free_run"] = np.where(self.simulated, simulated, found["free_run"])
        if self.observers is not None:
            found["observer"] = self.observers.run(drive, y[None], state.observers)[0]
        if self.tracker is not None and state.tracker is not None:
            found["parameters"] = self.tracker.advance(state.tracker, drive[0], y).drift
        if not found.keys() >= set(self.kinds):
            found |= running_tests(found["innovation"] / np.sqrt(self.kalman.variance), state.tests)

        residuals = np.stack([found[kind] for kind in self.kinds], axis=1)
        cross = self.kinds.index("cross") if "cross" in self.kinds else -1
        lags = max(len(self.simulation.a), LAGS)
        _blank_untrusted(residuals, standard, input_taps, self.warm_up, cross, lags, state.counters)
        spread = self.spread(input_taps, self.lifting) if self.spread else np.ones(len(y))
        return np.column_stack([residuals.reshape(len(y), -1), spread])[:, None]


@kernel
def _blank_untrusted(
    residuals: Array,
    signals: Array,
    taps: Array,
    warm_up: Array,
    cross: int,
    lags: int,
    counters: Array,
) -> None:
    """NaN into (time, kinds, outputs) while a filter remembers its start or a missing value."""
    inputs = signals.shape[1] - residuals.shape[2]
    age, input_wait, output_wait, held = counters[0], counters[1], counters[2], counters[3]
    warm = warm_up.max() + 1
    for t in range(len(signals)):
        input_gap = output_gap = False
        for j in range(signals.shape[1]):
            if np.isnan(signals[t, j]):
                if j < inputs:
                    input_gap = True
                else:
                    output_gap = True
                    residuals[t, :, j - inputs] = np.nan
        if input_gap:
            held, input_wait = min(held + 1, 1000), max(input_wait, 1)
        elif held:
            moved = np.abs(taps[t, 0, :inputs] - taps[t, 1, :inputs]).max()
            if held > LAGS or moved > _UNMOVED:  # held for long, it misleads more than a new start
                age, input_wait = max(age - held * (2 + warm // 8), -warm), lags
            held = 0
        if output_gap:
            output_wait = min(output_wait + 2 * LAGS, _OUTPUT_MEMORY)
        for kind in range(len(warm_up)):
            if age < warm_up[kind] or input_wait > 0 or (kind == cross and output_wait > 0):
                residuals[t, kind] = np.nan
        age = min(age + 1, warm)
        input_wait, output_wait = max(input_wait - 1, 0), max(output_wait - 1, 0)
    counters[0], counters[1], counters[2], counters[3] = age, input_wait, output_wait, held
