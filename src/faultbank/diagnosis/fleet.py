"""Many like assets under one model: each one's readings become those of the typical asset.

The shared model expects ŷ from the inputs, and the peers add what they all show, c. Then

    typical reading = ŷ + (reading - offset - gain (ŷ + c)) / unit

The unit is the asset's own spread, and grows with whatever is unsure about the asset.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from faultbank.core.numerics import Array
from faultbank.core.stacks import repeated, stacked
from faultbank.diagnosis.assets import GAIN, OFFSET, Assets, Rows
from faultbank.diagnosis.peers import PeerSettings, PeerState, common_mode
from faultbank.diagnosis.turns import Turns, Workers
from faultbank.faults.catalogue import Fault
from faultbank.logs.log import Log, Mapped
from faultbank.logs.sampling import Sampling, between
from faultbank.residuals.bank import BankState
from faultbank.residuals.signal_bank import SignalBank, SignalBankState
from faultbank.validation.readings import ReadingLimits

_WITHIN_DRIFT = 3**-0.5  # the deviation of a uniform drift, over its bound


class FleetSettings(NamedTuple):
    usual_noise: float = 1.25  # up to which an asset is as noisy as the typical one
    widest_noise: float = 2.5  # that the noise scale allows for; beyond it the unit grows
    lasting_rows: float = 20.0  # an error that outlasts so many is like an offset
    least_gain: float = 0.2  # so that a peer which hardly responds is not magnified


@dataclass
class FleetState:
    predictor: BankState
    age: Array  # one value: rows since the predictor started afresh
    peers: PeerState | None


class Expected(NamedTuple):
    """In the shared model's scaling. All but the last are (rows, outputs)."""

    shared: Array
    common: Array
    trust: Array  # in `common`
    ages: Array


