"""What every bank says about its residuals."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Channel:
    """One residual. It is NaN wherever it cannot be trusted: at the start, and around gaps."""

    kind: str
    signal: int  # the signal that it tests
