"""Expressions as a graph in which each value is computed once, and their exact derivatives.

SymPy differentiates each operation and the chain rule joins the parts. It never sees a whole
expression, which it would rearrange, and on which it could take any length of time.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from faultbank.core.numerics import Array
from faultbank.systems import program as ops
from faultbank.systems.program import Program

FUNCTIONS = {
    "sqrt": ops.SQRT,
    "exp": ops.EXP,
    "log": ops.LOG,
    "sin": ops.SIN,
    "cos": ops.COS,
    "tan": ops.TAN,
    "asin": ops.ASIN,
    "acos": ops.ACOS,
    "atan": ops.ATAN,
    "tanh": ops.TANH,
}

Step = tuple[int, int, int]  # an operation, and the two nodes that it reads


class Graph:
    """A node is a number in the order of making, and is also its slot in a program."""

    def __init__(self) -> None:
        self._nodes: dict[str | float | Step, int] = {}
        self._steps: dict[int, Step] = {}
        self._numbers: dict[int, float] = {}
        self.zero, self.one = self.number(0), self.number(1)

    @property
    def slots(self) -> Array:
        """With the numbers in their places."""
        return np.array([self._numbers.get(node, 0.0) for node in range(len(self._nodes))])

    def variable(self, name: str) -> int:
        return self._nodes.setdefault(name, len(self._nodes))

    def number(self, value: float) -> int:
        node = self._nodes.setdefault(float(value), len(self._nodes))
        self._numbers[node] = float(value)
        return node

    def apply(self, operation: int, a: int, b: int | None = None) -> int:
        step = operation, a, a if b is None else b
        if (simpler := self._simplified(*step)) is not None:
            return simpler
        node = self._nodes.setdefault(step, len(self._nodes))
        self._steps[node] = step
        return node

    def jacobian(self, values: Sequence[int], variables: Sequence[int]) -> list[int]:
        """Row by row."""
        needed, columns = self._needed(values), []
        for variable in variables:
            slopes = {variable: self.one}
            for node in needed:
                operation, *read = self._steps[node]
                for rule, source in zip(_partials()[operation], read, strict=False):
                    if slopes.get(source, self.zero) != self.zero:
                        part = self.apply(ops.GATE, self._built(rule, read), slopes[source])
                        slopes[node] = self.apply(ops.ADD, slopes.get(node, self.zero), part)
            columns.append([slopes.get(value, self.zero) for value in values])
        return [entry for row in zip(*columns, strict=True) for entry in row]

    def reads(self, values: Sequence[int]) -> set[int]:
        """Every node that the values depend on, themselves included."""
        return {*values, *(read for node in self._needed(values) for read in self._steps[node][1:])}

    def program(self, results: Sequence[int]) -> Program:
        code = [(self._steps[n][0], n, *self._steps[n][1:]) for n in self._needed(results)]
        return Program(np.array(code, np.int64).reshape(-1, 4), np.array(results, np.int64))

    def _needed(self, values: Sequence[int]) -> list[int]:
        wanted = set(values)
        for node in reversed(self._steps):
            if node in wanted:
                wanted.update(self._steps[node][1:])
        return [node for node in self._steps if node in wanted]

    def _simplified(self, operation: int, a: int, b: int) -> int | None:
        first, second = self._numbers.get(a), self._numbers.get(b)
        if operation == ops.ADD and first is not None and second is not None:
            return self.number(first + second)
        if operation in (ops.ADD, ops.SUBTRACT) and second == 0:
            return a
        if operation == ops.ADD and first == 0:
            return b
        if operation in (ops.MULTIPLY, ops.GATE):
            if first == 0 or second == 0:
                return self.zero
            if first == 1 or second == 1:
                return b if first == 1 else a
        if operation == ops.POWER and second is not None:
            return self._cheap_power(a, second)
        return None

    def _cheap_power(self, base: int, exponent: float) -> int | None:
        if exponent in (-0.5, -1, -2):
            return self.apply(
                ops.DIVIDE, self.one, self.apply(ops.POWER, base, self.number(-exponent))
            )
        if exponent in (0.5, 2):
            return self.apply(ops.SQRT if exponent == 0.5 else ops.MULTIPLY, base)
        return base if exponent == 1 else None

    def _built(self, rule: Any, read: Sequence[int]) -> int:
        """A SymPy expression in a and b, on the nodes `read`."""
        if rule.is_Number:
            return self.number(float(rule))
        if rule.is_Symbol:
            return read["ab".index(rule.name)]
        kind, parts = type(rule).__name__, [self._built(part, read) for part in rule.args]
        if kind == "Heaviside":
            return self.apply(ops.GREATER, parts[0], self.zero)
        if kind in FUNCTIONS:
            return self.apply(FUNCTIONS[kind], parts[0])
        operation = {"Add": ops.ADD, "Mul": ops.MULTIPLY, "Pow": ops.POWER}[kind]
        return functools.reduce(functools.partial(self.apply, operation), parts)


@functools.cache
def _partials() -> dict[int, tuple[Any, ...]]:
    """Each operation's derivative by each of its operands."""
    import sympy  # slow to load, and a diagnosis has no need of it

    a, b = sympy.symbols("a b", real=True)
    binary = {
        ops.ADD: a + b,
        ops.SUBTRACT: a - b,
        ops.MULTIPLY: a * b,
        ops.GATE: a * b,
        ops.DIVIDE: a / b,
        ops.POWER: a**b,
        ops.MAX: sympy.Max(a, b),
        ops.MIN: sympy.Min(a, b),
        ops.GREATER: sympy.Integer(0),
    }
    return {op: (getattr(sympy, name)(a).diff(a),) for name, op in FUNCTIONS.items()} | {
        op: (sympy.powsimp(value.diff(a)), value.diff(b)) for op, value in binary.items()
    }