@dataclass(frozen=True)
class Fleet:
    predictor: SignalBank  # of which only the free run is used
    sampling: Sampling
    assets: Assets
    founders: int  # the assets of the first fit come first, and only they are peers
    peers: PeerSettings | None  # None where the assets share no clock
    variance: Array  # (outputs,) of what is expected
    tolerated: Array  # (outputs,) a lasting error of this deviation raises no alarm
    low: Array  # (signals,) of all assets' healthy readings, and
    high: Array
    readings: ReadingLimits  # what else they did
    settings: FleetSettings = FleetSettings()

    def start(self) -> FleetState:
        peers = self.peers and PeerState.start(len(self.variance), self.peers)
        return FleetState(BankState.start(self.predictor), np.zeros(1, np.int64), peers)

    def tolerating(self, drift: Array) -> "Fleet":
        """`drift` (signals,) is the most by which a sound sensor may be off."""
        tolerated = _WITHIN_DRIFT * drift / self.predictor.scaling.scale
        return replace(self, tolerated=tolerated[self.predictor.inputs :])

    def expect(
        self,
        stack: FleetState,
        members: Array,
        log: Log,
        workers: Workers | None = None,
        heard: Array | bool = True,
    ) -> Expected:
        """`members` holds each asset's index among `assets`. The `heard` rows inform peers."""
        turns = Turns(self._predicted, self._cohorts)
        shared, ages = turns(replace(stack, peers=None), len(members), log, workers)
        if self.peers is None or stack.peers is None:
            return Expected(shared, np.zeros(shared.shape), np.ones(shared.shape), ages)
        member = members[log.owned]
        offset, gain = np.moveaxis(self.assets.mean[member], 2, 0)
        deviations = self.outputs(log) - offset - gain * shared
        deviations /= np.maximum(gain, self.settings.least_gain)
        deviations[~(heard & (member >= 0) & (member < self.founders))] = np.nan
        rows = log.owned, log.time / self.sampling.step, deviations, ages
        return Expected(shared, *common_mode(stack.peers, *rows, self.peers), ages)

    def expect_whole(
        self, members: Array, logs: Sequence[Log], heard: Array | bool = True
    ) -> tuple[Log, Expected]:
        """Of a log for each of the `members`, which become one."""
        log = stacked(
            [Log(own.time, own.values, owners=np.full(len(own), k)) for k, own in enumerate(logs)]
        )
        heard = np.broadcast_to(heard, len(logs))[log.owned]
        return log, self.expect(repeated(self.start(), len(logs)), members, log, None, heard)

    def is_ready(self, expected: Expected) -> Array:
        """Marks all rows but the first after a gap, of which the peers have said nothing yet."""
        return np.asarray((expected.ages > 0) | (self.peers is None))

    def typical(self, members: Array, log: Log, expected: Expected, to_learn: bool = False) -> Log:
        """`to_learn` from it, no allowance is made for what is unsure."""
        member, scaling = members[log.owned], self.predictor.scaling
        unit, noise_scale = self._units(member, (1 - expected.trust) ** 2, to_learn)
        offset, gain = np.moveaxis(self.assets.mean[member], 2, 0)
        at_zero = offset + gain * (expected.shared + expected.common) - unit * expected.shared
        inputs = (0, 0), (self.predictor.inputs, 0)
        unit = np.pad(unit, inputs, constant_values=1)[:, None]
        origin = np.pad(at_zero, inputs)[:, None] * scaling.scale + (1 - unit) * scaling.centre
        mapped = Mapped(log.values, origin, unit, noise_scale[:, None])
        return replace(log, values=(log.values - origin) / unit, mapped=mapped)

    def typical_logs(
        self, names: Sequence[str], logs: Sequence[Log], healthy: Array
    ) -> list[tuple[Log, Array]]:
        """To learn from: each asset's log, and which of its rows that has kept."""
        members = self.assets.index_of(tuple(names))
        whole, expected = self.expect_whole(members, logs, healthy)
        ends = np.cumsum([*map(len, logs)])[:-1]
        values = np.split(self.typical(members, whole, expected, to_learn=True).values, ends)
        ready = np.split(self.is_ready(expected), ends)
        return [
            (Log(log.time, own)[kept], kept)
            for log, own, kept in zip(logs, values, ready, strict=True)
        ]

    def learning(self, names: Sequence[str], logs: Sequence[Log], afresh: bool = False) -> "Fleet":
        """With the numbers of these assets narrowed by a healthy log each, or by several."""
        order = np.argsort(names, kind="stable")
        distinct, owners = np.unique(np.array(names)[order], return_inverse=True)
        members = self.assets.index_of(distinct.tolist())[owners]
        log, expected = self.expect_whole(members, [logs[k] for k in order])
        rows = self.rows(log.of(owners[log.owned]), expected)
        return replace(self, assets=self.assets.learning(distinct.tolist(), rows, afresh))

    def rows(self, log: Log, expected: Expected) -> Rows:
        read = np.where(self.is_ready(expected)[:, None], self.outputs(log), np.nan)
        alone = expected.trust.mean(axis=1) < 0.5
        return Rows(log.owned, expected.shared + expected.common, read, alone.astype(int))

    def size_factors(self, members: Array, log: Log, faults: Sequence[Fault]) -> Array:
        """(rows, faults): from a size on the typical asset to that on each row's own."""
        assert log.mapped is not None
        factors, scaling = np.ones((len(log), len(faults))), self.predictor.scaling
        for index, fault in enumerate(faults):
            if fault.signal is not None and (output := fault.signal - self.predictor.inputs) >= 0:
                factors[:, index] = log.mapped.unit[:, 0, fault.signal] if fault.sized else 1.0
                if fault.kind == "gain":
                    usual = scaling.centre[fault.signal] / scaling.scale[fault.signal]
                    offset, gain = self.assets.mean[members[log.owned], output].T
                    factors[:, index] *= np.hypot(usual, 1) / np.hypot(usual + offset, gain)
        return factors

    def outputs(self, log: Log) -> Array:
        return self.predictor.scaling(log.values[:, 0])[:, self.predictor.inputs :]

    def _units(self, member: Array, alone: Array, to_learn: bool) -> tuple[Array, Array]:
        """The unit (rows, outputs), and the noise scale (rows,) that it leaves.

        A wider unit hides small faults, so noise widens it only beyond what the noise scale takes.
        """
        settings, (helped, unhelped) = self.settings, self.assets.errors.variance
        alone = alone * (not to_learn)
        noise = self.assets.noise[member] * np.sqrt(
            1 + alone * np.maximum(unhelped / helped - 1, 0)
        )
        noisiest = settings.usual_noise * (1 if to_learn else settings.widest_noise)
        unit = np.maximum(self._spreads[member], np.maximum(np.minimum(noise, 1), noise / noisiest))
        if not to_learn:
            lasting = self._lasting_errors
            unsure = self._unsure[member] + alone * np.maximum(lasting[1] - lasting[0], 0)
            needed = (unsure + lasting[0] * unit**2) / (lasting[0] + self.tolerated**2)
            unit = np.maximum(unit, np.sqrt(needed))
        return unit, np.maximum((noise / unit).max(axis=1) / settings.usual_noise, 1)

    @cached_property
    def _spreads(self) -> Array:
        """Each asset's standard deviation in each output, over the typical one's."""
        error, gain = self.assets.errors.variance[0], self.assets.mean[..., GAIN]
        variance = gain**2 * self.variance + self.assets.noise**2 * error
        return np.asarray(np.sqrt(variance / (self.variance + error)))

    @cached_property
    def _unsure(self) -> Array:
        """The variance of an asset's offset and gain, over the fleet's operating range."""
        covariance = self.assets.covariance
        return np.asarray(
            covariance[..., OFFSET, OFFSET] + covariance[..., GAIN, GAIN] * self.variance
        )

    @cached_property
    def _lasting_errors(self) -> Array:
        variance, _, lasting = self.assets.errors
        return np.asarray(variance * lasting / (lasting + self.settings.lasting_rows))

    def _predicted(self, state: FleetState, log: Log) -> tuple[Array, Array]:
        """A wild input would stay in the slow filters, so it is held near the healthy range."""
        span, bank = self.high - self.low, self.predictor
        standard = bank.scaling(np.clip(log.values[:, 0], self.low - span, self.high + span))
        breaks, parts, ages = self.sampling.breaks(log.time, state.predictor.last_time), [], []
        for rows in between(breaks):
            if breaks[rows.start]:
                state.predictor.filters, state.age[:] = bank.start(), -1
            assert isinstance(state.predictor.filters, SignalBankState)
            parts.append(bank.predict(state.predictor.filters, standard[rows]).expected)
            turns = 1 + np.arange(len(parts[-1]) // len(state.age))
            ages.append((state.age + turns[:, None]).ravel())
            state.age += len(turns)
        state.predictor.last_time[:] = log.time[-len(state.age) :]
        return np.vstack(parts), np.hstack(ages)

    def _cohorts(self, stack: FleetState, log: Log) -> Array:
        breaks = self.sampling.breaks(log.time, stack.predictor.last_time)
        return np.where(breaks, np.arange(len(log)), -1)
