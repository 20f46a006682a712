"""Training the perceptron with torch. Nothing on the way to a verdict imports this module."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch.optim.adamw import adamw

from faultbank.core.numerics import Array
from faultbank.estimators.features import SIZES, SLOPES
from faultbank.estimators.mlp import SCALAR_OUTPUTS, Mlp
from faultbank.estimators.mlp_loss import Batch, loss_of, tensors_of
from faultbank.estimators.opinion import Sample
from faultbank.evidence.evidence import Evidence

_PAIRS_PER_BATCH = 1536  # of cell and fault
_FEWEST_CANDIDATES = 3  # with fewer, a batch has no more cells
_WEIGHT_DECAY = 0.05  # keeps features that tell nothing from being learned by heart
_WARM_UP = 0.1  # of the steps
# As in torch's OneCycleLR, at the start, the peak and the end.
_RATES, _MOMENTA = (0.04, 1.0, 4e-6), (0.95, 0.85, 0.95)
_LEAST_SPREAD = 0.3  # added to each feature's, so that one that hardly moves is not magnified
_CHECKS = 40  # of the validation loss; the weights are averaged over as long as one takes
_PATIENCE = 12  # checks without a better validation loss
_VALIDATION_CELLS = 8000  # more only take longer
_RANGE = 0.0005, 0.9995  # the quantiles of each feature that it is held within
_FIRST_OUTPUTS = 0.1  # of the usual scale, so that training begins at what the filters say
_SECOND_MOMENTUM = 0.999  # Adam's usual one


@dataclass(frozen=True)
class TrainedMlp:
    mlp: Mlp
    layers: tuple[int, ...]
    curve: Array  # rows of step, training loss, validation loss

    @property
    def validation_loss(self) -> float:
        return float(self.curve[:, 2].min())


@dataclass(frozen=True)
class _Network:
    """Its weights and biases lie in one vector, so that a step updates all of them at once."""

    shapes: list[torch.Size]  # of each weight, then of each bias

    def parts(self, vector: torch.Tensor) -> tuple[list[torch.Tensor], list[torch.Tensor]]:
        pieces = torch.split(vector, [shape.numel() for shape in self.shapes])
        tensors = [piece.view(shape) for piece, shape in zip(pieces, self.shapes, strict=True)]
        return tensors[: len(tensors) // 2], tensors[len(tensors) // 2 :]

    def loss(self, vector: torch.Tensor, batch: Batch) -> torch.Tensor:
        out, fault = batch.features.flatten(0, 1), batch.fault.flatten()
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


def train_mlp(
    training: Sample,
    validation: Sample,
    evidence: Evidence,
    layers: tuple[int, ...],
    steps: int,
    rate: float,
    seed: int,
    anchored: Array,
) -> TrainedMlp:
    """Adam on a one-cycle schedule. It stops early, and keeps the weights that validated best.

    `anchored` marks the faults for which it starts from what the filters say.
    """
    torch.set_num_threads(1)  # more only contend on so small a net, and would change its rounding
    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    faults, recorded = evidence.view.faults, evidence.view.recorded
    inexact = np.array([not fault.is_shift for fault in faults])
    least = np.array([fault.low / fault.typical for fault in faults])
    data, checked = (
        tensors_of(sample, inexact, anchored, least, evidence, device)
        for sample in (training, validation[:: 1 + len(validation) // _VALIDATION_CELLS])
    )
    some = data.features[:: 1 + len(training) // _VALIDATION_CELLS].flatten(0, 1)
    low, high = torch.as_tensor(np.quantile(some.cpu().numpy().T.copy(), _RANGE, axis=1)).to(some)
    centre, spread = some.mean(dim=0), some.clamp(low, high).std(dim=0).nan_to_num() + _LEAST_SPREAD
    for batch in (data, checked):
        batch.features.clamp_(low, high).sub_(centre).div_(spread)

    generator = torch.Generator().manual_seed(seed)
    widths = len(centre), *layers, SCALAR_OUTPUTS + SIZES + SLOPES
    first = _initial(widths, len(faults), generator)
    network = _Network([tensor.shape for tensor in first])
    vector = torch.cat([tensor.flatten() for tensor in first]).to(device)
    best, curve = _descend(network, vector, data, checked, steps, rate, generator)
    several = bool((training.fault[:, 1] >= 0).any())
    weights, biases = _folded(*network.parts(best), centre, spread)
    mlp = Mlp(
        weights,
        biases,
        _array(low),
        _array(high),
        inexact,
        anchored,
        least,
        recorded,
        evidence.filters.growth_time,
        several,
    )
    return TrainedMlp(mlp, layers, curve)


def _descend(
    network: _Network,
    vector: torch.Tensor,
    data: Batch,
    checked: Batch,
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
            loss = network.loss(vector, data.drawn(drawn.to(vector.device)))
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
        curve.append((step + 1, total / stride, network.loss(averaged, checked).item()))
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


def _initial(
    widths: tuple[int, ...], faults: int, generator: torch.Generator
) -> list[torch.Tensor]:
    weights = [
        torch.randn(pair, generator=generator) / pair[0] ** 0.5
        for pair in itertools.pairwise(widths)
    ]
    weights[-1] *= _FIRST_OUTPUTS
    biases = [torch.zeros(width) for width in widths[1:]]
    biases[0], biases[-1] = torch.zeros(faults, widths[1]), torch.zeros(faults, widths[-1])
    biases[-1][:, SCALAR_OUTPUTS - 1] = -2  # the spread starts near a tenth of the size
    biases[-1][:, SCALAR_OUTPUTS + SIZES :] = -1
    return [*weights, *biases]


def _folded(
    weights: list[torch.Tensor],
    biases: list[torch.Tensor],
    centre: torch.Tensor,
    spread: torch.Tensor,
) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    """Plain arrays, with the scaling of the features folded into the first layer."""
    first = weights[0] / spread[:, None]
    return (
        tuple(map(_array, [first, *weights[1:]])),
        tuple(map(_array, [biases[0] - centre @ first, *biases[1:]])),
    )


def _array(tensor: torch.Tensor) -> Array:
    return tensor.detach().cpu().double().numpy().copy()
