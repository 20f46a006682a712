"""The residual bank of a plant with equations: extended Kalman filters beside identified models."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from faultbank.core.numerics import Array
from faultbank.core.smoothing import hold
from faultbank.identify.extended_kalman import ExtendedKalman, ExtendedState
from faultbank.identify.forest import Forest
from faultbank.residuals.channels import Channel
from faultbank.residuals.scaling import Scaling
from faultbank.residuals.signal_bank import SignalBank, SignalBankState

FREE_RUN = "equations"
# What is read off a filter.
PREDICTION = "prediction"  # each output less its prediction
REMAINDER = "remainder"  # each output less its estimate, once the row has corrected the state
PARAMETER = "parameter"  # how far the last state has left its healthy value, then as PREDICTION


def tracker_kind(quantity: str) -> str:
    return f"with {quantity}"


@dataclass(frozen=True)
class Member:
    kind: str  # names its channels
    role: str
    kalman: ExtendedKalman
    reads: Array  # the plant's signals that its equations read
    watched: Array  # which of the equations' outputs it has a channel for
    usual: Array  # for each, the variance that its innovation stays below once it has settled
    shows: int = 0  # a parameter's own channel counts as this output's, and is in units
    effect: float = 0.0  # of its usual effect there


@dataclass
class PhysicsBankState:
    identified: SignalBankState
    filters: list[ExtendedState]
    latest: Array  # (signals,) the last values that were not missing, and
    ages: Array  # the rows since each
    time: Array  # one value


@dataclass(frozen=True)
class PhysicsBank:
    """Residuals in healthy standard deviations: those of `identified`, then each member's."""

    identified: SignalBank
    shared: Array  # the signals that `identified` gets; the rest only serve the equations
    scaling: Scaling  # of all signals
    covered: Array  # the signals that the equations have an output for
    members: tuple[Member, ...]
    better: Array  # (covered,) whether the inputs alone tell it better through the equations
    # What static equations always miss at an operating point, in deviations of their error.
    discrepancy: Forest | None = None

    @cached_property
    def channels(self) -> list[Channel]:
        own = []
        for member in self.members:
            if member.role == PARAMETER:
                own.append(Channel(f"estimate {member.kind}", int(self.covered[member.shows])))
            best = self.better & (member.kind == FREE_RUN)
            own += [Channel(member.kind, int(self.covered[j]), best[j]) for j in member.watched]
        return [Channel(c.kind, int(self.shared[c.signal])) for c in self.identified.channels] + own

    def reading_of(self, quantity: str) -> Array:
        """(channels,) times the residuals, it gives how far a tracked quantity has changed."""
        [member] = (member for member in self.members if member.kind == tracker_kind(quantity))
        own = np.array([channel.kind == f"estimate {member.kind}" for channel in self.channels])
        return own / member.effect

    def static_errors(self, values: Array) -> tuple[Array, Array, Array]:
        """Of equations without states, from (time, signals): the scaled signals that they read,
        their errors, and the deviations to expect of those."""
        member = self.members[0]
        said = member.kalman.run(values[:, member.reads], values[:, self.covered])
        return self.scaling(values)[:, member.reads], said.innovations, np.sqrt(said.variances)

    def start(self) -> PhysicsBankState:
        signals = len(self.scaling.centre)
        return PhysicsBankState(
            self.identified.start(),
            [member.kalman.start() for member in self.members],
            np.full(signals, np.nan),
            np.zeros(signals, dtype=np.int64),
            np.full(1, np.nan),
        )

    def observe(self, state: PhysicsBankState, time: Array, values: Array) -> tuple[Array, Array]:
        """As `SignalBank.observe`, whose predictions it passes on."""
        identified, predicted = self.identified.observe(state.identified, values[:, :, self.shared])
        identified = identified[:, 0]
        steps, state.time[0] = np.diff(time, prepend=state.time), time[-1]
        held = hold(values[:, 0], self.identified.gaps.bridged_rows, state.latest, state.ages)
        y = values[:, 0, self.covered]
        if self.discrepancy is not None:
            points, _, deviations = self.static_errors(held)
            y = y - self.discrepancy(np.nan_to_num(points)) * deviations
        own = []
        for member, now in zip(self.members, state.filters, strict=True):
            said, j = member.kalman.run(held[:, member.reads], y, steps, now), member.watched
            expected = held.copy()
            expected[:, self.covered] = y - said.innovations
            unit = self.scaling.unit(expected)[:, self.covered]
            errors = said.remainders if member.role == REMAINDER else said.innovations
            # While a filter is still looking for its state, its errors say that much less.
            trust = np.sqrt(member.usual / np.maximum(said.variances[:, j], member.usual))
            if member.role == PARAMETER:
                moved = (said.states[:, -1:] - member.kalman.first[-1]) * member.effect
                unseen = np.isnan(said.innovations).all(axis=1, keepdims=True)
                own.append(np.where(unseen, np.nan, moved))
            own.append(errors[:, j] * trust / unit[:, j])
        return np.hstack([identified[:, :-1], *own, identified[:, -1:]])[:, None], predicted
