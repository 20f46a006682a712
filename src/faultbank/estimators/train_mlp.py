"""Training the perceptron with torch. Nothing on the way to a verdict imports this module."""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch.nn import functional

from faultbank.estimators.features import SIZES, SURE, network_inputs
from faultbank.estimators.mlp import SCALAR_OUTPUTS, SMALL, Heads, Mlp, forward
from faultbank.estimators.mlp_settings import MlpSettings
from faultbank.estimators.opinion import Sample
from faultbank.estimators.verdicts import NO_FAULT, UNKNOWN_FAULT
from faultbank.evidence.evidence import Evidence
from faultbank.numerics import Array

_PAIRS_PER_BATCH = 1536
# On a real plant, tomorrow is unlike the runs, and the filters carry over better than what the
# network finds in them. So it pays for each squared logit and each relative size that it departs
# by. The first cost falls with the square of the evidence's experience.
_LOGIT_TETHER, _SIZE_TETHER = 12.0, 2.0
_STRANGER_TETHER = 0.1
_WEIGHT_DECAY = 0.05
_LEAST_SPREAD = 0.3  # added to each feature's, so that one that hardly moves is not magnified
_CHECKS = 40
_PATIENCE = 12  # checks without a better validation loss
_VALIDATION_CELLS = 8000
_STEP_WEIGHT = 0.15  # of a step's slope, or a ramp that might yet be a step would get none
_RANGE = 0.0005, 0.9995  # the quantiles of each feature that it is held within


@dataclass(frozen=True)
class TrainedMlp:
    mlp: Mlp
    layers: tuple[int, ...]
    curve: Array  # rows of step, training loss, validation loss

    @property
    def validation_loss(self) -> float:
        return float(self.curve[:, 2].min())


class _Batch(NamedTuple):
    features: torch.Tensor
    estimates: torch.Tensor
    prior: torch.Tensor
    filtered_size: torch.Tensor
    anchored: torch.Tensor
    tether: torch.Tensor
    inexact: torch.Tensor
    fault: torch.Tensor
    present: torch.Tensor  # (cells, candidates) 1 for each fault that is there
    target: torch.Tensor  # (cells, candidates + 2): health, each fault, a stranger; or all 0
    size: torch.Tensor
    slope: torch.Tensor


