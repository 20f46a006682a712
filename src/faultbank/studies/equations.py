"""The [equations] section of a study."""

from collections.abc import Sequence
from typing import Annotated, NamedTuple, Self

from pydantic import Field, PositiveFloat, model_validator

from faultbank.core.errors import InputError, listing, suggestion, warn
from faultbank.core.settings import Settings
from faultbank.plants.equations import EquationPlant, Simulation
from faultbank.studies import matrices
from faultbank.studies.matrices import Entries
from faultbank.systems.expression import quoted
from faultbank.systems.formulas import Formulas

_MOST_STATES, _MOST_PARAMETERS = 40, 60
_ANY_INPUT = 0.5, 1.5  # the range of an input that is given none
Text = Annotated[str, Field(coerce_numbers_to_str=True)]


class Stated(NamedTuple):
    formulas: Formulas
    offsets: tuple[str, ...]  # quantities that take matrices to the logs' operating point


class EquationSettings(Settings):
    parameters: dict[str, float] = Field({}, max_length=_MOST_PARAMETERS)  # first guesses
    constants: dict[str, float] = Field({}, max_length=1000)
    states: dict[str, float] = Field({}, max_length=_MOST_STATES)  # first values
    terms: dict[str, Text] = Field({}, max_length=1000)
    derivatives: dict[str, Text] = {}
    next: dict[str, Text] = {}
    outputs: dict[str, Text] | tuple[str, ...] = ()  # beside matrices, the names of C's rows
    inputs: tuple[str, ...] = ()  # the names of B's columns
    A: Entries = Field((), max_length=_MOST_STATES)
    B: Entries = ()
    C: Entries = ()
    D: Entries = ()
    E: Entries = ()  # a column for each disturbance
    continuous: bool | None = None
    period: PositiveFloat | None = None  # of discrete equations; the logs must keep to it
    disturbances: tuple[str, ...] = Field((), max_length=_MOST_STATES)  # constants that vary unseen
    simulation: Simulation = Simulation()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if both := self.parameters.keys() & self.constants.keys():
            raise ValueError(f"{listing(sorted(both))} is both a parameter and a constant")
        if both := {*self.disturbances} & {*self.parameters}:
            raise ValueError(f"the disturbance {listing(sorted(both))} cannot be a parameter")
        if self.derivatives and self.next:
            raise ValueError("give derivatives or next, and not both")
        if self.A or self.B or self.C or self.D or self.E:
            if self.derivatives or self.next or isinstance(self.outputs, dict):
                raise ValueError("matrices stand in place of derivatives, next and outputs")
            if not (self.A and self.C):
                raise ValueError("matrices need at least A and C")
        elif not (isinstance(self.outputs, dict) and self.outputs):
            raise ValueError('outputs is needed, such as outputs = { level = "h" }')
        elif self.inputs or self.continuous is not None:
            raise ValueError("inputs and continuous belong to matrices; see simulation.inputs")
        for name in self.simulation.disturbances:
            self.check_quantity(name)
        if not self.A:
            used = self.stated().formulas.used
            if idle := [name for name in self.disturbances if name not in used]:
                raise ValueError(f"no equation has the disturbance {listing(idle)}")
        return self

    @property
    def quantities(self) -> dict[str, float]:
        return dict.fromkeys(self.disturbances, 0.0) | self.parameters | self.constants

    def check_quantity(self, name: str) -> None:
        if name not in self.quantities:
            raise InputError(
                f"'{name}' is no parameter or constant.{suggestion(name, self.quantities)}"
            )

    def plant(self, targets: dict[str, str]) -> EquationPlant:
        """The equations as a simulator. Without `simulation.inputs`, each free name is an input."""
        simulation = self.simulation
        inputs = self.inputs or tuple(simulation.inputs)
        if self.A:
            inputs = inputs or tuple(f"u{k + 1}" for k in range(len(self.B[0]) if self.B else 0))
        formulas = self.stated(inputs, [f"y{k + 1}" for k in range(len(self.C))]).formulas
        free = [name for name in formulas.signals if name not in formulas.outputs]
        if not simulation.inputs:
            formulas.check_signals([*formulas.outputs, *formulas.unlike_any(free)], "input")
            simulation = simulation.model_copy(update={"inputs": dict.fromkeys(free, _ANY_INPUT)})
            if free:
                warn(
                    f"The inputs are taken to be {listing(free)}, each between {_ANY_INPUT[0]} and "
                    f"{_ANY_INPUT[1]}. Give their ranges in equations.simulation.inputs."
                )
        formulas.check_signals([*formulas.outputs, *simulation.inputs], "input")
        if self.period:
            simulation = simulation.model_copy(update={"step": self.period})
        return EquationPlant(formulas, simulation, targets)

    def stated(
        self, inputs: Sequence[str] = (), outputs: Sequence[str] = (), offsets: bool = False
    ) -> Stated:
        """Matrices that name no signals take these. They get `offsets` if they are to fit logs."""
        if not self.A:
            assert isinstance(self.outputs, dict)
            motion, discrete = self.derivatives or self.next, bool(self.next)
            parts = self.outputs, self.states, motion, self.quantities, self.terms
            return Stated(Formulas(*parts, discrete), ())
        u, y = self.inputs or inputs, self.outputs or outputs
        states = self.states or {f"state {i + 1}": 0.0 for i in range(len(self.A))}
        poles = matrices.poles_of(self.A, self.quantities, self.terms)
        continuous = matrices.is_continuous(poles) if self.continuous is None else self.continuous
        # An input's operating point only shifts the outputs, unless the plant integrates it.
        shifted = [*y, *(u if matrices.integrates(poles, continuous) else ())] if offsets else []
        x, w = [*map(quoted, states)], [*map(quoted, self.disturbances)]
        v = [matrices.less_offset(name) if name in shifted else quoted(name) for name in u]
        if len(self.C) != len(y):
            raise InputError(
                f"equations.C has {len(self.C)} rows, and the outputs are {listing(y)}. "
                "Name those of its rows in equations.outputs."
            )
        if len(states) != len(self.A):
            raise InputError(f"equations.states must name each of the {len(self.A)} rows of A.")
        moves = matrices.rows_as_text(
            ("A", self.A, x), ("B", self.B, v), ("E", self.E, w), rows=len(x)
        )
        reads = matrices.rows_as_text(("C", self.C, x), ("D", self.D, v), rows=len(y))
        added = tuple(map(matrices.offset_name, shifted))
        if offsets:  # those of the outputs come first
            reads = [f"{text} + {quoted(name)}" for text, name in zip(reads, added, strict=False)]
        formulas = Formulas(
            dict(zip(y, reads, strict=True)),
            states,
            dict(zip(states, moves, strict=True)),
            self.quantities | dict.fromkeys(added, 0.0),
            self.terms,
            not continuous,
        )
        return Stated(formulas, added)
