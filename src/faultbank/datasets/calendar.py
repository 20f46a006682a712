"""The time of day and of the week as inputs, where they win out of fold."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from faultbank.core.errors import listing, warn
from faultbank.core.numerics import Array
from faultbank.datasets.recordings import Recordings
from faultbank.datasets.run import FOLDS, TEST, Run
from faultbank.identify import ridge
from faultbank.identify.regressors import LAGS, fresh_taps, tap
from faultbank.logs.grid.cycles import PERIODS, cycle_names, cycle_values
from faultbank.logs.grid.treatment import Treatment
from faultbank.logs.log import Log
from faultbank.logs.tidy.clock import Clock

_WIN = 0.5  # a cycle must cut some output's squared error to this share
_FEWEST_CYCLES = FOLDS  # so that each fold has the length of one
_FEWEST_ROWS_IN_A_CYCLE = 8
_TIME_CONSTANTS = np.array([4.0, 16.0, 64.0])  # rows
_HARMONICS = 3  # the bank's cubic terms make as many
_MOST_ROWS = 100_000


def with_calendar(found: Recordings, stretches: Sequence[Run]) -> Recordings:
    """The test split has no say in the choice."""
    layout = found.layout
    if layout.positions or not layout.conventions.home:
        return found
    clock, step = Clock(home=layout.conventions.home), found.sampling.step
    runs = [run for run in stretches if run.is_healthy and run.split != TEST]
    times = np.hstack([run.log.time for run in runs])
    # Assets that run side by side see the same days.
    covered = step * len(times if layout.asset is None else np.unique(np.round(times / step)))
    cycles: list[str] = []
    for cycle, period in PERIODS.items():
        if covered >= _FEWEST_CYCLES * period and period >= _FEWEST_ROWS_IN_A_CYCLE * step:
            without, with_it = _errors(runs, len(layout.inputs), clock, [*cycles, cycle])
            cycles += [cycle] * bool((with_it < _WIN * without).any())
    if not cycles:
        return found
    warn(f"The {listing(cycles)} helps to predict, and becomes an input. See --no-calendar.")
    plain = Treatment((*layout.signals, *layout.constants), tuple(layout.constants))
    treatment = replace(layout.treatment or plain, cycles=tuple(cycles))
    logs = [
        Log(log.time, np.dstack([cycle_values(cycles, clock.wall(log.time))[:, None], log.values]))
        for log in found.logs
    ]
    inputs = (*cycle_names(cycles), *layout.inputs)
    return replace(found, layout=replace(layout, inputs=inputs, treatment=treatment), logs=logs)


def _errors(
    runs: Sequence[Run], inputs: int, clock: Clock, cycles: Sequence[str]
) -> tuple[Array, Array]:
    """Each output's squared error out of fold, without the last of the cycles and with it."""
    values = np.concatenate([run.log.values[:, 0] for run in runs])
    centre, scale = np.nanmean(values, axis=0), np.nanstd(values, axis=0) + 1e-300
    stride, designs = 1 + len(values) // _MOST_ROWS, []
    for run in runs:
        standard, wall = (run.log.values[:, 0] - centre) / scale, clock.wall(run.log.time)
        u = np.hstack([standard[:, :inputs], standard[:, :inputs] ** 2])
        taps = tap(u, _TIME_CONSTANTS, fresh_taps(u.shape[1], _TIME_CONSTANTS))
        driven = taps[:, [0, *range(LAGS, taps.shape[1])]].reshape(len(u), -1)
        waves = [cycle_values([c], k * wall) for c in cycles for k in range(1, _HARMONICS + 1)]
        design = np.hstack([driven, *waves, standard[:, inputs:], np.ones((len(u), 1))])[::stride]
        designs.append(design[~np.isnan(design).any(axis=1)])
    width = designs[0].shape[1]
    grams = np.zeros((FOLDS + 1, width, width))
    for run, design in zip(runs, designs, strict=True):
        grams[run.fold] += design.T @ design
    targets = np.arange(width - 1 - (len(centre) - inputs), width - 1)
    without, with_it = (
        ridge.cross_fit(grams, [(used, ridge.regress(np.arange(used), targets))]).error
        for used in (targets[0] - 2 * _HARMONICS, targets[0])
    )
    return without, with_it
