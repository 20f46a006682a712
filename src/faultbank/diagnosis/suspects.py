"""The signals that carry an abnormality, and which way each is off."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from faultbank.core.numerics import Array
from faultbank.estimators.verdicts import SUSPECTS
from faultbank.evidence.features import Features
from faultbank.evidence.health_test import Tested
from faultbank.validation.notes import SignalNote

_STEADY = 0.5  # the share of a signal's recent mean square that its mean must make up


class Deviations(NamedTuple):
    """Each is (cells, signals)."""

    activity: Array  # the recent mean square of its largest residual, in healthy variances
    directions: Array  # each a `SignalNote`

    def most_active(self, broken: Array, share: float) -> Array:
        """(cells, SUSPECTS): the broken signals, or else those with `share` of the top activity."""
        activity = broken * 1e300 + self.activity
        ranked = np.argsort(-activity, axis=1)[:, :SUSPECTS]
        levels = np.take_along_axis(activity, ranked, axis=1)
        listed = np.where(levels > share * levels[:, :1], ranked, -1)
        return np.pad(listed, ((0, 0), (0, SUSPECTS - listed.shape[1])), constant_values=-1)


@dataclass(frozen=True)
class Attribution:
    """From residuals and tested inputs to the signals that they belong to."""

    owners: Array  # (channels,) the signal that each residual tests
    telling: Array  # for each output, the channel that says best what it should read
    level_unit: Array  # (outputs,) the healthy deviation of its mean, over that of its rows
    inputs: Array  # those of the health test

    def __call__(
        self, features: Features, tested: Tested, cells: Array, signals: int
    ) -> Deviations:
        activity, level, power = np.zeros((3, len(cells), signals))
        own, outputs = features.activity[cells], self.owners[self.telling]
        for signal in np.unique(self.owners):
            activity[:, signal] = own[:, self.owners == signal].max(axis=1)
        level[:, outputs] = features.levels[cells][:, self.telling] * self.level_unit
        power[:, outputs] = own[:, self.telling]
        level[:, self.inputs], power[:, self.inputs] = tested.levels[cells], tested.powers[cells]
        side = np.where(level > 0, SignalNote.HIGH, SignalNote.LOW)
        directions = np.where(level**2 > _STEADY * power, side, SignalNote.UNSTEADY)
        return Deviations(np.maximum(activity, power), directions * (power > 0))
