"""The stretches of its logs that a model keeps, so that an update needs no old file."""

from dataclasses import dataclass

import numpy as np

from faultbank.core.numerics import Array
from faultbank.faults.catalogue import Labels
from faultbank.logs.log import Log


@dataclass(frozen=True)
class KeptStretch:
    split: str
    source: int  # which log it comes from
    time: Array
    values: Array  # as in `Log`
    fault: int  # the recorded one, or -1
    acts: Array  # (time, positions) where that acts; empty for health
    size: Array

    @classmethod
    def of(cls, split: str, source: int, log: Log, labels: Labels) -> "KeptStretch":
        fault = int(labels.fault.max())
        rows = slice(None if fault >= 0 else 0)
        marks = labels.fault[rows, :, 0] == fault, labels.size[rows, :, 0].copy()
        return cls(split, source, log.time.copy(), log.values.copy(), fault, *marks)

    @property
    def log(self) -> Log:
        return Log(self.time, self.values)

    def names(self, faults: list[str], healthy: str) -> Array:
        """(time, positions): what each cell is."""
        names = np.full(self.values.shape[:2], healthy, dtype=object)
        if self.fault >= 0:
            names[self.acts] = faults[self.fault]
        return names
