"""Verdicts as arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from faultbank.numerics import Array

NO_FAULT, UNKNOWN_FAULT = -1, -2
SUSPECTS = 3


@dataclass(frozen=True)
class Verdicts:
    """The first axis of each array runs over cells: time, and within it position."""

    score: Array
    fault: Array  # an index, NO_FAULT or UNKNOWN_FAULT
    second: Array
    probability: Array
    size: Array
    half_width: Array
    slope: Array
    onset: Array
    suspects: Array  # (cells, SUSPECTS) signals that carry the abnormality, or -1
    outside: Array
    each_probability: Array  # (cells, faults)
    each_size: Array

    @classmethod
    def joined(cls, parts: Sequence["Verdicts"]) -> "Verdicts":
        if len(parts) == 1:
            return parts[0]
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    @classmethod
    def blank(cls, cells: int, faults: int) -> "Verdicts":
        number, index = np.zeros(cells), np.full(cells, NO_FAULT)
        each, suspects = np.zeros((cells, faults)), np.full((cells, SUSPECTS), -1)
        return cls(number, index, index, *[number] * 5, suspects, index > 0, each, each)  # type: ignore[call-arg]

    def __getitem__(self, cells: Array | slice) -> "Verdicts":
        return Verdicts(*(getattr(self, field.name)[cells] for field in fields(self)))
