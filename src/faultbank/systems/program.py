"""Arithmetic as data: a list of operations on numbered slots, and the kernel that runs it.

A program can only read and write its own slots, so one from an untrusted model can do no harm.
"""

import math
from dataclasses import dataclass

import numpy as np

from faultbank.core.kernels import inlined
from faultbank.core.numerics import Array

# Stored models hold these numbers, so new operations go at the end.
(
    ADD,
    SUBTRACT,
    MULTIPLY,
    DIVIDE,
    GATE,  # a product that is 0 where a factor is, even if the other is not a number
    SQRT,
    MAX,
    MIN,
    GREATER,
    POWER,
    EXP,
    LOG,
    SIN,
    COS,
    TAN,
    ASIN,
    ACOS,
    ATAN,
    TANH,
    OPERATIONS,
) = range(20)


@dataclass(frozen=True)
class Program:
    code: Array  # a row for each step: the operation, the slot it writes, and the two it reads
    results: Array  # slots

    def fits(self, slots: int) -> bool:
        """The kernel does not check its indices."""
        code, results = self.code, self.results
        if code.shape[1:] != (4,) or results.ndim != 1 or not code.dtype == results.dtype == "i8":
            return False
        places = np.r_[code[:, 1:].ravel(), results]
        known = np.isin(code[:, 0], range(OPERATIONS)).all()
        return bool(known and ((places >= 0) & (places < slots)).all())


@inlined
def execute(code: Array, slots: Array) -> None:
    for step in range(len(code)):
        operation, a, b = code[step, 0], slots[code[step, 2]], slots[code[step, 3]]
        if operation == MULTIPLY:
            value = a * b
        elif operation == ADD:
            value = a + b
        elif operation == SUBTRACT:
            value = a - b
        elif operation == GATE:
            value = 0.0 if a == 0 or b == 0 else a * b
        elif operation == DIVIDE:
            value = a / b
        elif operation == SQRT:
            value = math.sqrt(a)
        elif operation == MAX:
            value = b if b > a or b != b else a
        elif operation == MIN:
            value = b if b < a or b != b else a
        elif operation == GREATER:
            value = 1.0 if a > b else 0.0
        elif operation == POWER:
            value = a**b
        elif operation == EXP:
            value = math.exp(a)
        elif operation == LOG:
            value = math.log(a)
        elif operation == SIN:
            value = math.sin(a)
        elif operation == COS:
            value = math.cos(a)
        elif operation == TAN:
            value = math.tan(a)
        elif operation == ASIN:
            value = math.asin(a)
        elif operation == ACOS:
            value = math.acos(a)
        elif operation == ATAN:
            value = math.atan(a)
        else:
            value = math.tanh(a)
        slots[code[step, 1]] = value
