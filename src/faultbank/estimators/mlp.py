"""The multilayer perceptron at diagnosis time, in NumPy.

One network judges every fault at every position, so it learns how evidence is to be weighed and
cannot learn a log by heart. For a real plant's sensors it starts from the filters' own log odds,
and learns how far to depart from them. It gives a size as a blend of the filters' estimates, which
keeps it precise and lets it extrapolate. Only the alarm limit is set afterwards.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from faultbank.core.kernels import kernel, row_maximum
from faultbank.core.numerics import Array, row_sum
from faultbank.estimators.network_inputs import SIZES, InputSettings, network_inputs
from faultbank.estimators.onnx_graph import OnnxGraph
from faultbank.estimators.opinion import Opinion
from faultbank.evidence.class_gaussians import UNTAUGHT
from faultbank.evidence.evidence import Evidence
from faultbank.evidence.features import Features

Tensor = Any  # a NumPy array here, and a torch tensor in training
# The outputs. First three logits: of the fault against health, of something untaught that comes
# nearest to it, and of its being there whatever else is. Then those that `sizing` reads.
NAMING, SCALAR_OUTPUTS = 3, 7
_LARGEST_EXPONENT = 30.0  # single precision still holds its square
_PAIRS_AT_ONCE = 512  # of cell and fault; their layers stay in the processor's cache


class OutputSettings(NamedTuple):
    small: float = 0.3  # typical sizes: the errors of smaller faults count as if they were as large
    correction: float = 0.1  # of a size or a slope, for an output of 1; training begins near none
    least_log_spread: float = -8.0  # far below any sensor's resolution
    most_log_spread: float = 3.0  # an interval that says nothing
    untaught_spread: float = 0.2  # of the distance to the nearest recorded size
    logit_scale: float = 3.0  # of the strength, so that an alarm's hysteresis spans about one nat

    def strength_at(self, logit: Array | float) -> Array:
        """Rises from 0 with the odds against health, and is 1 where they are even."""
        return np.logaddexp(0, logit / self.logit_scale) / np.log(2)


class Sizing(NamedTuple):
    size: Tensor
    slope: Tensor  # per growth time
    log_spread: Tensor


def sizing(
    out: Tensor,
    estimates: Tensor,
    inexact: Tensor,
    exp: Callable[[Tensor], Tensor],
    settings: OutputSettings,
) -> Sizing:
    """From the network's outputs (·, pairs) and the filters' estimates (·, pairs)."""
    attention = exp(out[SCALAR_OUTPUTS:].clip(-_LARGEST_EXPONENT, _LARGEST_EXPONENT))
    weighted = attention * estimates
    gain, offset, slope_gain, log_spread = out[NAMING:SCALAR_OUTPUTS]
    size = weighted[:SIZES].sum(0) / attention[:SIZES].sum(0)
    slope = weighted[SIZES:].sum(0) / (1 + attention[SIZES:].sum(0))  # the 1 is for a step
    # A sensor's estimates are unbiased, and a free correction would only pull them to the prior.
    size = size + settings.correction * inexact * (size * gain + offset)
    return Sizing(
        size,
        slope * (1 + settings.correction * slope_gain),
        log_spread.clip(settings.least_log_spread, settings.most_log_spread),
    )


class Network(NamedTuple):
    """A bias is a vector, or has a row for each fault."""

    weights: tuple[Array, ...]
    biases: tuple[Array, ...]
    low: Array  # (features,) the range that training saw; beyond it the network would only guess
    high: Array


class TrainedNetwork(NamedTuple):
    network: Network
    layers: tuple[int, ...]
    curve: Array  # rows of step, training loss, validation loss

    @property
    def validation_loss(self) -> float:
        return float(self.curve[:, 2].min())


@dataclass(frozen=True)
class Mlp:
    weights: tuple[Array, ...]
    biases: tuple[Array, ...]
    low: Array
    high: Array
    inexact: Array  # (faults,) whether the filters' sizes need correcting
    anchored: Array  # (faults,) whether its logit is added to that of the filters
    least: Array  # (faults,) the smallest size that is worth an alarm
    recorded: int  # how many faults were
    growth_time: float
    several: bool  # whether it was taught simultaneous faults
    inputs: InputSettings = InputSettings()
    outputs: OutputSettings = OutputSettings()
    body: OnnxGraph | None = None  # a user's module, in the place of the hidden layers

    @classmethod
    def of(cls, network: Network, evidence: Evidence, anchored: Array, several: bool) -> "Mlp":
        view, growth_time = evidence.view, evidence.filters.growth_time
        return cls(
            *network, view.inexact, anchored, view.least, view.recorded, growth_time, several
        )

    def judge(self, features: Features) -> Opinion:
        inputs, estimates, belief, _ = network_inputs(
            features, self.least, self.recorded, self.growth_time, self.inputs
        )
        fault = np.ascontiguousarray(features.candidates).ravel()
        out = self._outputs(inputs.reshape(len(fault), -1), fault)
        blended = estimates.reshape(len(fault), -1).T.copy()
        sized = sizing(out, blended, self.inexact[fault], np.exp, self.outputs)
        logit, anomaly, present, size, slope, log_spread = (
            own.reshape(belief.shape) for own in (*out[:NAMING], *sized)
        )
        logit = logit + belief * self.anchored[features.candidates]
        logits = np.column_stack([logit, row_maximum(anomaly)])
        spread = np.exp(log_spread) * (np.abs(size) + self.outputs.small)
        if self.recorded:
            spread += self.outputs.untaught_spread * features.class_fits[:, :, 0, UNTAUGHT]
        top = row_maximum(logits)
        return Opinion(
            self.outputs.strength_at(top + np.log(row_sum(np.exp(logits - top[:, None])))),
            logits,
            size,
            slope / self.growth_time,
            spread,
            present if self.several else None,
        )

    def _outputs(self, inputs: Array, fault: Array) -> Array:
        """(pairs, features) -> (outputs, pairs). The first and last biases are each fault's own."""
        out = np.empty((self.weights[-1].shape[1], len(inputs)))
        for start in range(0, len(inputs), _PAIRS_AT_ONCE):
            part = slice(start, start + _PAIRS_AT_ONCE)
            layer = inputs[part]
            _clip(layer, self.low, self.high)
            layer = layer if self.body is None else self.body(layer)
            for weight, bias in zip(self.weights[:-1], self.biases, strict=False):
                layer = layer @ weight
                _activate(layer, np.atleast_2d(bias), fault[part])
            biases = np.atleast_2d(self.biases[-1]).take(fault[part], axis=0, mode="clip")
            out[:, part] = (layer @ self.weights[-1] + biases).T
        return out


@kernel
def _clip(values: Array, low: Array, high: Array) -> None:
    for n in range(len(values)):
        for j in range(len(low)):
            value = low[j] if values[n, j] < low[j] else values[n, j]
            values[n, j] = high[j] if value > high[j] else value


@kernel
def _activate(sums: Array, biases: Array, fault: Array) -> None:
    """Add the bias, which may be each fault's own, and cut off what is below zero."""
    for n in range(len(sums)):
        own = fault[n] if len(biases) > 1 else 0
        for j in range(sums.shape[1]):
            value = sums[n, j] + biases[own, j]
            sums[n, j] = 0.0 if value < 0 else value
