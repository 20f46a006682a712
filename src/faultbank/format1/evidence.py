"""From residuals to clues: whiten, average over windows, and match against each fault."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from faultbank.core.kernels import row_maximum
from faultbank.core.numerics import Array
from faultbank.format1.cues import CUES, SIZES, STEADY, Clues, fill_cues, shortlist
from faultbank.format1.likelihood import Likelihoods
from faultbank.format1.smoothing import FadingMean, MovingMean
from faultbank.format1.view import Series, View, ViewState
from faultbank.format1.whitening import Gap, Whitener, by_position, find_gaps
from faultbank.identify.regressors import with_neighbours

TRACE_WINDOW = 1  # row-by-row evidence is weighed as in this short window


@dataclass(frozen=True)
class Window:
    """Healthy spread and fault signatures for means over one length of window."""

    whitener: Whitener
    probes: Array  # (positions, width, kinds x faults) unit vectors among the white residuals
    strength: Array  # (positions, kinds x faults) their reading for a fault of typical size
    overlap: Array  # (positions, faults, faults) cosines between the steady probes
    trace_spread: Array  # (positions, faults) healthy deviation of the trace's window mean

    def visibility(self, shape: tuple[int, ...], gaps: list[Gap]) -> Array | float:
        """The share of each fault's signature that the gaps leave."""
        if not gaps:
            return 1.0
        share = np.ones(shape)
        for gap in gaps:
            hidden = self.whitener.lost(gap).T @ self.probes[gap.position, :, : shape[2]]
            share[gap.rows, gap.position] = 1 - (hidden**2).sum(axis=0)
        return share


@dataclass
class EvidenceState:
    view: ViewState
    white: list[MovingMean]
    presence: list[MovingMean]
    shared: list[MovingMean]
    ripple: list[MovingMean]
    levels: MovingMean
    activity: FadingMean


@dataclass(frozen=True)
class Evidence:
    view: View
    windows: tuple[Window, ...]
    ripple_power: Array  # (positions, channels) healthy mean square of the ripple
    ripple_spread: Array  # and the deviation of that square, relative to its mean
    spread: Array  # (positions, channels) healthy deviation of the cell's own residuals
    level_spread: Array  # the same for their means over the middle window
    sensitivity: Array  # (faults, channels) those means for a typical fault, in level_spread
    likelihoods: Likelihoods | None
    ripple_allowance: Array  # (channels,) a rise of that square that is not worth an alarm

    @property
    def middle(self) -> int:
        return len(self.windows) // 2

    @property
    def rows_at_once(self) -> int:
        """As many rows as keep the working arrays within the processor's cache."""
        per_row = len(self.view.faults) * len(self.windows) * CUES + 4 * self.view.width
        return max(400_000 // (per_row * self.view.positions), 16)

    def start(self) -> EvidenceState:
        view = self.view
        faults, cells = len(view.faults), view.positions

        def means(width: int) -> list[MovingMean]:
            return [MovingMean.start(length, cells * width) for length in view.windows]

        return EvidenceState(
            view.start(),
            means(view.width),
            means(faults),
            means(3 * faults),
            means(view.channels),
            MovingMean.start(view.windows[self.middle], cells * view.channels),
            FadingMean.start(cells * view.channels),
        )

    def advance(self, state: EvidenceState, values: Array, residuals: Array) -> Clues:
        """Signals and residuals (time, positions, ·) -> clues for time x positions cells."""
        view = self.view
        series = view.advance(state.view, values, residuals)
        gaps = find_gaps(series.seen)
        filled = np.nan_to_num(series.seen) if gaps else series.seen
        whites = [window.whitener(filled, gaps) for window in self.windows]
        trace, shared = self._row_by_row(series, whites[TRACE_WINDOW], gaps)
        # Capped, so that the jump at a fault's onset is soon forgotten.
        allowed = self.ripple_allowance / self.ripple_power
        unrest = np.minimum(series.ripple**2 / self.ripple_power - allowed, 16.0) - 1
        unrest = np.where(np.isnan(unrest), 0.0, unrest) / self.ripple_spread

        cells, faults = len(values) * view.positions, len(view.faults)
        cues = np.empty((cells, faults, len(self.windows), CUES + 2 * view.reach))
        energy, ripple = np.empty((2, cells, len(self.windows)))
        for k, window in enumerate(self.windows):
            white = state.white[k].advance(whites[k])
            visible = series.carrier * window.visibility(series.carrier.shape, gaps)
            presence = state.presence[k].advance(visible).reshape(cells, -1)
            means = state.shared[k].advance(shared).reshape(cells, -1)
            matched = by_position(white, window.probes).reshape(cells, -1)
            learned = window.strength, window.overlap, window.trace_spread, self._relative
            fill_cues(cues, k, white.reshape(cells, -1), matched, presence, means, *learned, energy)
            ripple[:, k] = row_maximum(state.ripple[k].advance(unrest).reshape(cells, -1))
            if k == self.middle:
                carrier = presence
        if view.reach:
            steady = cues[..., STEADY].reshape(len(values), view.positions, faults, -1)
            around = np.delete(with_neighbours(steady, view.reach), view.reach, axis=2)
            cues[..., CUES:] = np.moveaxis(around, 2, -1).reshape(*cues.shape[:3], -1)

        own = filled[:, :, view.reach * view.channels : (view.reach + 1) * view.channels]
        levels = state.levels.advance(own) / self.level_spread
        activity = state.activity.advance((own / self.spread) ** 2, view.windows[self.middle])
        rough_size = cues[:, :, self.middle, SIZES + STEADY].copy()
        return Clues(
            *shortlist(cues),
            energy,
            ripple,
            levels.reshape(cells, -1),
            carrier,
            rough_size,
            trace.reshape(cells, -1),
            activity.reshape(cells, -1),
        )

    def _row_by_row(self, series: Series, white: Array, gaps: list[Gap]) -> tuple[Array, Array]:
        """Each fault's trace, and the columns that every window averages alike."""
        window, faults = self.windows[TRACE_WINDOW], len(self.view.faults)
        effect = by_position(white, window.probes[:, :, :faults]) / window.strength[:, :faults]
        shared = np.zeros((*white.shape[:2], 3 * faults))
        shared[:, :, :faults] = trace = series.carrier * effect
        visibility = window.visibility(series.carrier.shape, gaps)
        shared[:, :, faults : 2 * faults] = series.carrier**2 * visibility
        if self.likelihoods is not None:
            standing, spread_faults = self.likelihoods(series.pattern), self.view.spread_faults
            shared[:, :, 2 * faults + np.array(spread_faults)] = standing
            trace[:, :, spread_faults] = np.maximum(standing, 0)
        return trace, shared

    @cached_property
    def _relative(self) -> Array:
        return np.array([fault.typical * fault.bend for fault in self.view.faults])
