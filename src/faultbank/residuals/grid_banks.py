"""Residual banks of 2-D plants. Each gives (time, positions, channels + 1), like a SignalBank."""

from dataclasses import dataclass, replace

import numpy as np

from faultbank.core.kernels import kernel
from faultbank.core.numerics import Array
from faultbank.identify.grid import REACH, GridModel
from faultbank.identify.regressors import LAGS, fresh_taps
from faultbank.residuals.channels import Channel
from faultbank.residuals.finite_memory import FiniteMemoryObserver
from faultbank.residuals.kalman_2d import Kalman2d, Kalman2dState
from faultbank.residuals.scaling import Scaling


@dataclass
class GridState:
    wait: Array  # (positions, 2) rows left to wait after a gap in the inputs, and in the outputs
    recent: Array  # the taps, or the last rows
    filters: list[Kalman2dState]


@dataclass(frozen=True)
class IdentifiedGridBank:
    """The residuals of a model that was identified from grid logs."""

    scaling: Scaling
    model: GridModel
    warm_up: int

    @property
    def channels(self) -> list[Channel]:
        outputs = range(self.model.inputs, len(self.scaling.centre))
        return [Channel(kind, signal) for kind in self.model.kinds for signal in outputs]

    def start(self) -> GridState:
        positions = len(self.model.weights)
        taps = fresh_taps(positions * len(self.scaling.centre), self.model.time_constants)
        return GridState(np.tile([self.warm_up, LAGS - 1], (positions, 1)), taps, [])

    def advance(self, state: GridState, values: Array) -> Array:
        standard, inputs = self.scaling(values), self.model.inputs
        residuals = self.model.residuals(standard, state.recent)
        blind = _blind(
            _gaps(standard, inputs), np.array([self.warm_up + 1, LAGS]), REACH, state.wait
        )
        for index, kind in enumerate(self.model.kinds):
            residuals[blind[..., 0] | (blind[..., 1] & (kind != "free_run")), index] = np.nan
        residuals += 0 * standard[:, :, None, inputs:]  # NaN where the output itself is missing
        return _with_unit_noise_scale(residuals)


@dataclass(frozen=True)
class KalmanGridBank:
    """The innovations of the 2-D Kalman filter and, for a stable model, its free-run errors."""

    scaling: Scaling
    nominal: Array  # (positions, signals) the readings that the model's zero stands for
    kalman: Kalman2d
    free_run: bool
    warm_up: int
    gap_memory: int = 8  # rows for which the filter is distrusted after a missing value

    @property
    def channels(self) -> list[Channel]:
        outputs = range(self.kalman.system.B0.shape[1], self.nominal.shape[1])
        return [
            Channel(k, s) for k in ("innovation", "free_run")[: 1 + self.free_run] for s in outputs
        ]

    def start(self) -> GridState:
        wait = np.tile([self.warm_up, 0], (len(self.nominal), 1))
        return GridState(wait, np.zeros(0), [self.kalman.start() for _ in range(1 + self.free_run)])

    def advance(self, state: GridState, values: Array) -> Array:
        inputs, reach = self.kalman.system.B0.shape[1], 1e6 * self.scaling.scale
        deviation = np.clip(values - self.nominal, -reach, reach)
        u, y = np.nan_to_num(deviation[..., :inputs]), deviation[..., inputs:]
        filters = self.kalman, replace(self.kalman, gain=np.zeros_like(self.kalman.gain[:1]))
        errors = [
            f.run(u, y, None, s).innovations for f, s in zip(filters, state.filters, strict=False)
        ]
        residuals = np.stack(errors, axis=2) / self.scaling.scale[inputs:]
        blind = _blind(
            _gaps(values, inputs), np.array([self.warm_up + 1, self.gap_memory]), REACH, state.wait
        )
        residuals[blind[..., 0]] = residuals[blind[..., 1], 0] = np.nan
        return _with_unit_noise_scale(residuals)


@dataclass(frozen=True)
class ObserverGridBank:
    """Each cell's reconstruction errors, from the latest window that is centred on it."""

    scaling: Scaling
    nominal: Array
    observers: tuple[FiniteMemoryObserver, ...]

    @property
    def channels(self) -> list[Channel]:
        inputs = self.nominal.shape[1] - self.observers[0].to_residual.shape[2]
        return [
            Channel(f"observer_{index}", inputs + sensor)
            for index, observer in enumerate(self.observers)
            for sensor in observer.sensors
        ]

    def start(self) -> GridState:
        recent = np.full((self.observers[0].window[0], *self.nominal.shape), np.nan)
        return GridState(np.zeros(0, dtype=np.int64), recent, [])

    def advance(self, state: GridState, values: Array) -> Array:
        reach = 1e6 * self.scaling.scale
        rows = np.concatenate([state.recent, np.clip(values - self.nominal, -reach, reach)])
        state.recent = rows[-len(state.recent) :].copy()
        data = self.observers[0].windows(rows[..., :0], rows)
        cells = np.arange(len(self.nominal))
        first = np.clip(cells - self.observers[0].window[1] // 2, 0, data.shape[1] - 1)
        absent, data = np.isnan(data[:, first]), np.nan_to_num(data[:, first])
        # (positions, channels, data)
        maps = np.hstack(
            [o.to_residual[-1][:, list(o.sensors)][cells - first] for o in self.observers]
        )
        residuals = np.einsum("tpd,pcd->tpc", data, maps)
        residuals[np.einsum("tpd,pcd->tpc", absent, np.abs(maps) > 1e-12)] = np.nan
        return _with_unit_noise_scale(
            residuals / self.scaling.scale[[c.signal for c in self.channels]]
        )


def _gaps(values: Array, inputs: int) -> Array:
    absent = np.isnan(values)
    return np.dstack([absent[..., :inputs].any(axis=2), absent[..., inputs:].any(axis=2)])


def _with_unit_noise_scale(residuals: Array) -> Array:
    grid = residuals.shape[:2]
    return np.dstack([residuals.reshape(*grid, -1), np.ones(grid)])


@kernel
def _blind(gaps: Array, memory: Array, reach: int, wait: Array) -> Array:
    """Marks (time, positions, 2) for `memory` rows from a gap, and as far as `reach` from it."""
    blind = np.empty_like(gaps)
    for t in range(len(gaps)):
        for kind in range(2):
            for p in range(len(wait)):
                if gaps[t, p, kind]:
                    wait[max(p - reach, 0) : p + reach + 1, kind] = memory[kind]
            for p in range(len(wait)):
                blind[t, p, kind] = wait[p, kind] > 0
                wait[p, kind] = max(wait[p, kind] - 1, 0)
    return blind
