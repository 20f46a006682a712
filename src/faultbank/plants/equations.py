"""A study's equations as its plant."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pydantic import NonNegativeFloat

from faultbank.core.numerics import Array
from faultbank.faults.catalogue import changed
from faultbank.plants.excitation import Excitation, Range, by_name
from faultbank.plants.plant import Scenario
from faultbank.systems.equations import Equations
from faultbank.systems.formulas import Formulas

_SUBSTEPS = 16  # integration steps in each row
_PILOT_ROWS = 2000  # at most, of the run that sizes the default sensor noise


class Simulation(Excitation):
    process_noise: dict[str, NonNegativeFloat] = {}  # added to a state in each row
    disturbances: dict[str, Range] = {}  # constants that step like inputs, and are not logged


@dataclass(frozen=True)
class EquationPlant:
    formulas: Formulas
    simulation: Simulation
    targets: dict[str, str]  # for each fault, the quantity that it changes

    @property
    def inputs(self) -> tuple[str, ...]:
        return tuple(self.simulation.inputs)

    @property
    def outputs(self) -> tuple[str, ...]:
        return tuple(self.formulas.outputs)

    @property
    def faults(self) -> tuple[str, ...]:
        return tuple(self.targets)

    @property
    def step(self) -> float:
        return self.simulation.step

    @property
    def rows(self) -> int:
        return self.simulation.rows

    def simulate(self, scenario: Scenario) -> Array:
        readings = self._noise_free(scenario)
        noise = np.r_[np.zeros(len(self.inputs)), self._sensor_noise]
        return readings + noise * scenario.rng.standard_normal(readings.shape)

    def _noise_free(self, scenario: Scenario) -> Array:
        formulas, settings, rng = self.formulas, self.simulation, scenario.rng
        names, lead_in = list(formulas.quantities), settings.lead_in
        inputs = settings.levels([*settings.inputs.values()], scenario.rows, rng)
        quantities = np.tile(np.array([*formulas.quantities.values()], float), (len(inputs), 1))
        for name, span in settings.disturbances.items():
            quantities[:, names.index(name)] = settings.levels([span], scenario.rows, rng)[:, 0]
        for fault, name in self.targets.items():
            column = quantities[lead_in:, names.index(name)]
            column[:] = changed(column, scenario.size(fault), formulas.quantities[name])
        signals = np.zeros((len(inputs), len(formulas.signals)))
        for index, name in enumerate(formulas.signals):
            if name in self.inputs:  # the others are outputs, which the simulation feeds back
                signals[:, index] = inputs[:, self.inputs.index(name)]
        first = np.array([*formulas.states.values()], float)
        noise = by_name("process_noise", settings.process_noise, [*formulas.states], 0 * first)
        pushes = noise * rng.standard_normal((len(inputs), len(first)))
        exact = np.zeros(len(self.outputs))
        made = self._equations.simulate(first, quantities, signals, self.step, pushes, exact)
        return np.hstack([inputs, made.outputs])[lead_in:]

    @cached_property
    def _equations(self) -> Equations:
        return self.formulas.compile(_SUBSTEPS)

    @cached_property
    def _sensor_noise(self) -> Array:
        pilot = self._noise_free(Scenario(min(self.rows, _PILOT_ROWS), np.random.default_rng(0)))
        return self.simulation.noise(self.outputs, pilot[:, len(self.inputs) :])
