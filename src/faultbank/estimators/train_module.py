"""Training a user's torch module in the place of the MLP's hidden layers."""

import io
import threading
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import torch
from torch import nn

from faultbank.estimators.examples import Examples
from faultbank.estimators.mlp import Mlp
from faultbank.estimators.mlp_loss import loss_of
from faultbank.estimators.mlp_settings import LEARNING_RATE
from faultbank.estimators.onnx_graph import OnnxGraph
from faultbank.estimators.train_mlp import as_array, descend, feature_scaling, initial_layers

_USUAL_WIDTH = 80  # the inputs of a 1-D plant without recorded faults
_ONE_AT_A_TIME = threading.Lock()  # torch's own generator and its exporter are global


class _Body(nn.Module):
    def __init__(self, module: nn.Module, centre: torch.Tensor, spread: torch.Tensor) -> None:
        super().__init__()
        self.module, self.centre, self.spread = module, centre, spread

    def forward(self, rows: torch.Tensor) -> torch.Tensor:
        out: torch.Tensor = self.module((rows - self.centre) / self.spread)
        return out.reshape(rows.shape[0], -1)


@dataclass(frozen=True)
class _Network:
    """The body's parameters and those of the last layer lie in one vector, as the MLP's do."""

    body: _Body
    shapes: dict[str, torch.Size]
    low: torch.Tensor
    high: torch.Tensor

    def parts(self, vector: torch.Tensor) -> dict[str, torch.Tensor]:
        pieces = torch.split(vector, [shape.numel() for shape in self.shapes.values()])
        return {n: p.view(shape) for p, (n, shape) in zip(pieces, self.shapes.items(), strict=True)}

    def loss(self, vector: torch.Tensor, batch: Examples) -> torch.Tensor:
        parts, rows = self.parts(vector), batch.inputs.flatten(0, 1).clamp(self.low, self.high)
        weight, biases = parts.pop("weight"), parts.pop("biases")
        hidden = torch.func.functional_call(self.body.train(vector.requires_grad), parts, rows)
        return loss_of(hidden @ weight + biases[batch.fault.flatten()], batch)


def check_exports(module: nn.Module) -> None:
    first = next((own for own in module.modules() if isinstance(own, nn.Linear)), None)
    width = getattr(first, "in_features", 0) or _USUAL_WIDTH
    with _ONE_AT_A_TIME, torch.random.fork_rng([]):
        _graph(_Body(module, torch.zeros(width), torch.ones(width)), torch.randn(20, width))


def train_module(
    module: nn.Module, like: Mlp, training: Examples, validation: Examples, steps: int, seed: int
) -> Mlp:
    torch.set_num_threads(1)
    low, high, *scaling = (torch.as_tensor(own).float() for own in feature_scaling(training))
    data, checked = (Examples(*map(torch.as_tensor, own)) for own in (training, validation))
    body, rows = _Body(module.cpu(), *scaling), data.inputs[:20, 0]
    with _ONE_AT_A_TIME, torch.random.fork_rng([]):
        generator = torch.manual_seed(seed)
        try:
            width = body.eval()(rows).shape[1]
        except RuntimeError as error:
            raise TypeError(f"it must take rows of {rows.shape[1]} features ({error})") from error
        [weight], [bias] = initial_layers((width,), generator)
        own = {name: value for name, value in body.named_parameters() if value.requires_grad}
        start = {**own, "weight": weight, "biases": bias.repeat(len(like.least), 1)}
        network = _Network(body, {name: value.shape for name, value in start.items()}, low, high)
        vector = torch.cat([value.detach().flatten() for value in start.values()])
        best, _ = descend(network.loss, vector, data, checked, steps, LEARNING_RATE, generator)
        parts = network.parts(best)
        last = (as_array(parts.pop("weight")),), (as_array(parts.pop("biases")),)
        body.load_state_dict(parts, strict=False)
        graph = _graph(body, rows)
    return replace(
        like, weights=last[0], biases=last[1], low=as_array(low), high=as_array(high), body=graph
    )


def _graph(body: _Body, rows: torch.Tensor) -> OnnxGraph:
    """Traced on a few rows, and checked on more."""
    said, file, axes = as_array(body.eval()(rows)), cast(Any, io.BytesIO()), {"x": {0: "rows"}}
    torch.onnx.export(body, (rows[:3],), file, input_names=["x"], dynamic_axes=axes, dynamo=False)
    graph = OnnxGraph.of(file.getvalue())
    singly = np.vstack([graph(row[None]) for row in rows.numpy()])
    if not all(np.allclose(own, said, 1e-3, 1e-3) for own in (graph(rows.numpy()), singly)):
        raise ValueError("as ONNX, or on each row by itself, it gives other answers")
    return graph
