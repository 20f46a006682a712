"""2-D plants: any Fornasini-Marchesini model, and the three that are built in."""

from abc import abstractmethod
from functools import cached_property
from typing import ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from faultbank.core.errors import InputError
from faultbank.core.numerics import Array
from faultbank.core.settings import Settings
from faultbank.plants.plant import MOST_ROWS, Matrix, Scenario, random_levels
from faultbank.systems.fornasini_marchesini import FornasiniMarchesini, square_root
from faultbank.systems.state_space import as_matrix

_LEAD_IN = 60  # rows that run before the log begins
_MOST_POSITIONS = 500


class _Grid(Settings):
    """Readings are `nominal` plus the model's deviations. Column 0 gets random boundary states."""

    rows: int = Field(200, ge=60, le=MOST_ROWS)
    width: int = Field(20, ge=3, le=_MOST_POSITIONS)

    @property
    @abstractmethod
    def system(self) -> FornasiniMarchesini: ...

    @property
    @abstractmethod
    def boundary_covariance(self) -> Array: ...

    @abstractmethod
    def _inputs(self, rows: int, rng: np.random.Generator) -> Array: ...

    @property
    def positions(self) -> Array:
        return np.arange(float(self.width))

    @property
    def nominal(self) -> Array:
        return np.zeros((self.width, self.system.B0.shape[1] + len(self.system.C)))

    @property
    def fault_columns(self) -> dict[str, int]:
        """The column of F1, F2 and Kf through which each fault acts."""
        return {name: column for column, name in enumerate(getattr(self, "faults"))}  # noqa: B009

    def _faults(self, scenario: Scenario, inputs: Array) -> Array:
        faults = np.zeros((scenario.rows, self.width, self.system.Kf.shape[1]))
        for name, column in self.fault_columns.items():
            faults[:, :, column] += scenario.size(name)
        return faults

    def _delivered(self, scenario: Scenario, inputs: Array) -> Array:
        return inputs

    def simulate(self, scenario: Scenario) -> Array:
        rng, rows, system = scenario.rng, _LEAD_IN + scenario.rows, self.system
        inputs = self._inputs(rows, rng)
        faults = np.pad(self._faults(scenario, inputs[_LEAD_IN:]), ((_LEAD_IN, 0), (0, 0), (0, 0)))
        boundary = np.zeros((rows, self.width, len(system.A1)))
        white = rng.standard_normal((rows, len(system.A1)))
        boundary[:, 0] = white @ square_root(self.boundary_covariance).T
        outputs = system.simulate(self._delivered(scenario, inputs), faults, boundary, rng).outputs
        return np.dstack([inputs, outputs])[_LEAD_IN:] + self.nominal


class GridPlant(_Grid):
    """A study's own matrices. `faults` names the columns of F1, F2 and Kf."""

    kind: Literal["grid"]
    inputs: tuple[str, ...] = ()
    outputs: tuple[str, ...] = Field(min_length=1)
    faults: tuple[str, ...] = ()
    step: float = Field(1.0, gt=0)
    input_swing: float = Field(1.0, ge=0)
    input_hold: float = Field(20.0, ge=1)
    boundary_noise: float = Field(0.01, ge=0)
    A1: Matrix
    A2: Matrix
    C: Matrix
    B0: Matrix | None = None
    B1: Matrix | None = None
    B2: Matrix | None = None
    F1: Matrix | None = None
    F2: Matrix | None = None
    Kf: Matrix | None = None
    H1: Matrix | None = None
    H2: Matrix | None = None
    Q: Matrix | None = None
    R: Matrix

    @model_validator(mode="after")
    def _check(self) -> Self:
        system = self.system
        as_matrix("C", system.C, (len(self.outputs), len(system.A1)))
        for key, columns in (("inputs", system.B0.shape[1]), ("faults", system.Kf.shape[1])):
            if len(getattr(self, key)) != columns:
                raise InputError(f"{key} must name each of the {columns} columns of its matrices.")
        return self

    @cached_property
    def system(self) -> FornasiniMarchesini:
        return FornasiniMarchesini.of(
            **{k: v for k, v in self.model_dump().items() if k[0].isupper()}
        )

    @property
    def boundary_covariance(self) -> Array:
        return self.boundary_noise**2 * np.eye(len(self.A1))

    def _inputs(self, rows: int, rng: np.random.Generator) -> Array:
        levels = random_levels(rows, self.width * len(self.inputs), self.input_hold, rng)
        return self.input_swing * levels.reshape(rows, self.width, len(self.inputs))


