"""What the perceptron pays for in training."""

from typing import NamedTuple

import numpy as np
import torch
from torch.nn import functional

from faultbank.core.numerics import Array
from faultbank.estimators.features import SURE, network_inputs
from faultbank.estimators.mlp import NAMING, SMALL, sizing
from faultbank.estimators.opinion import Sample
from faultbank.estimators.verdicts import NO_FAULT, UNKNOWN_FAULT
from faultbank.evidence.evidence import Evidence

# On a real plant, tomorrow is unlike the runs, and the filters carry over better than what the
# network finds in them. So it pays for each squared logit and each relative size that it departs
# by. The first cost falls with the square of the evidence's experience.
_LOGIT_TETHER, _SIZE_TETHER = 12.0, 2.0
_STRANGER_TETHER = 0.1  # light, so that it only settles a tie with a fault at its cap
_STEP_WEIGHT = 0.15  # of a step's slope, or a ramp that might yet be a step would get none
_PRESENCE_WEIGHT, _INTERVAL_WEIGHT = 0.5, 0.05  # beside the class, which matters most
_AT_THE_CAP = 0.9  # of the filters' largest odds; a blend of two traces never quite reaches them
_EXACT = 0.02  # a relative error; below it the root's slope would grow without bound
_CELLS_AT_ONCE = 2048  # their features stay within a few MB
_TRUTHS = 7  # the columns of `Batch.sizing` before the filters' estimates


class Batch(NamedTuple):
    """Few tensors, since a step's time goes mostly to calling torch. Each begins with the cells."""

    features: torch.Tensor  # (cells, candidates, ·)
    fault: torch.Tensor  # (cells, candidates)
    target: torch.Tensor  # (cells, candidates + 2): health, each fault, a stranger; or all 0
    naming: torch.Tensor  # (cells, 3, candidates): the filters' odds, their tether, and presence
    sizing: torch.Tensor  # (cells, candidates, ·): as `_sizing` takes them apart

    def drawn(self, cells: torch.Tensor) -> "Batch":
        return Batch(*(tensor.index_select(0, cells) for tensor in self))


def tensors_of(
    sample: Sample,
    inexact: Array,
    anchored: Array,
    least: Array,
    evidence: Evidence,
    device: torch.device,
) -> Batch:
    growth_time, recorded = evidence.filters.growth_time, evidence.view.recorded
    shapes = (
        array.shape[1:] for array in network_inputs(sample.clues[:1], least, recorded, growth_time)
    )
    features, estimates, belief, filtered = (
        np.empty((len(sample), *shape), np.float32) for shape in shapes
    )
    for start in range(0, len(sample), _CELLS_AT_ONCE):  # they are made in double precision
        part = slice(start, start + _CELLS_AT_ONCE)
        features[part], estimates[part], belief[part], filtered[part] = network_inputs(
            sample.clues[part], least, recorded, growth_time
        )
    fault, first = np.array(sample.clues.candidates), sample.fault[:, 0]
    match = fault[:, :, None] == sample.fault[:, None, :]
    present = match.any(axis=2)
    target = np.column_stack([first == NO_FAULT, present, first == UNKNOWN_FAULT])
    target = target & ~sample.faint[:, None]
    target = target / np.maximum(target.sum(axis=1, keepdims=True), 1)
    size = (match * sample.size[:, None]).sum(axis=2)
    slope = (match * sample.slope[:, None]).sum(axis=2) * growth_time
    tether = (anchored * _LOGIT_TETHER / evidence.experience**2)[fault]
    naming = belief * anchored[fault], tether * (first != UNKNOWN_FAULT)[:, None], present
    held = _SIZE_TETHER * (anchored[fault] | (fault < recorded))
    slope_weight = np.where(slope == 0, _STEP_WEIGHT, 1.0) / (np.abs(slope) + np.abs(size) + SMALL)
    sizes = (
        size,
        np.abs(size) + SMALL,
        slope,
        slope_weight,
        filtered,
        held,
        inexact[fault],
        estimates,
    )
    arrays = features, fault, target, np.stack(naming, axis=1), np.dstack(sizes)
    kinds = [torch.int64 if array is fault else torch.float32 for array in arrays]
    return Batch(
        *(torch.as_tensor(a, dtype=k, device=device) for a, k in zip(arrays, kinds, strict=True))
    )


def loss_of(out: torch.Tensor, batch: Batch) -> torch.Tensor:
    """From the outputs (pairs, ·): cross-entropy for the class, and errors of what is present."""
    prior, tether, present = batch.naming.permute(1, 2, 0).contiguous()
    shape = *batch.fault.shape, NAMING
    departure, strangers, presence = out[:, :NAMING].reshape(shape).permute(2, 1, 0).contiguous()
    stranger = strangers.amax(dim=0, keepdim=True)
    logits = torch.cat([torch.zeros_like(stranger), prior + departure, stranger])
    target = batch.target.T
    total = -(target * functional.log_softmax(logits, dim=0)).sum()
    total = total + functional.binary_cross_entropy_with_logits(
        presence, present, _PRESENCE_WEIGHT * target.sum(dim=0), reduction="sum"
    )
    total = total + _tethering(departure, stranger, prior, tether)
    pairs = present.T.flatten().nonzero()[:, 0]
    truth = batch.sizing.flatten(0, 1).index_select(0, pairs).T.contiguous()
    sized = _sizing(out.index_select(0, pairs).T.contiguous(), truth)
    return total / len(batch.fault) + sized.sum() / (len(pairs) + 1)


def _tethering(
    departure: torch.Tensor, stranger: torch.Tensor, prior: torch.Tensor, tether: torch.Tensor
) -> torch.Tensor:
    """The filters' odds are capped, so a large fault would lose to an `unknown` whose are not.

    At their cap they therefore set only a floor, and `unknown` pays for odds beyond half of it.
    """
    free = (prior > _AT_THE_CAP * SURE) & (departure > 0)
    boldness = (stranger - SURE / 2).relu().square().sum() * (_STRANGER_TETHER * tether.any())
    return (tether * ~free * departure.square()).sum() + boldness


def _sizing(out: torch.Tensor, truth: torch.Tensor) -> torch.Tensor:
    """Relative errors of size and slope, for pairs whose fault is there. Both are (·, pairs)."""
    size, unit, slope, slope_weight, filtered, held, inexact = truth[:_TRUTHS]
    said = sizing(out, truth[_TRUTHS:], inexact, torch.exp)
    error = (said.size - size).abs()
    relative = (error / (said.size.abs() + SMALL)).detach()
    surprise = relative * (-said.log_spread).exp() + said.log_spread  # Laplace, for the interval
    departure = held / unit * (said.size - filtered).abs()
    slope_error = slope_weight * (said.slope - slope).abs()
    # The root makes it aim at the median error, which a few hopeless cells do not move.
    return (
        2 * (error / unit + _EXACT).sqrt() + slope_error + departure + _INTERVAL_WEIGHT * surprise
    )
