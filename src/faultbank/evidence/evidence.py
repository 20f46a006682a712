"""From residuals to features: the fault filters, and fading means that check on them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from faultbank.core.kernels import row_maximum
from faultbank.core.numerics import Array
from faultbank.core.smoothing import fade, fresh_means, preceding
from faultbank.evidence import features
from faultbank.evidence.class_gaussians import (
    CLASS_FITS,
    HEALTH_MISFIT,
    ClassGaussians,
    ClassGaussianState,
)
from faultbank.evidence.contrasts import beside_rivals, fill_means, level_moves, strongest_rivals
from faultbank.evidence.departures import Hypotheses
from faultbank.evidence.features import LONG, MEMORIES, MIDDLE, SHORT, Features
from faultbank.evidence.filter_bank import FilterBank
from faultbank.evidence.filters import DEVIATION, READINGS, SIZE, FilterState
from faultbank.evidence.gaussians import Gaussians
from faultbank.evidence.health_test import HealthState, HealthTest, Tested
from faultbank.evidence.projections import APART, PROJECTIONS, SLOW, Projections
from faultbank.evidence.view import Series, View, ViewState
from faultbank.evidence.whitening import by_position
from faultbank.identify.regressors import with_neighbours
from faultbank.logs.log import Log
from faultbank.logs.sampling import Sampling

_CACHED_VALUES = 400_000  # about what a core's cache holds
_FEWEST_ROWS = 64  # at once; with fewer, wide matrices are read for too little work
_LEAST_VISIBLE = 1e-3  # of a fault in its projection; the noise scale must stay finite
_COPIES = 8  # of each residual that are in use at once


@dataclass
class EvidenceState:
    view: ViewState
    filters: FilterState
    last_time: Array  # one value
    visible: Array  # (1, positions, faults x PROJECTIONS) how much of its fault each last showed
    means: tuple[Array, ...]  # for each memory, (positions, width)
    sums: tuple[Array, ...]  # likewise (positions, 3 faults + 1 + channels): see `_averaged`
    history: Array  # (positions, faults, HISTORY)
    activity: Array  # (positions, channels)
    class_gaussians: ClassGaussianState | None
    health_test: HealthState | None = None


@dataclass(frozen=True)
class Evidence:
    view: View
    sampling: Sampling
    projections: Projections
    filters: FilterBank
    deviation: Array  # (positions, channels) healthy deviation of the cell's own residuals
    usual_difference_power: Array  # (positions, channels) healthy mean square of their changes
    drift: Array  # (positions, channels) the deviation by which they may yet drift
    # For stuck and noisy sensors, after what they must beat: health, and all additive faults.
    likelihoods: Gaussians | None
    class_gaussians: ClassGaussians | None
    health_test: HealthTest | None = None
    loudest_change: float = 16.0  # healthy variances: capped, so that an onset is soon forgotten
    history_memory: float = 4.0  # in long memories

    @property
    def rows_at_once(self) -> int:
        """As many rows as keep the working arrays within the processor's cache."""
        per_row = len(self.view.faults) * 2 * PROJECTIONS * READINGS + _COPIES * self.view.width
        return max(_CACHED_VALUES // (per_row * self.view.positions), _FEWEST_ROWS)

    @property
    def level_deviation(self) -> Array:
        """(positions, channels) healthy deviation of the middle means."""
        variances = np.diagonal(self.projections.covariances[:, MIDDLE], axis1=1, axis2=2)
        return np.sqrt(variances[:, self.view.own])

    @property
    def experience(self) -> float:
        """How many independent errors the healthy logs hold, along a typical fault's projection."""
        return float(np.median(self.filters.independent_errors[SLOW::PROJECTIONS]))

    def start(self) -> EvidenceState:
        view, faults = self.view, len(self.view.faults)
        return EvidenceState(
            view.start(),
            self.filters.start(),
            np.full(1, np.nan),
            np.ones((1, view.positions, faults * PROJECTIONS)),
            fresh_means((view.positions, view.width), MEMORIES),
            tuple(np.zeros((MEMORIES, view.positions, 3 * faults + 1 + view.channels))),
            np.zeros((view.positions, faults, features.HISTORY)),
            np.zeros((view.positions, view.channels)),
            self.class_gaussians.start() if self.class_gaussians else None,
            self.health_test.start() if self.health_test else None,
        )

    def hiding(self, fault: int) -> "Evidence":
        """As if a recorded fault had never been taught."""
        assert self.class_gaussians is not None
        return replace(
            self,
            projections=self.projections.hiding(fault),
            class_gaussians=self.class_gaussians.hiding(fault),
        )

    def run(self, log: Log, residuals: Array, cells: Array | None = None) -> Iterator[Features]:
        """The features of a whole log or of some of its cells, a piece at a time."""
        state, positions = self.start(), self.view.positions
        for start in range(0, len(log), self.rows_at_once):
            rows = slice(start, start + self.rows_at_once)
            wanted: Array | slice = slice(None)
            if cells is not None:
                within = cells[(cells >= start * positions) & (cells < rows.stop * positions)]
                wanted = within - start * positions
            yield self.advance(state, log[rows], residuals[rows], wanted)

    def test(self, state: EvidenceState, log: Log, residuals: Array) -> Tested:
        """Before `advance`, of the same rows. Without a test, nothing is ever amiss."""
        if self.health_test is None or state.health_test is None:
            nothing = np.zeros((len(log) * self.view.positions, 0))
            return Tested(nothing, nothing, nothing, np.zeros(len(nothing)))
        rows = self.health_test.rows(log.values[:, 0], residuals[:, 0])
        adjacent = self.sampling.adjacent(log.time, state.last_time)
        return self.health_test.advance(state.health_test, rows, adjacent)

    def advance(
        self, state: EvidenceState, log: Log, residuals: Array, wanted: Array | slice = np.s_[:]
    ) -> Features:
        """A log and its residuals (time, positions, ·) -> features for the `wanted` cells."""
        view, rows, faults = self.view, len(log), len(self.view.faults)
        series = view.advance(state.view, log.values, residuals)
        directional, visible = self.projections.directional(series.seen)
        regressors = np.repeat(series.regressor, PROJECTIONS, axis=2) * visible
        restart = self.sampling.breaks(log.time, state.last_time)
        state.last_time[:] = log.time[-len(state.last_time) :]
        # With other channels a projection has another error, as it has after a gap in time.
        restart = restart[:, None, None] | (visible != preceding(visible, state.visible))
        noise_scale = residuals[:, :, -1:] / np.maximum(visible, _LEAST_VISIBLE)
        inputs = directional * noise_scale, regressors * noise_scale, noise_scale, restart
        readings = self.filters.advance(
            state.filters, log.time, *(array.reshape(rows, -1) for array in inputs)
        ).reshape(rows, view.positions, faults, PROJECTIONS, READINGS)

        # The means must follow every row. What is made of them is needed only in the wanted ones.
        shown, among = _rows_of(wanted, view.positions)
        faded = [fade(series.seen, *pair) for pair in zip(view.memories, state.means, strict=True)]
        difference_power, power, matches, beside = self._whitened(series.seen, faded, shown)
        slow = np.s_[:, :, SLOW::PROJECTIONS]
        standing, class_fits = self._classified(state, log, residuals, wanted)
        if self.likelihoods is not None:
            ranking, _ = self.likelihoods.ranked(series.pattern.reshape(-1, view.pattern_width))
            own = np.nan_to_num(ranking.standing(references=2))  # 0 across gaps
            standing[:, :, view.spread_faults] = own.reshape(rows, view.positions, -1)
        averaged = self._averaged(
            series, directional[slow], regressors[slow], standing, difference_power
        )
        sums = [fade(averaged, *pair) for pair in zip(view.memories, state.sums, strict=True)]
        history = self._history(state, sums)
        own = series.seen[:, :, view.own] / self.deviation
        activity = fade(own**2, view.memories[MIDDLE], state.activity)

        def by_cell(values: Array) -> Array:
            return values[shown].reshape(-1, *values.shape[2:])

        readings = by_cell(readings)
        means = np.empty((len(readings), faults, MEMORIES, features.MEANS))
        signs = np.empty((len(readings), MEMORIES, features.SIGNS))
        for k in range(MEMORIES):
            fill_means(
                means, signs, k, power[k], matches[k], beside[k], by_cell(sums[k]), view.width
            )
        for k, hypotheses in enumerate(self._hypotheses):
            fits = hypotheses.fits(by_cell(faded[k]))
            means[:, view.additive, k, features.LIKELIHOOD] = fits.standing[:, view.additive]
            means[:, view.additive, k, features.LIKELIHOOD_LEAD] = fits.lead[:, view.additive]
            means[:, view.additive, k, features.LEFT] = fits.left[:, view.additive]
        found = Features(
            np.broadcast_to(np.arange(faults), (len(readings), faults)),
            readings,
            strongest_rivals(readings, view.rivalling),
            means,
            by_cell(history),
            self._around(readings, means),
            np.zeros((len(readings), faults, 0, CLASS_FITS)),
            signs,
            by_cell(faded[MIDDLE][:, :, view.own] / self.level_deviation),
            by_cell(activity),
            ~row_maximum(~np.isnan(by_cell(own))),
        )[among]
        return found if class_fits is None else replace(found, class_fits=class_fits)

    @cached_property
    def _hypotheses(self) -> list[Hypotheses]:
        """For each memory; none without equations."""
        projections = self.projections
        if projections.departures is None:
            return []
        return [
            Hypotheses.of(
                projections.covariances[0, k],
                projections.signatures[0, 0],
                projections.departures[:, k],
            )
            for k in range(MEMORIES)
        ]

    def _classified(
        self, state: EvidenceState, log: Log, residuals: Array, wanted: Array | slice
    ) -> tuple[Array, Array | None]:
        """What the class Gaussians say. Of a fault that has none, they say only how health fits."""
        view = self.view
        if self.class_gaussians is None or state.class_gaussians is None:
            return np.zeros((len(log), view.positions, len(view.faults))), None
        inputs = self.class_gaussians.summariser.centre.shape[1] - view.channels
        series = np.dstack([log.values[:, :, :inputs], residuals[:, :, :-1]])
        standing, class_fits = self.class_gaussians.advance(state.class_gaussians, series, wanted)
        others = 0, len(view.faults) - view.recorded
        class_fits = np.pad(class_fits, ((0, 0), others, (0, 0), (0, 0)))
        class_fits[..., HEALTH_MISFIT] = class_fits[:, :1, :, HEALTH_MISFIT]
        return np.pad(standing, ((0, 0), (0, 0), others)), class_fits

    def _whitened(self, seen: Array, faded: list[Array], shown: Array | slice) -> tuple[Array, ...]:
        """The sum of squares of the white change in each row. Then, by memory and `shown` cell,
        that of the white mean, MATCH and BESIDE."""
        projector, faults = self.projections.complete, len(self.view.faults)
        change = seen - faded[SHORT]
        white = by_position(change, projector.whiteners[:, -1])
        difference_power = np.einsum("tpi,tpi->tp", white, white)
        means = [own[shown] for own in faded]
        power = np.empty((MEMORIES, *means[0].shape[:2]))
        matches, beside = np.empty((2, *power.shape, faults))
        for k, values in enumerate(means):
            white = by_position(values, projector.whiteners[:, k])
            power[k] = np.einsum("tpi,tpi->tp", white, white)
            matches[k] = by_position(white, projector.directions[:, k])
            beside[k] = beside_rivals(matches[k], projector.overlaps[:, k])
        place = np.full(len(seen), -1)
        place[shown] = np.arange(power.shape[1])
        for rows, position, projector in self.projections.gaps(seen):
            white = np.nan_to_num(change[rows, position]) @ projector.whiteners[-1]
            difference_power[rows, position] = (white**2).sum(axis=1)
            if len(rows := place[rows][place[rows] >= 0]):
                known = np.nan_to_num([own[rows, position] for own in means])
                white = known @ projector.whiteners[:-1]
                power[:, rows, position] = (white**2).sum(axis=2)
                matches[:, rows, position] = found = white @ projector.directions
                by_row = np.ascontiguousarray(found.swapaxes(0, 1))
                beside[:, rows, position] = beside_rivals(by_row, projector.overlaps).swapaxes(0, 1)
        by_cell = MEMORIES, -1, faults
        return (
            difference_power,
            power.reshape(MEMORIES, -1),
            matches.reshape(by_cell),
            beside.reshape(by_cell),
        )

    def _averaged(
        self,
        series: Series,
        directional: Array,
        regressor: Array,
        standing: Array,
        difference_power: Array,
    ) -> Array:
        """For each fault a·y, a² and its likelihood; then the differences' power: whole, each."""
        each = series.differences**2 / self.usual_difference_power
        powers = np.dstack([difference_power / self.view.width, each])
        excess = np.nan_to_num(np.minimum(powers, self.loudest_change) - 1)
        squares = regressor**2 + 0 * directional  # missing where the directional residual is
        return np.dstack([regressor * directional, squares, standing, excess])

    def _history(self, state: EvidenceState, sums: list[Array]) -> Array:
        memory = self.history_memory * self.view.memories[LONG]
        moves = level_moves(sums[SHORT], sums[MIDDLE], sums[LONG], len(self.view.faults))
        return fade(moves, memory, state.history)

    def _around(self, readings: Array, means: Array) -> Array:
        """On a grid, each fault's size and matches at the positions into which it smears."""
        positions, reach = self.view.positions, self.view.smearing_reach
        if not reach:
            return np.zeros((*readings.shape[:2], 0))
        apart, match = readings[:, :, APART], means[:, :, SHORT, features.MATCH]
        strongest = np.abs(match).max(axis=1, keepdims=True) * np.sign(match)
        own = np.dstack([apart[:, :, SIZE] / apart[:, :, DEVIATION], match, strongest])
        grid = own.reshape(len(own) // positions, positions, *own.shape[1:])
        around = np.delete(with_neighbours(grid, reach), reach, axis=2)
        return np.moveaxis(around, 2, -1).reshape(*match.shape, own.shape[2] * 2 * reach)


def _rows_of(cells: Array | slice, positions: int) -> tuple[Array | slice, Array | slice]:
    """The time rows that hold the cells, and where among theirs those are."""
    if isinstance(cells, slice):
        return cells, cells
    rows, place = np.unique(cells // positions, return_inverse=True)
    return rows, place * positions + cells % positions if positions > 1 else np.s_[:]
