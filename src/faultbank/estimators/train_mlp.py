"""Training the perceptron with torch. Nothing on the way to a verdict imports this module."""

import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch.nn import functional

from faultbank.estimators.cues import MATCHES, STEADY
from faultbank.estimators.mlp import SCALAR_OUTPUTS, TRENDS, Heads, Mlp, forward
from faultbank.estimators.mlp_settings import MlpSettings
from faultbank.estimators.opinion import Sample
from faultbank.faults.catalogue import Fault
from faultbank.numerics import Array

_PAIRS_PER_BATCH = 1536
_CHECKS = 40
_PATIENCE = 12
_VALIDATION_CELLS = 8000
_STEP_WEIGHT = 0.15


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
    inexact: torch.Tensor
    fault: torch.Tensor
    present: torch.Tensor  # (cells, shortlist) 1 for each fault that is there
    counts: torch.Tensor  # (cells,) 0 where the class is a matter of taste
    size: torch.Tensor
    slope: torch.Tensor


def train_mlp(
    training: Sample,
    validation: Sample,
    faults: tuple[Fault, ...],
    windows: tuple[int, ...],
    layers: tuple[int, ...],
    settings: MlpSettings,
    seed: int,
) -> TrainedMlp:
    """Adam on a one-cycle schedule. It stops early, and keeps the weights that validated best."""
    torch.set_num_threads(1)  # more only contend on so small a net, and would change its rounding
    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    blank = Mlp(
        (),
        (),
        _ceiling(training, len(faults)),
        np.array([fault.kind not in ("stuck", "noise") for fault in faults]),
        np.array([fault.kind not in ("bias", "gain") for fault in faults]),
        np.array(windows, dtype=float),
        bool((training.fault[:, 1] >= 0).any()),
        all(fault.is_additive for fault in faults),
    )
    data = _tensors(blank, training, device)
    checked = _tensors(blank, validation[:: 1 + len(validation) // _VALIDATION_CELLS], device)
    centre = data.features.mean(dim=(0, 1))
    spread = data.features[::7].std(dim=(0, 1)).nan_to_num() + 0.1
    for batch in (data, checked):
        batch.features.sub_(centre).div_(spread)

    ages = torch.as_tensor(blank.ages, dtype=torch.float32, device=device)
    generator = torch.Generator().manual_seed(seed)
    outputs = SCALAR_OUTPUTS + data.estimates.shape[2]
    weights, biases = _initial((len(centre), *layers, outputs), len(faults), generator, device)
    optimiser = torch.optim.AdamW([*weights, *biases], weight_decay=0.05, fused=True)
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
            loss = _loss(weights, biases, ages, _Batch(*(tensor[drawn] for tensor in data)))
            optimiser.zero_grad()
            loss.backward()  # type: ignore[no-untyped-call]
            torch.nn.utils.clip_grad_norm_([*weights, *biases], 1.0, foreach=True)
            optimiser.step()
            schedule.step()
            losses.append(loss.item())
            for mean, tensor in zip(itertools.chain(*averaged), weights + biases, strict=True):
                mean.lerp_(tensor.detach(), pace)
        with torch.no_grad():
            validated = _loss(averaged[0], averaged[1], ages, checked).item()
        curve.append((check * len(losses), float(np.mean(losses)), validated))
        best = int(np.nanargmin([row[2] for row in curve]))
        if best == check - 1:
            kept = _folded(blank, averaged[0], averaged[1], centre, spread)
        elif check - best > _PATIENCE:
            break
    return TrainedMlp(kept, layers, np.array(curve))


def _ceiling(sample: Sample, faults: int) -> Array:
    strength = np.abs(sample.clues.cues[..., STEADY]).max(axis=2)
    own = sample.clues.candidates == sample.fault[:, :1]
    ceiling = np.full(faults, 20.0)
    for fault in np.unique(sample.clues.candidates[own]):
        seen = strength[own & (sample.clues.candidates == fault)]
        ceiling[fault] = max(ceiling[fault], np.quantile(seen, 0.98))
    return ceiling


def _tensors(mlp: Mlp, sample: Sample, device: torch.device) -> _Batch:
    cells = len(sample)
    shapes = (array.shape[1:] for array in mlp.prepare(sample.clues[:1]))
    features, estimates, scale = (np.empty((cells, *shape), np.float32) for shape in shapes)
    for start in range(0, cells, 2048):  # in parts, as they are prepared in double precision
        part = slice(start, start + 2048)
        features[part], estimates[part], scale[part] = mlp.prepare(sample.clues[part])
    match = sample.clues.candidates[:, :, None] == sample.fault[:, None, :]
    present = match.any(axis=2)
    counts = (sample.fault[:, 0] < 0) | (present.any(axis=1) & ~sample.faint)
    size = (match * sample.size[:, None]).sum(axis=2) / scale[:, None]
    slope = (match * sample.slope[:, None]).sum(axis=2) / scale[:, None] * mlp.windows[-1]
    fault = np.array(sample.clues.candidates)
    arrays = features, estimates, mlp.inexact[fault], fault, present, counts, size, slope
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
    # The size starts on the middle windows, and the slope on the longest.
    age = torch.linspace(0, 1, (widths[-1] - SCALAR_OUTPUTS) // MATCHES - TRENDS)
    blends = torch.cat([-12 * (age - 0.7) ** 2, torch.linspace(-5, -1, TRENDS)])
    biases[-1][:, SCALAR_OUTPUTS:] = blends.repeat_interleave(MATCHES)
    biases[-1][:, 6] = -2
    return (
        [weight.to(device).requires_grad_() for weight in weights],
        [bias.to(device).requires_grad_() for bias in biases],
    )


def _loss(
    weights: list[torch.Tensor], biases: list[torch.Tensor], ages: torch.Tensor, batch: _Batch
) -> torch.Tensor:
    """Cross-entropy for the class; for the faults present, relative errors of size and slope."""
    first, last = (biases[at].index_select(0, batch.fault.flatten()) for at in (0, -1))
    inputs = batch.features.flatten(0, 1), batch.estimates.flatten(0, 1), batch.inexact.flatten()
    flat = forward(weights, [first, *biases[1:-1], last], *inputs, ages, torch.exp)
    heads = Heads(*(head.reshape(batch.fault.shape) for head in flat))
    faults = batch.present.sum(dim=1, keepdim=True)
    target = torch.cat([(faults == 0).float(), batch.present / faults.clamp(min=1)], dim=1)
    logits = functional.pad(heads.logit, (1, 0))
    naming = functional.cross_entropy(logits, target, reduction="none")
    presence = functional.binary_cross_entropy_with_logits(
        heads.present, batch.present, reduction="none"
    ).sum(dim=1)

    error = (heads.size - batch.size).abs()
    # Steps weigh less, or a ramp that might yet be a step would get no slope.
    weight = torch.where(batch.slope == 0, _STEP_WEIGHT, 1.0)
    slope_error = (
        weight
        * (heads.slope - batch.slope).abs()
        / (batch.slope.abs() + 0.3 * batch.size.abs() + 0.1)
    )
    expected = heads.log_spread + (heads.size.detach().abs() + 0.3).log()
    surprise = error.detach() / expected.exp() + heads.log_spread  # Laplace, for the interval
    sizing = (error / (batch.size.abs() + 0.3) + 0.02).sqrt() * 2 + slope_error + surprise / 20
    return ((naming + presence / 2) * batch.counts).mean() + (sizing * batch.present).sum() / (
        batch.present.sum() + 1
    )


def _folded(
    blank: Mlp,
    weights: list[torch.Tensor],
    biases: list[torch.Tensor],
    centre: torch.Tensor,
    spread: torch.Tensor,
) -> Mlp:
    """Plain arrays, with the scaling of the features folded into the first layer."""
    first = weights[0] / spread[:, None]
    folded = [first, *weights[1:]], [biases[0] - centre @ first, *biases[1:]]
    w, b = (tuple(t.detach().cpu().double().numpy().copy() for t in group) for group in folded)
    return replace(blank, weights=w, biases=b)