class ThreeSensor(_Grid):
    """The example of Ichalal, Marx and Ragot. It is not 2-D stable, only bounded on its strip."""

    kind: Literal["three-sensor"] = "three-sensor"
    rows: int = Field(101, ge=60, le=MOST_ROWS)
    width: int = Field(6, ge=3, le=8)
    noise: float = Field(0.01, ge=0)

    inputs: ClassVar[tuple[str, ...]] = ("u",)
    outputs: ClassVar[tuple[str, ...]] = ("y1", "y2", "y3")
    faults: ClassVar[tuple[str, ...]] = ("actuator",)
    step: ClassVar[float] = 1.0

    @cached_property
    def system(self) -> FornasiniMarchesini:
        return FornasiniMarchesini.of(
            A1=[[0.8, -0.2, 0], [0, 0.6, 0.2], [0.1, 0, -0.4]],
            A2=[[0.4, 0.2, 0.1], [-0.1, 0.5, -0.3], [0.1, 0, 0.15]],
            C=np.eye(3),
            B0=[[0.5], [-0.5], [0.2]],
            R=self.noise**2 * np.eye(3),
        )

    @property
    def boundary_covariance(self) -> Array:
        return 0.1**2 * np.eye(3)

    @property
    def fault_columns(self) -> dict[str, int]:
        return {}

    def _delivered(self, scenario: Scenario, inputs: Array) -> Array:
        """The actuator's fault lies on the cell whose state it moves: a row and a position on."""
        delivered = inputs.copy()
        delivered[_LEAD_IN - 1 : -1, :-1, 0] += scenario.size("actuator")[:, 1:]
        return delivered

    def _inputs(self, rows: int, rng: np.random.Generator) -> Array:
        t = np.arange(rows) + rng.uniform(-_LEAD_IN, 0)
        u = np.sin(t / 15 * np.cos(t / 17)) / 2 + 0.1
        return np.tile(u[:, None, None], (1, self.width, 1))


class Reactor(_Grid):
    """A cooled tubular reactor with a first-order exothermic reaction, linearised.

        ∂c/∂t + v ∂c/∂z = -r
        ∂T/∂t + v ∂T/∂z = heat x r - cooling x (T - jacket),    r = k c + s T + hot_spot

    Implicit upwind differences give a Fornasini-Marchesini model. Position 0 is the feed.
    """

    kind: Literal["reactor"] = "reactor"

    inputs: ClassVar[tuple[str, ...]] = ("jacket_temperature",)
    outputs: ClassVar[tuple[str, ...]] = ("concentration", "temperature")
    faults: ClassVar[tuple[str, ...]] = ("hot_spot", "jacket", "fouling")
    step: ClassVar[float] = 2.0  # s
    _SPACING: ClassVar[float] = 0.25  # m

    @cached_property
    def system(self) -> FornasiniMarchesini:
        velocity, k, s, heat, cooling = 0.1, 0.02, 4e-4, 60.0, 0.15
        courant = velocity * self.step / self._SPACING
        jacobian = np.array([[-k, -s], [heat * k, heat * s - cooling]])
        A2 = np.linalg.inv((1 + courant) * np.eye(2) - self.step * jacobian)
        source, jacket = A2 * self.step, np.array([0.0, cooling])
        return FornasiniMarchesini.of(
            A1=courant * A2,
            A2=A2,
            C=np.eye(2),
            B2=source @ jacket[:, None],
            # Fouling takes its share of the 10 K that drive the cooling.
            F2=source @ np.column_stack([[-1.0, heat], jacket, 10 * jacket]),
            H2=source,
            Q=np.diag([2e-4, 0.02]) ** 2,
            R=np.diag([0.002, 0.1]) ** 2,
        )

    @property
    def boundary_covariance(self) -> Array:
        return np.diag([0.003, 0.2]) ** 2

    @property
    def positions(self) -> Array:
        return self._SPACING * np.arange(self.width)

    @property
    def nominal(self) -> Array:
        z = self.positions
        return np.column_stack(
            [np.full(self.width, 340.0), np.exp(-0.2 * z), np.full(self.width, 350.0)]
        )

    def _inputs(self, rows: int, rng: np.random.Generator) -> Array:
        zones = 2.0 * random_levels(rows, 4, 30.0, rng)
        return zones[:, np.arange(self.width) * 4 // self.width, None]


class Sheet(_Grid):
    """Sheet forming. Each zone's slice opening sets the weight there and, less, next to it.

    Weight carries moisture along. A streak is wet and light. Position 0 is the trimmed edge.
    """

    kind: Literal["sheet"] = "sheet"
    width: int = Field(24, ge=3, le=_MOST_POSITIONS)

    inputs: ClassVar[tuple[str, ...]] = ("slice_opening",)
    outputs: ClassVar[tuple[str, ...]] = ("basis_weight", "moisture")
    faults: ClassVar[tuple[str, ...]] = ("biased_zone", "stuck_zone", "streak")
    step: ClassVar[float] = 1.0  # scans

    @cached_property
    def system(self) -> FornasiniMarchesini:
        opening = np.array([[4.0], [0.8]])  # g/m² and % per mm
        return FornasiniMarchesini.of(
            A1=0.2 * np.eye(2),
            A2=[[0.5, 0.0], [0.02, 0.45]],
            C=np.eye(2),
            B2=opening,
            F2=np.hstack([opening, [[-2.0], [0.55]]]),
            H2=np.eye(2),
            Q=np.diag([0.08, 0.02]) ** 2,
            R=np.diag([0.2, 0.05]) ** 2,
        )

    @property
    def boundary_covariance(self) -> Array:
        return np.diag([0.15, 0.04]) ** 2

    @property
    def nominal(self) -> Array:
        return np.tile([12.0, 80.0, 6.0], (self.width, 1))

    def _inputs(self, rows: int, rng: np.random.Generator) -> Array:
        return 0.1 * random_levels(rows, self.width, 15.0, rng)[:, :, None]

    @property
    def fault_columns(self) -> dict[str, int]:
        return {"biased_zone": 0, "stuck_zone": 0, "streak": 1}

    def _faults(self, scenario: Scenario, inputs: Array) -> Array:
        """A stuck zone stays at its size from nominal, whatever it is told."""
        biased, stuck, streak = map(scenario.size, self.faults)
        return np.dstack([biased + (stuck != 0) * (stuck - inputs[:, :, 0]), streak])
