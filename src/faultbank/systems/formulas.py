"""A plant's equations as text, checked, and compiled with their Jacobians."""

import difflib
import graphlib
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from faultbank.core.errors import InputError, listing, suggestion
from faultbank.systems.equations import Equations
from faultbank.systems.expression import Expression, quoted
from faultbank.systems.graph import Graph

_MOST_TEXT = 200_000  # characters in all
_ALIKE = 0.8  # the share of letters that a misspelt name keeps


@dataclass(frozen=True)
class Formulas:
    """dx/dt = motion(x, quantities, signals), or x(t+1) if `discrete`;  y = outputs(the same).

    A name that is no state, quantity or term is a measured signal.
    """

    outputs: dict[str, str]
    states: dict[str, float] = field(default_factory=dict)  # with their first values
    motion: dict[str, str] = field(default_factory=dict)
    quantities: dict[str, float] = field(default_factory=dict)  # parameters and constants
    terms: dict[str, str] = field(default_factory=dict)
    discrete: bool = False

    def __post_init__(self) -> None:
        texts = *self.outputs.values(), *self.motion.values(), *self.terms.values()
        if sum(map(len, texts)) > _MOST_TEXT:
            raise InputError(f"The equations may have {_MOST_TEXT:,} characters in all.")
        defined = self._defined
        if twice := [name for name in dict.fromkeys(defined) if defined.count(name) > 1]:
            raise InputError(
                f"{listing(twice)} is defined twice among states, parameters, constants and terms."
            )
        for name in self.motion:
            if name not in self.states:
                raise InputError(
                    f"{self._motion_key}.{name}: '{name}' is not among the states."
                    f"{suggestion(name, self.states)}"
                )
        if still := [name for name in self.states if name not in self.motion]:
            raise InputError(f"The state '{still[0]}' needs {self._motion_key}.{still[0]}.")
        for name in self.outputs:
            if name not in defined and name in self.read_by(f"outputs.{name}"):
                raise InputError(
                    f"outputs.{name} is computed from its own reading, so it can check nothing."
                )

    @cached_property
    def signals(self) -> tuple[str, ...]:
        """The measured signals that the equations read."""
        read = (name for expression in self._expressions.values() for name in expression.names)
        return tuple(dict.fromkeys(n for n in read if n not in self._defined and n != "pi"))

    def read_by(self, *places: str) -> set[str]:
        """The names in some equations, and in the terms that those use."""
        names = {name for place in places for name in self._expressions[place].names}
        for term in reversed(self._term_order):
            if term in names:
                names.update(self._expressions[f"terms.{term}"].names)
        return names

    @property
    def used(self) -> set[str]:
        return self.read_by(
            *(place for place in self._expressions if not place.startswith("terms."))
        )

    def check_signals(self, known: Collection[str], kind: str) -> None:
        """`kind` says in a message what the `known` names are."""
        for expression in self._expressions.values():
            for name in expression.names:
                if name in self.signals and name not in known:
                    nearest = suggestion(name, map(quoted, [*self._defined, *known]))
                    raise InputError(
                        f"equations.{expression.place}: '{name}' is no state, parameter, "
                        f"constant, term or {kind}.{nearest}"
                    )

    def unlike_any(self, names: Sequence[str]) -> list[str]:
        """Those that do not look like a misspelling of a defined name."""
        return [n for n in names if not difflib.get_close_matches(n, self._defined, cutoff=_ALIKE)]

    def with_state(self, name: str) -> "Formulas":
        """With a quantity or a signal as one more state, which stays as it is."""
        return replace(
            self,
            states=self.states | {name: self.quantities.get(name, 0.0)},
            motion=self.motion | {name: quoted(name) if self.discrete else "0"},
            quantities={key: value for key, value in self.quantities.items() if key != name},
        )

    def compile(self, substeps: int = 1) -> Equations:
        graph, motion, outputs = self._graph()
        states = [graph.variable(name) for name in self.states]
        moves = graph.program([*motion, *graph.jacobian(motion, states)])
        readings = graph.program([*outputs, *graph.jacobian(outputs, states)])
        names = tuple(self.states), tuple(self.quantities), self.signals, tuple(self.outputs)
        places = np.array([graph.variable(name) for group in names[:3] for name in group], np.int64)
        return Equations(*names, places, graph.slots, moves, readings, self.discrete, substeps)

    @property
    def is_linear(self) -> bool:
        """In the states and the signals."""
        graph, motion, outputs = self._graph()
        varied = [graph.variable(name) for name in (*self.states, *self.signals)]
        return graph.reads(graph.jacobian([*motion, *outputs], varied)).isdisjoint(varied)

    def _graph(self) -> tuple[Graph, list[int], list[int]]:
        graph = Graph()
        nodes = {"pi": graph.number(math.pi)}
        nodes |= {n: graph.variable(n) for n in (*self.states, *self.quantities, *self.signals)}

        def built(place: str) -> int:
            return self._expressions[place].build(graph, nodes.__getitem__)

        for term in self._term_order:
            nodes[term] = built(f"terms.{term}")
        motion = [built(f"{self._motion_key}.{name}") for name in self.states]
        return graph, motion, [built(f"outputs.{name}") for name in self.outputs]

    @property
    def _motion_key(self) -> str:
        return "next" if self.discrete else "derivatives"

    @cached_property
    def _defined(self) -> list[str]:
        return [*self.states, *self.quantities, *self.terms]

    @cached_property
    def _expressions(self) -> dict[str, Expression]:
        groups = {"terms": self.terms, self._motion_key: self.motion, "outputs": self.outputs}
        texts = {f"{key}.{name}": own[name] for key, own in groups.items() for name in own}
        return {place: Expression.parse(place, text) for place, text in texts.items()}

    @cached_property
    def _term_order(self) -> list[str]:
        needs = {
            term: [name for name in self._expressions[f"terms.{term}"].names if name in self.terms]
            for term in self.terms
        }
        try:
            return list(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as error:
            raise InputError(
                f"The terms are defined in a circle: {' -> '.join(error.args[1])}."
            ) from error
