"""Any linear plant that a study describes by its matrices."""

from functools import cached_property
from typing import Literal, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, model_validator

from faultbank.core.errors import InputError
from faultbank.core.numerics import Array
from faultbank.core.settings import Settings
from faultbank.plants.plant import MOST_ROWS, Matrix, Scenario, random_levels
from faultbank.systems.state_space import StateSpace, as_matrix

Deviations = NonNegativeFloat | tuple[NonNegativeFloat, ...]
_LEAD_IN = 200  # rows that run before the log begins


class LinearPlant(Settings):
    """x(t+1) = A x + B u + Σ size x direction + w,  y = C x + D u + v."""

    kind: Literal["linear"]
    inputs: tuple[str, ...] = ()
    outputs: tuple[str, ...] = Field(min_length=1)
    A: Matrix
    B: Matrix = ()
    C: Matrix
    D: Matrix = ()
    step: float = Field(1.0, gt=0)
    rows: int = Field(400, ge=60, le=MOST_ROWS)
    process_noise: Deviations = 0.0
    sensor_noise: Deviations = 0.01
    input_level: float | tuple[float, ...] = 0.0
    input_swing: Deviations = 1.0
    input_hold: float = Field(20.0, ge=1)
    directions: dict[str, tuple[float, ...]] = {}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if np.abs(self.system.poles).max() >= 1:
            raise InputError("A has a pole on or outside the unit circle. Give the closed loop.")
        counts = {
            "process_noise": len(self.A),
            "sensor_noise": len(self.outputs),
            "input_level": len(self.inputs),
            "input_swing": len(self.inputs),
        }
        for key, count in counts.items():
            if isinstance(getattr(self, key), tuple):
                as_matrix(key, getattr(self, key), (count,))
        for name, direction in self.directions.items():
            as_matrix(f"directions.{name}", direction, (len(self.A),))
        return self

    @cached_property
    def system(self) -> StateSpace:
        states, inputs, outputs = len(self.A), len(self.inputs), len(self.outputs)
        return StateSpace(
            as_matrix("A", self.A, (states, states)),
            as_matrix("B", self.B or np.zeros((states, 0)), (states, inputs)),
            as_matrix("C", self.C, (outputs, states)),
            as_matrix("D", self.D or np.zeros((outputs, inputs)), (outputs, inputs)),
        )

    @property
    def faults(self) -> tuple[str, ...]:
        return tuple(self.directions)

    def simulate(self, scenario: Scenario) -> Array:
        rng, rows, system = scenario.rng, scenario.rows + _LEAD_IN, self.system
        swing = random_levels(rows, len(self.inputs), self.input_hold, rng) * self.input_swing
        disturbance = rng.standard_normal((rows, len(self.A))) * self.process_noise
        for name, direction in self.directions.items():
            disturbance[_LEAD_IN:] += np.outer(scenario.size(name), direction)
        level = np.broadcast_to(self.input_level, len(self.inputs))
        gain = system.C @ np.linalg.solve(np.eye(len(self.A)) - system.A, system.B) + system.D
        outputs = system.simulate(swing, disturbance) + gain @ level
        outputs += rng.standard_normal(outputs.shape) * self.sensor_noise
        return np.hstack([swing + level, outputs])[_LEAD_IN:]
