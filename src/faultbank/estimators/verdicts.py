"""Verdicts as arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from faultbank.core.numerics import Array
from faultbank.core.stacks import each_array, stacked
from faultbank.residuals.scaling import Scaling

NO_FAULT, UNKNOWN_FAULT = -1, -2
SUSPECTS = 3
_SENSELESS = 100.0  # deviations of a signal; the bank clips such a reading, so it tells nothing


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
        return stacked(parts) if parts[1:] else parts[0]

    @classmethod
    def blank(cls, cells: int, faults: int) -> "Verdicts":
        number, index = np.zeros(cells), np.full(cells, NO_FAULT)
        each, suspects = np.zeros((cells, faults)), np.full((cells, SUSPECTS), -1)
        return cls(number, index, index, *[number] * 5, suspects, index > 0, each, each)  # type: ignore[call-arg]

    def spread(self, running: Array) -> "Verdicts":
        """These as the verdicts of the `running` cells. The others have no alarm and no figures."""
        blank = Verdicts.blank(1, self.each_size.shape[1])
        none = each_array(lambda own: own * np.nan if own.dtype == float else own, blank)
        return Verdicts.joined([none, self])[np.cumsum(running) * running]

    def __getitem__(self, cells: Array | slice) -> "Verdicts":
        return each_array(lambda own: own[cells], self)


class Diagnosis(NamedTuple):
    """What a monitor makes of some rows: enough for the verdict table and for a report."""

    verdicts: dict[str, Verdicts]  # by estimator
    errors: Array  # (time, positions, outputs) reading less expectation, in the bank's scaling
    usual_errors: Array  # (positions, outputs) their healthy deviation
    scaling: Scaling
    noise_scale: Array | float = 1.0  # (time, positions, 1) a factor on the usual errors
    stand_ins: Array | float = np.nan  # like `errors`: predictions for outputs without a reading
    by_inputs: Array | bool = False  # (outputs,) whether no other output has a part in its error
    notes: dict[str, Array] | None = None  # by estimator (cells, 1 + suspects); format 1 has none

    @property
    def by_row(self) -> dict[str, Any]:
        """Of a plant over time alone, the fields that have an entry for each row."""
        return {
            name: getattr(self, name)
            for name in ("verdicts", "errors", "noise_scale", "stand_ins", "notes")
        }

    def rows(self, part: slice) -> "Diagnosis":
        return self._replace(**each_array(lambda own: own[part], self.by_row))

    def predicted(self, values: Array) -> Array:
        """What the bank made of each output of (time, positions, signals)."""
        inputs = values.shape[2] - self.errors.shape[2]
        errors = np.pad(self.errors, ((0, 0), (0, 0), (inputs, 0)))
        from_reading = self.scaling.corrected(values, errors)[:, :, inputs:]
        usable = (np.abs(self.errors) < _SENSELESS) | np.isnan(self.stand_ins)
        return np.where(usable, from_reading, self.stand_ins)
