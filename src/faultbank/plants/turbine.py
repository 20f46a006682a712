"""The gas turbine as a study's plant: how its runs differ, its faults, and its sensors' noise."""

from functools import cache
from typing import ClassVar, Literal

import numpy as np
import scipy.signal
from pydantic import Field

from faultbank.core.numerics import Array
from faultbank.core.settings import Settings
from faultbank.plants import turbine_physics as physics
from faultbank.plants.plant import MOST_ROWS, Scenario, random_levels

_LEAD_IN = 150  # rows in which a run leaves the reference point, before its log begins
_SWAY_PERIODS = 3.0, 5.0  # s
_TEMPERATURE_ACCURACY = 1.5  # K
_ACCURACY = {"av": 0.02, "p2": 0.01, "wt": 0.01, "p3": 0.02, "p4": 0.02, "p5": 0.02, "p7": 0.02}
_INFERRED_ACCURACY = 0.05  # flows, torques and power


class Turbine(Settings):
    kind: Literal["turbine"] = "turbine"
    noise: bool = True
    duration: float = Field(90.0, ge=8, le=MOST_ROWS * physics.STEP)
    speed_swing: float = Field(0.025, ge=0, le=0.1)  # share of the reference speed
    speed_sway: float = Field(0.015, ge=0, le=0.05)  # without it a fuel lag could stay hidden
    valve_swing: float = Field(5.0, ge=0, le=15)  # degrees
    ambient_temperature_swing: float = Field(0.0, ge=0, le=30)  # K, from run to run
    ambient_pressure_swing: float = Field(0.0, ge=0, le=10_000)  # Pa

    inputs: ClassVar[tuple[str, ...]] = physics.SIGNALS[:2]
    outputs: ClassVar[tuple[str, ...]] = physics.SIGNALS[2:-1]
    faults: ClassVar[tuple[str, ...]] = physics.DRIVES[4:8]
    step: ClassVar[float] = physics.STEP
    # t5 follows the fuel with far less noise than ff is measured with.
    carriers: ClassVar[dict[str, tuple[str, str]]] = {"fuel_actuator": ("rate", "t5")}

    @property
    def rows(self) -> int:
        return round(self.duration / self.step)

    def drives(self, scenario: Scenario) -> Array:
        """(time, DRIVES), lead-in included."""
        rng, rows = scenario.rng, _LEAD_IN + scenario.rows

        def movement(hold: float, lag: float) -> Array:
            """Half a level for the run and half steps within it, rounded off."""
            level = rng.uniform(-0.5, 0.5)
            steps = random_levels(rows, 1, hold / self.step, rng)[:, 0] / 2
            rate = self.step / lag
            return scipy.signal.lfilter([rate], [1, rate - 1], level + steps)

        drives = np.tile(physics.REFERENCE_DRIVE, (rows, 1))
        drives[:, 0] *= 1 + self.speed_swing * movement(hold=4.0, lag=0.4)
        cycles = np.arange(rows) * self.step / rng.uniform(*_SWAY_PERIODS)
        phase = 2 * np.pi * (cycles + rng.random())
        drives[:, 0] *= 1 + self.speed_sway * np.sin(phase) * np.minimum(np.arange(rows) / 25, 1)
        drives[:, 1] += self.valve_swing * movement(hold=10.0, lag=1.0)
        swings = self.ambient_temperature_swing, self.ambient_pressure_swing
        drives[:, 2:4] += rng.uniform(-1, 1, 2) * swings
        faults = [*map(scenario.size, self.faults), *scenario.reading_error("wt")]
        drives[_LEAD_IN:, 4:] = np.column_stack(faults)
        drives[:, 6] = np.abs(drives[:, 6])  # a lag cannot be negative
        return drives

    def simulate(self, scenario: Scenario) -> Array:
        readings = self._signals(scenario)[:, :-1]
        if not self.noise:
            return readings
        return readings + sensor_noise() * scenario.rng.standard_normal(readings.shape)

    def peak_fuel_error(self, scenario: Scenario, rows: slice = slice(None)) -> float:
        """The largest gap between fuel delivered and demanded that the added lag causes, in %."""
        signals = self._signals(scenario)[rows]
        lag = np.abs(scenario.size("fuel_actuator"))[rows]
        gap = np.abs(signals[:, -1] / signals[:, 1] - 1) * lag / (lag + physics.VALVE_LAG)
        return 100 * float(gap.max())

    def _signals(self, scenario: Scenario) -> Array:
        return physics.simulate_turbine(self.drives(scenario)[None])[0, _LEAD_IN:]


@cache
def sensor_noise() -> Array:
    """The standard deviation of each input and output: a third of its stated accuracy."""
    reference = physics.simulate_turbine(physics.REFERENCE_DRIVE[None, None])[0, 0]
    accuracy = [
        _TEMPERATURE_ACCURACY if name[0] == "t" else value * _ACCURACY.get(name, _INFERRED_ACCURACY)
        for name, value in zip(physics.SIGNALS[:-1], reference, strict=False)
    ]
    return np.array(accuracy) / 3
