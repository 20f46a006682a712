"""What every bank says about its residuals."""

from collections.abc import Sequence
from dataclasses import dataclass

BRIDGED_ROWS = 8  # a missing value is held for this long; after that nothing rests on it


@dataclass(frozen=True)
class Channel:
    """One residual. It is NaN wherever a signal that it needs is missing."""

    kind: str
    signal: int  # the signal that it tests
    best: bool = False  # whether it is known to tell best what that should read


def best_channels(channels: Sequence[Channel], by_inputs: bool = False) -> list[int]:
    """For each output, the residual that best tells how far it is from what it should read.

    A one-step prediction follows a faulty sensor, so it is the last choice. The free run comes
    first where there are inputs or `by_inputs` is set, and else the cross residual.
    """
    first = channels[0].signal  # equations may also have channels for an input
    outputs = sorted({channel.signal for channel in channels if channel.signal >= first})
    has_inputs = outputs[0] > 0
    kinds = ["free_run", "cross"] if has_inputs or by_inputs else ["cross", "free_run"]

    def rank(index: int) -> int:
        kind = channels[index].kind
        return -1 if channels[index].best else [*kinds, kind].index(kind)

    return [min((i for i, c in enumerate(channels) if c.signal == s), key=rank) for s in outputs]


def residual_names(channels: Sequence[Channel], signals: Sequence[str]) -> list[str]:
    """The noise scale comes last, under the name `spread`."""
    return [*(f"{own.kind}.{signals[own.signal]}" for own in channels), "spread"]
