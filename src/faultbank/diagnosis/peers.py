"""What all assets do at the same time, as under the same weather, is no fault of one of them.

A row is given what its peers agreed on one step earlier. So it need not wait for theirs, and its
verdict does not depend on the order of the rows that share its time.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from faultbank.core.kernels import kernel
from faultbank.core.numerics import Array

_LONG_AGO = -(2**62)


class PeerSettings(NamedTuple):
    quorum: int = 3
    dissenters: float = 0.4  # the share of the peers on either side that have no say
    slots: int = 8  # steps by which one asset's rows may come later than another's
    memory: float = 10.0  # rows over which the peers' word fades when they are silent
    early: float = 0.3  # of a step, by which a row may come before its time


@dataclass
class PeerState:
    slots: Array  # (slots,) the latest steps of the fleet's clock in which the asset had a row, and
    deviations: Array  # (slots, outputs) from the shared model in them
    common: Array  # (1, outputs) what its peers last agreed on, and
    trust: Array  # (1, outputs) how much of late they have

    @classmethod
    def start(cls, outputs: int, settings: PeerSettings) -> "PeerState":
        deviations = np.full((settings.slots, outputs), np.nan)
        return cls(np.full(settings.slots, _LONG_AGO), deviations, *np.zeros((2, 1, outputs)))


def common_mode(
    stack: PeerState,
    owners: Array,
    steps: Array,
    deviations: Array,
    ages: Array,
    settings: PeerSettings,
) -> tuple[Array, Array]:
    """Each is (rows, outputs): what the peers share, and how far that is known, from 0 to 1.

    `steps` is each row's time in steps, `deviations` is missing for an asset that is nobody's peer,
    and `ages` counts the rows since the asset's filters started afresh.
    """
    slots = np.floor(steps + settings.early).astype(np.int64)
    recent = np.isin(stack.slots, slots - 1)
    every = np.r_[stack.slots[recent], slots]
    order = np.argsort(every, kind="stable")
    known, starts = np.unique(every[order], return_index=True)
    values = np.vstack([stack.deviations[recent], deviations])[order]
    agreed = _agreed(values, np.r_[starts, len(order)], settings)
    before = np.minimum(np.searchsorted(known, slots - 1), len(known) - 1)
    said = np.where((known[before] == slots - 1)[:, None], agreed[before], np.nan)
    place = owners * settings.slots + slots % settings.slots
    stack.slots[place], stack.deviations[place] = slots, deviations
    return _followed(said, owners, ages, settings.memory, stack.common, stack.trust)


@kernel
def _agreed(values: Array, edges: Array, settings: PeerSettings) -> Array:
    """For each group of rows, the value nearest to zero among the middle ones."""
    agreed, given = np.full((len(edges) - 1, values.shape[1]), np.nan), np.empty(len(values))
    for group, j in np.ndindex(agreed.shape):
        count = 0
        for row in range(edges[group], edges[group + 1]):
            given[count] = values[row, j]
            count += not np.isnan(values[row, j])
        if count >= settings.quorum:
            ranked, outer = np.sort(given[:count]), int(settings.dissenters * count)
            agreed[group, j] = min(max(0.0, ranked[outer]), ranked[count - 1 - outer])
    return agreed


@kernel
def _followed(
    said: Array, owners: Array, ages: Array, memory: float, last: Array, trust: Array
) -> tuple[Array, Array]:
    """Peers come and go smoothly, since a jump in what is expected would look like a fault."""
    common, known = np.empty(said.shape), np.empty(said.shape)
    for row, j in np.ndindex(said.shape):
        own, heard = owners[row], not np.isnan(said[row, j])
        trust[own, j] += (heard - trust[own, j]) / (1.0 if ages[row] <= 1 else memory)
        last[own, j] = said[row, j] if heard else last[own, j]
        common[row, j], known[row, j] = trust[own, j] * last[own, j], trust[own, j]
    return common, known
