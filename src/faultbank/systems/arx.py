"""Multi-input single-output ARX models."""

from dataclasses import dataclass, replace

import numpy as np

from faultbank.core.numerics import Array
from faultbank.systems.state_space import StateSpace


@dataclass(frozen=True)
class Arx:
    """y(t) = Σ a[k-1] y(t-k) + Σ b[k] · u(t-k) + offset + ε(t).

    `a` is (order,) for lags 1 to n. `b` is (order + 1, inputs) for lags 0 to n.
    """

    a: Array
    b: Array
    offset: float = 0.0
    variance: float = 1.0  # of ε

    @classmethod
    def from_parameters(cls, parameters: Array, inputs: int) -> "Arx":
        """From θ = [αn … α1, βn … β1 for each input]: oldest lag first, no direct term."""
        blocks = np.reshape(parameters, (inputs + 1, -1))[:, ::-1]
        return cls(blocks[0].copy(), np.vstack([np.zeros(inputs), blocks[1:].T]))

    @property
    def parameters(self) -> Array:
        """θ as `from_parameters` takes it."""
        return np.vstack([self.a, self.b[1:].T])[:, ::-1].ravel()

    @property
    def order(self) -> int:
        return len(self.a)

    @property
    def poles(self) -> Array:
        return np.roots(np.r_[1.0, -self.a])

    @property
    def is_stable(self) -> bool:
        return bool((np.abs(self.poles) < 1).all())

    def stabilised(self, radius: float = 0.999) -> "Arx":
        """Unstable poles mirrored into the unit circle, and all held within `radius`.

        The static gain is kept, by a change of the first lag that moves a cancelling zero along.
        """
        poles = self.poles
        size = np.maximum(np.abs(poles), 1e-300)
        if (size <= radius).all():
            return self
        moved = poles / size * np.minimum(np.minimum(size, 1 / size), radius)
        a, b = -np.poly(moved).real[1:], self.b.copy()
        integrates = abs(1 - self.a.sum()) < 1e-12
        ratio = 1.0 if integrates else float((1 - a.sum()) / (1 - self.a.sum()))
        b[1] += (ratio - 1) * b.sum(axis=0)
        return replace(self, a=a, b=b, offset=self.offset * ratio)

    def to_state_space(self) -> StateSpace:
        """Observer canonical form, without the offset. ε enters the state through `a`."""
        A = np.eye(self.order, k=1)
        A[:, 0] = self.a
        B = self.b[1:] + np.outer(self.a, self.b[0])
        return StateSpace(A, B, np.eye(1, self.order), self.b[:1])
