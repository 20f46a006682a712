"""Training the perceptron with torch. Nothing on the way to a verdict imports this module."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch.optim.adamw import adamw

from faultbank.core.errors import InputError
from faultbank.core.numerics import Array
from faultbank.estimators.examples import LISTED, Examples
from faultbank.estimators.mlp import SCALAR_OUTPUTS, Network, TrainedNetwork
from faultbank.estimators.mlp_loss import loss_of
from faultbank.estimators.network_inputs import SIZES, SLOPES

_PAIRS_PER_BATCH = 1536  # of cell and fault
_FEWEST_CANDIDATES = 3  # with fewer, a batch has no more cells
_WEIGHT_DECAY = 0.05  # keeps features that tell nothing from being learned by heart
_WARM_UP = 0.1  # of the steps
# As in torch's OneCycleLR, at the start, the peak and the end.
_RATES, _MOMENTA = (0.04, 1.0, 4e-6), (0.95, 0.85, 0.95)
_LEAST_SPREAD = 0.3  # added to each feature's, so that one that hardly moves is not magnified
_CHECKS = 40  # of the validation loss; the weights are averaged over as long as one takes
_PATIENCE = 12  # checks without a better validation loss
_SURVEYED_CELLS = 8000  # for the features' range and spread
_RANGE = 0.0005, 0.9995  # the quantiles of each feature that it is held within
_FIRST_OUTPUTS = 0.1  # of the usual scale, so that training begins at what the filters say
_SECOND_MOMENTUM = 0.999  # Adam's usual one

_Parameters = tuple[list[torch.Tensor], list[torch.Tensor]]  # the weights, and the biases


@dataclass(frozen=True)
class _Network:
    """Its weights and biases lie in one vector, so that a step updates all of them at once."""

    shapes: list[torch.Size]  # of each weight, then of each bias
    low: torch.Tensor  # of each feature
    high: torch.Tensor
    centre: torch.Tensor
    spread: torch.Tensor

    def parts(self, vector: torch.Tensor) -> _Parameters:
        pieces = torch.split(vector, [shape.numel() for shape in self.shapes])
        tensors = [piece.view(shape) for piece, shape in zip(pieces, self.shapes, strict=True)]
        return tensors[: len(tensors) // 2], tensors[len(tensors) // 2 :]

    def loss(self, vector: torch.Tensor, batch: Examples) -> torch.Tensor:
        out, fault = batch.inputs.flatten(0, 1), batch.fault.flatten()
        out = out.clamp(self.low, self.high).sub_(self.centre).div_(self.spread)
        for layer, (weight, bias) in enumerate(zip(*self.parts(vector), strict=True)):
            own = bias if bias.ndim == 1 else _rows_of(bias, fault)
            out = torch.addmm(own, _rectified(out) if layer else out, weight)
        return loss_of(out, batch)


def _rectified(sums: torch.Tensor) -> torch.Tensor:
    """As `relu`, whose gradient takes a branch for each value and so a fifth of a step's time."""
    return sums * sums.detach().sign().clamp_(min=0)


def _rows_of(biases: torch.Tensor, fault: torch.Tensor) -> torch.Tensor:
    """For few faults a product is faster than a look-up, whose gradient goes row by row."""
    if len(biases) > biases.shape[1]:
        return biases.index_select(0, fault)
    return torch.eye(len(biases), device=biases.device).index_select(0, fault) @ biases


def train_network(
    training: Examples,
    validation: Examples,
    layers: tuple[int, ...],
    steps: int,
    rate: float,
    seed: int,
    faults: int = 1,
    start: Network | None = None,
) -> TrainedNetwork:
    """Adam on a one-cycle schedule. It stops early, and keeps the weights that validated best.

    It begins at `start`, or at random. The first and the last biases are each fault's own.
    """
    torch.set_num_threads(1)  # more only contend on so small a net, and would change its rounding
    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    low, high, centre, spread = feature_scaling(training, start)
    scaling = [
        torch.as_tensor(a, dtype=torch.float32, device=device) for a in (low, high, centre, spread)
    ]
    data, checked = (
        Examples(*(torch.as_tensor(array, device=device) for array in own))
        for own in (training, validation)
    )

    generator = torch.Generator().manual_seed(seed)
    weights, biases = (
        initial_layers((len(centre), *layers), generator)
        if start is None
        else _unfolded(start, centre, spread)
    )
    biases[0], biases[-1] = biases[0].repeat(faults, 1), biases[-1].repeat(faults, 1)
    network = _Network([tensor.shape for tensor in (*weights, *biases)], *scaling)
    vector = torch.cat([tensor.flatten() for tensor in (*weights, *biases)]).to(device)
    best, curve = descend(network.loss, vector, data, checked, steps, rate, generator)
    folded = _folded(*network.parts(best), *scaling[2:])
    return TrainedNetwork(Network(*folded, low.astype(float), high.astype(float)), layers, curve)