def train_mlp(
    training: Sample,
    validation: Sample,
    evidence: Evidence,
    layers: tuple[int, ...],
    settings: MlpSettings,
    seed: int,
    anchored: Array,
) -> TrainedMlp:
    """Adam on a one-cycle schedule. It stops early, and keeps the weights that validated best.

    `anchored` marks the faults for which it starts from what the filters say.
    """
    torch.set_num_threads(1)  # more only contend on so small a net, and would change its rounding
    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    faults, growth_time = evidence.view.faults, evidence.filters.growth_time
    inexact = np.array([not fault.is_shift for fault in faults])
    least = np.array([fault.low / fault.typical for fault in faults])
    data, checked = (
        _tensors(sample, inexact, anchored, least, evidence, device)
        for sample in (training, validation[:: 1 + len(validation) // _VALIDATION_CELLS])
    )
    some = data.features[:: 1 + len(training) // _VALIDATION_CELLS].flatten(0, 1)
    low, high = some.quantile(torch.tensor(_RANGE, device=device), dim=0)
    centre, spread = some.mean(dim=0), some.clamp(low, high).std(dim=0).nan_to_num() + _LEAST_SPREAD
    for batch in (data, checked):
        batch.features.clamp_(low, high).sub_(centre).div_(spread)

    generator = torch.Generator().manual_seed(seed)
    outputs = SCALAR_OUTPUTS + data.estimates.shape[2]
    weights, biases = _initial((len(centre), *layers, outputs), len(faults), generator, device)
    optimiser = torch.optim.AdamW([*weights, *biases], weight_decay=_WEIGHT_DECAY, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, settings.learning_rate, total_steps=settings.steps, pct_start=0.1
    )
    # A running average of the weights is what gets validated and kept: it jitters far less.
    averaged = [[tensor.detach().clone() for tensor in group] for group in (weights, biases)]
    pace = min(1.0, _CHECKS / settings.steps)
    cells = _PAIRS_PER_BATCH // max(data.fault.shape[1], 3)
    curve: list[tuple[int, float, float]] = []
    for check in range(1, _CHECKS + 1):
        losses = []
        for _ in range(settings.steps // _CHECKS):
            drawn = torch.randint(len(data.fault), (cells,), generator=generator).to(device)
            batch = _Batch(*(tensor[drawn] for tensor in data))
            loss = _loss(weights, biases, batch)
            optimiser.zero_grad()
            loss.backward()  # type: ignore[no-untyped-call]
            torch.nn.utils.clip_grad_norm_([*weights, *biases], 1.0, foreach=True)
            optimiser.step()
            schedule.step()
            losses.append(loss.item())
            for mean, tensor in zip(itertools.chain(*averaged), weights + biases, strict=True):
                mean.lerp_(tensor.detach(), pace)
        with torch.no_grad():
            validated = _loss(averaged[0], averaged[1], checked).item()
        curve.append((check * len(losses), float(np.mean(losses)), validated))
        best = int(np.nanargmin([row[2] for row in curve]))
        if best == check - 1:
            kept = _folded(averaged[0], averaged[1], centre, spread)
        elif check - best > _PATIENCE:
            break
    several = bool((training.fault[:, 1] >= 0).any())
    mlp = Mlp(
        *kept,
        _array(low),
        _array(high),
        inexact,
        anchored,
        least,
        evidence.view.recorded,
        growth_time,
        several,
    )
    return TrainedMlp(mlp, layers, np.array(curve))


def _tensors(
    sample: Sample,
    inexact: Array,
    anchored: Array,
    least: Array,
    evidence: Evidence,
    device: torch.device,
) -> _Batch:
    growth_time, recorded = evidence.filters.growth_time, evidence.view.recorded
    shapes = (
        array.shape[1:] for array in network_inputs(sample.clues[:1], least, recorded, growth_time)
    )
    features, estimates, belief, filtered = (
        np.empty((len(sample), *shape), np.float32) for shape in shapes
    )
    for start in range(0, len(sample), 2048):  # in parts, as they are made in double precision
        part = slice(start, start + 2048)
        features[part], estimates[part], belief[part], filtered[part] = network_inputs(
            sample.clues[part], least, recorded, growth_time
        )
    fault, first = np.array(sample.clues.candidates), sample.fault[:, 0]
    match = fault[:, :, None] == sample.fault[:, None, :]
    present = match.any(axis=2)
    target = (
        np.column_stack([first == NO_FAULT, present, first == UNKNOWN_FAULT])
        & ~sample.faint[:, None]
    )
    target = target / np.maximum(target.sum(axis=1, keepdims=True), 1)
    size = (match * sample.size[:, None]).sum(axis=2)
    slope = (match * sample.slope[:, None]).sum(axis=2) * growth_time
    tether = (anchored * _LOGIT_TETHER / evidence.experience**2)[fault]
    arrays = (
        features,
        estimates,
        belief * anchored[fault],
        filtered,
        anchored[fault] | (fault < recorded),
        tether * (first != UNKNOWN_FAULT)[:, None],
        inexact[fault],
        fault,
        present,
        target,
        size,
        slope,
    )
    kinds = [torch.int64 if array is fault else torch.float32 for array in arrays]
    return _Batch(
        *(torch.as_tensor(a, dtype=k, device=device) for a, k in zip(arrays, kinds, strict=True))
    )


def _initial(
    widths: tuple[int, ...], faults: int, generator: torch.Generator, device: torch.device
) -> tuple[list[torch.Tensor], list[torch.Tensor]]:
    weights = [
        torch.randn(pair, generator=generator) / pair[0] ** 0.5
        for pair in itertools.pairwise(widths)
    ]
    weights[-1] *= 0.1
    biases = [torch.zeros(width) for width in widths[1:]]
    biases[0], biases[-1] = torch.zeros(faults, widths[1]), torch.zeros(faults, widths[-1])
    biases[-1][:, SCALAR_OUTPUTS - 1] = -2  # the spread starts near a tenth of the size
    biases[-1][:, SCALAR_OUTPUTS + SIZES :] = -1
    return (
        [weight.to(device).requires_grad_() for weight in weights],
        [bias.to(device).requires_grad_() for bias in biases],
    )


def _loss(weights: list[torch.Tensor], biases: list[torch.Tensor], batch: _Batch) -> torch.Tensor:
    """Cross-entropy for the class; for the faults present, relative errors of size and slope."""
    first, last = (functional.embedding(batch.fault, biases[at]) for at in (0, -1))
    inputs = batch.features, batch.estimates, batch.prior, batch.inexact
    heads = forward(weights, [first, *biases[1:-1], last], *inputs, torch.exp)
    stranger = heads.stranger.amax(dim=1, keepdim=True)
    logits = torch.cat([torch.zeros_like(stranger), heads.logit, stranger], dim=1)
    presence = functional.binary_cross_entropy_with_logits(
        heads.present, batch.present, reduction="none"
    )
    naming = functional.cross_entropy(logits, batch.target)
    naming = naming + (presence.sum(dim=1) * batch.target.sum(dim=1)).mean() / 2
    naming = naming + _tethering(heads.logit, stranger, batch)
    return naming + (_sizing(heads, batch) * batch.present).sum() / (batch.present.sum() + 1)


def _tethering(logit: torch.Tensor, stranger: torch.Tensor, batch: _Batch) -> torch.Tensor:
    """The filters' odds are capped, so a large fault would lose to an `unknown` whose are not.

    At their cap they therefore set only a floor, and `unknown` pays for odds beyond half of it.
    """
    departure = logit - batch.prior
    departure = torch.where(batch.prior > 0.9 * SURE, departure.clamp(max=0), departure)
    boldness = ((stranger - SURE / 2).clamp(min=0) ** 2).mean() * batch.tether.any()
    return (batch.tether * departure**2).sum(dim=1).mean() + _STRANGER_TETHER * boldness


def _sizing(heads: Heads, batch: _Batch) -> torch.Tensor:
    error, size = (heads.size - batch.size).abs(), batch.size.abs() + SMALL
    slope_error = (heads.slope - batch.slope).abs() / (batch.slope.abs() + size)
    slope_error = slope_error * torch.where(batch.slope == 0, _STEP_WEIGHT, 1.0)
    expected = heads.log_spread.exp() * (heads.size.detach().abs() + SMALL)
    surprise = error.detach() / expected + heads.log_spread  # Laplace, for the interval
    # The root makes it aim at the median error, which a few hopeless cells do not move.
    departure = _SIZE_TETHER * batch.anchored * (heads.size - batch.filtered_size).abs() / size
    return 2 * (error / size + 0.02).sqrt() + slope_error + departure + surprise / 20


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
