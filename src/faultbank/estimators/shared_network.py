"""The network that was trained once, on made-up plants, and ships with the package."""

import io
import json
from dataclasses import dataclass
from functools import cache
from importlib import resources
from typing import Any

import numpy as np

from faultbank.core.numerics import Array
from faultbank.estimators.mlp import Network

FILE = "shared_network.npz"


@dataclass(frozen=True)
class SharedNetwork:
    network: Network
    curve: Array  # rows of step, training loss, validation loss
    origin: dict[str, Any]  # the seed, the commit and the settings that made it

    @property
    def layers(self) -> tuple[int, ...]:
        return tuple(weights.shape[1] for weights in self.network.weights[:-1])

    def to_bytes(self) -> bytes:
        weights, biases, low, high = self.network
        arrays: dict[str, Any] = {"low": low, "high": high, "curve": self.curve}
        arrays |= {f"weights{k}": own for k, own in enumerate(weights)}
        arrays |= {f"biases{k}": own for k, own in enumerate(biases)}
        origin = json.dumps(self.origin)
        np.savez_compressed(file := io.BytesIO(), origin=origin, **arrays)
        return file.getvalue()

    @classmethod
    def from_bytes(cls, content: bytes) -> "SharedNetwork":
        with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
            weights, biases = (
                tuple(arrays[name] for name in arrays if name.startswith(kind))
                for kind in ("weights", "biases")
            )
            network = Network(weights, biases, arrays["low"], arrays["high"])
            return cls(network, arrays["curve"], json.loads(str(arrays["origin"])))


@cache
def shared_network() -> SharedNetwork:
    return SharedNetwork.from_bytes((resources.files(__package__) / FILE).read_bytes())