def feature_scaling(training: Examples, start: Network | None = None) -> tuple[Array, ...]:
    """Each feature's least and greatest value, its centre and its spread."""
    some = np.s_[:: 1 + len(training.fault) // _SURVEYED_CELLS]
    inputs = training.inputs[some][training.naming[some, :, LISTED] > 0]
    low, high = np.quantile(inputs.T.copy(), _RANGE, axis=1).astype(np.float32)
    if start is not None:
        low, high = np.minimum(low, start.low), np.maximum(high, start.high)
    return low, high, inputs.mean(axis=0), inputs.clip(low, high).std(axis=0) + _LEAST_SPREAD


def descend(
    loss_at: Callable[[torch.Tensor, Examples], torch.Tensor],
    vector: torch.Tensor,
    data: Examples,
    checked: Examples,
    steps: int,
    rate: float,
    generator: torch.Generator,
) -> tuple[torch.Tensor, Array]:
    """The best parameters, and the losses. Their running average is judged: it jitters far less."""
    averaged, pace = vector.clone(), min(1.0, _CHECKS / steps)
    moments = [torch.zeros_like(vector)], [torch.zeros_like(vector)]
    count, stride = [torch.zeros((), device=vector.device)], steps // _CHECKS
    cells = _PAIRS_PER_BATCH // max(data.fault.shape[1], _FEWEST_CANDIDATES)
    curve: list[tuple[int, float, float]] = []
    vector.requires_grad_()
    for check in range(_CHECKS):
        total = 0.0
        for step in range(check * stride, (check + 1) * stride):
            drawn = torch.randint(len(data.fault), (cells,), generator=generator)
            batch = Examples(*(own.index_select(0, drawn.to(vector.device)) for own in data))
            loss = loss_at(vector, batch)
            [gradient] = torch.autograd.grad(loss, vector)
            with torch.no_grad():
                # Adam as a function: its class would load torch's compiler, which takes seconds.
                adamw(
                    [vector],
                    [gradient / max(gradient.norm().item(), 1.0)],
                    *moments,
                    [],
                    count,
                    fused=True,
                    amsgrad=False,
                    maximize=False,
                    lr=rate * _in_cycle(_RATES, step, steps),
                    beta1=_in_cycle(_MOMENTA, step, steps),
                    beta2=_SECOND_MOMENTUM,
                    eps=1e-8,
                    weight_decay=_WEIGHT_DECAY,
                )
                averaged.lerp_(vector, pace)
            total += loss.item()
        curve.append((step + 1, total / stride, loss_at(averaged, checked).item()))
        if not np.isfinite(curve[0][2]):
            raise InputError("The training has failed: its loss is no number. Lower its rate.")
        if (best := int(np.nanargmin([row[2] for row in curve]))) == check:
            kept = averaged.clone()
        elif check - best >= _PATIENCE:
            break
    return kept, np.array(curve)


def _in_cycle(values: tuple[float, float, float], step: int, steps: int) -> float:
    """Half a cosine to the peak, and another to the end."""
    peak = _WARM_UP * steps - 1
    rising = step <= peak
    begin, end = values[:2] if rising else values[1:]
    share = step / peak if rising else (step - peak) / (steps - 1 - peak)
    return end + (begin - end) * (1 + math.cos(math.pi * share)) / 2


def initial_layers(widths: tuple[int, ...], generator: torch.Generator) -> _Parameters:
    widths = *widths, SCALAR_OUTPUTS + SIZES + SLOPES
    weights = [
        torch.randn(pair, generator=generator) / pair[0] ** 0.5
        for pair in itertools.pairwise(widths)
    ]
    weights[-1] *= _FIRST_OUTPUTS
    biases = [torch.zeros(width) for width in widths[1:]]
    biases[-1][SCALAR_OUTPUTS - 1] = -2  # the spread starts near a tenth of the size
    biases[-1][SCALAR_OUTPUTS + SIZES :] = -1
    return weights, biases


def _unfolded(network: Network, centre: Array, spread: Array) -> _Parameters:
    """The same function, of features that are centred and scaled."""
    (first, *weights), (bias, *biases) = network.weights, network.biases
    weights, biases = [first * spread[:, None], *weights], [bias + centre @ first, *biases]
    return [torch.tensor(w).float() for w in weights], [torch.tensor(b).float() for b in biases]


def _folded(
    weights: list[torch.Tensor],
    biases: list[torch.Tensor],
    centre: torch.Tensor,
    spread: torch.Tensor,
) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    """Plain arrays, with the scaling of the features folded into the first layer."""
    first = weights[0] / spread[:, None]
    return (
        tuple(map(as_array, [first, *weights[1:]])),
        tuple(map(as_array, [biases[0] - centre @ first, *biases[1:]])),
    )


def as_array(tensor: torch.Tensor) -> Array:
    return tensor.detach().cpu().double().numpy().copy()
