"""What the perceptron minimises in training."""

import torch
from torch.nn import functional

from faultbank.estimators.examples import TRUTHS, Examples
from faultbank.estimators.mlp import NAMING, OutputSettings, sizing

_PRESENCE_WEIGHT, _INTERVAL_WEIGHT = 0.5, 0.05  # beside the class, which matters most
_EXACT = 0.02  # a relative error; below it the root's slope would grow without bound
_OUTPUTS = OutputSettings()
_RULED_OUT = 1e4  # taken off the logits of padding


def loss_of(out: torch.Tensor, batch: Examples) -> torch.Tensor:
    """From the outputs (pairs, ·): cross-entropy for the class, and errors of what is present."""
    prior, penalty, present, listed = batch.naming.permute(2, 1, 0).contiguous()
    shape, padding = (*batch.fault.shape, NAMING), _RULED_OUT * (1 - listed)
    departure, anomalies, presence = out[:, :NAMING].reshape(shape).permute(2, 1, 0).contiguous()
    anomaly = (anomalies - padding).amax(dim=0, keepdim=True)
    logits = torch.cat([torch.zeros_like(anomaly), anomaly, prior + departure - padding])
    target = batch.target.T
    total = -(target * functional.log_softmax(logits, dim=0)).sum()
    total = total + functional.binary_cross_entropy_with_logits(
        presence, present, _PRESENCE_WEIGHT * listed * target.sum(dim=0), reduction="sum"
    )
    total = total + (penalty * departure.square()).sum()
    pairs = present.T.flatten().nonzero()[:, 0]
    truth = batch.sizing.flatten(0, 1).index_select(0, pairs).T.contiguous()
    sized = _sizing(out.index_select(0, pairs).T.contiguous(), truth)
    return total / len(batch.fault) + sized.sum() / (len(pairs) + 1)


def _sizing(out: torch.Tensor, truth: torch.Tensor) -> torch.Tensor:
    """Relative errors of size and slope, for pairs whose fault is there. Both are (·, pairs)."""
    size, unit, slope, slope_weight, filtered, penalty, inexact = truth[:TRUTHS]
    said = sizing(out, truth[TRUTHS:], inexact, torch.exp, _OUTPUTS)
    error = (said.size - size).abs()
    relative = (error / (said.size.abs() + _OUTPUTS.small)).detach()
    surprise = relative * (-said.log_spread).exp() + said.log_spread  # Laplace, for the interval
    departure = penalty / unit * (said.size - filtered).abs()
    slope_error = slope_weight * (said.slope - slope).abs()
    # The root makes it aim at the median error, which a few hopeless cells do not move.
    return (
        2 * (error / unit + _EXACT).sqrt() + slope_error + departure + _INTERVAL_WEIGHT * surprise
    )
