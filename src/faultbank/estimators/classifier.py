"""A user's classifier at diagnosis time. Like the MLP, it judges one fault in one cell."""

from dataclasses import dataclass

import numpy as np

from faultbank.core.kernels import row_maximum
from faultbank.core.numerics import Array
from faultbank.estimators.mlp import OutputSettings
from faultbank.estimators.network_inputs import InputSettings, network_inputs
from faultbank.estimators.onnx_graph import OnnxGraph
from faultbank.estimators.opinion import Opinion
from faultbank.evidence.features import Features
from faultbank.evidence.filters import GROWTH, SLOPE
from faultbank.evidence.projections import SLOW

ABSENT, PRESENT, UNTAUGHT = range(3)  # its classes
_MOST_TOLD = 32  # faults; of more, it is not told which one it judges


@dataclass(frozen=True)
class Classifier:
    chances: OnnxGraph
    correction: OnnxGraph | None  # of the filters' size, relative to it and away from zero
    least: Array  # (faults,) as in `Mlp`, like the next three
    recorded: int
    growth_time: float
    several: bool
    surest: float = 1e-4  # added to each chance, since a forest's are often 0
    inputs: InputSettings = InputSettings()
    outputs: OutputSettings = OutputSettings()

    def judge(self, features: Features) -> Opinion:
        inputs, _, _, size = network_inputs(
            features, self.least, self.recorded, self.growth_time, self.inputs
        )
        rows = rows_of(inputs, features.candidates, len(self.least))
        chances = self.chances(rows)
        chances = np.pad(chances, ((0, 0), (0, UNTAUGHT + 1 - chances.shape[1]))) + self.surest
        odds = np.log(chances / chances[:, ABSENT, None]).reshape(*size.shape, UNTAUGHT + 1)
        logits = np.column_stack([odds[:, :, PRESENT], odds[:, :, UNTAUGHT].mean(axis=1)])
        if self.correction is not None:
            size = size + self.correction(rows).reshape(size.shape) * unit_of(size, self.outputs)
        said = features.readings[:, :, SLOW]
        return Opinion(
            self.outputs.strength_at(row_maximum(logits)),
            logits,
            size,
            np.where(said[:, :, GROWTH] > 0.5, said[:, :, SLOPE], 0.0),
            np.abs(unit_of(size, self.outputs)),
            logits[:, :-1] if self.several else None,
        )


def rows_of(inputs: Array, candidates: Array, faults: int) -> Array:
    """(cells x candidates, ·): the MLP's inputs, and a 1 in the column of the fault."""
    which = candidates.reshape(-1, 1) == np.arange(faults * (faults <= _MOST_TOLD))
    return np.hstack([inputs.reshape(len(which), inputs.shape[2]), which], dtype=np.float32)


def unit_of(size: Array, outputs: OutputSettings) -> Array:
    return size + np.copysign(outputs.small, size)
