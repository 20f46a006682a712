"""A table as a model's log, through the treatment that the model keeps."""

from dataclasses import replace

import numpy as np
import pandas as pd

from faultbank.core.errors import InputError, listing, warn
from faultbank.core.numerics import Array
from faultbank.logs.grid.condition import words_in
from faultbank.logs.grid.counters import falls_often
from faultbank.logs.grid.cycles import cycle_names, cycle_values
from faultbank.logs.grid.holding import Held, hold, step_text
from faultbank.logs.grid.treatment import Treatment, TreatmentState
from faultbank.logs.log import Extract, Layout, Log
from faultbank.logs.numbers import was_read
from faultbank.logs.tidy.clock import LOCAL, Clock
from faultbank.logs.tidy.table import Table


def extract(
    layout: Layout,
    table: Table,
    clock: Clock,
    first_row: Array | int = 0,
    state: TreatmentState | None = None,
    owners: Array | None = None,
) -> Extract:
    """With a step, there is a verdict for each row of the grid and not for each of the table.

    The rows may have several `owners` unless the treatment remembers earlier rows.
    """
    treatment = layout.treatment
    if treatment is None:
        return layout.extract(table, clock, first_row, owners)
    state = state or treatment.start()
    table = _with_series(treatment, table)
    plain = Layout((), treatment.series, layout.time)
    if treatment.every is None:
        found = plain.extract(table, clock, first_row, owners)
        time, values = found.log.time, found.log.values[:, 0]
        read_at = np.broadcast_to(time[:, None], values.shape)
    else:
        found, (time, values, read_at, _) = _held(plain, treatment, table, clock, state)
    for name in treatment.counters:
        if falls_often(values[:, treatment.columns.index(name)]):
            warn(f"{table.source}: '{name}' often falls, as no counter does. Is it a rate already?")
    columns, running = treatment.derive(state, time, values, read_at)
    if treatment.cycles:
        wall = wall_time(time, clock, layout.conventions.home, table)
        turns = cycle_values(treatment.cycles, wall)
        columns |= dict(zip(cycle_names(treatment.cycles), turns.T, strict=True))
    signals = np.column_stack([columns[name] for name in (*layout.signals, *layout.constants)])
    judged = running if treatment.condition else None
    log = replace(layout.log_of(time, signals[:, None]), owners=found.log.owners)
    return replace(found, log=log, running=judged)


def wall_time(time: Array, clock: Clock, home: str, table: Table) -> Array:
    """On the clocks of the healthy logs, whose zone is `home`, as far as both zones are known."""
    if len(time) and not clock.home:
        raise InputError(f"{table.source} has no dates, and the model goes by the time of day.")
    return (clock if LOCAL in (home, clock.home) else replace(clock, home=home)).wall(time)


def _with_series(treatment: Treatment, table: Table) -> Table:
    """On a grid, a column that some rows lack is one without a reading in them."""
    sparse, nothing = treatment.every and not table.whole, np.full(len(table), np.nan)
    added = {
        own.reads[0]: nothing if sparse and not table.find(own.column) else own.holds_word(table)
        for own in treatment.comparisons_with_words
    }
    for name, known in treatment.modes.items():
        if table.find(name) and (new := set(words_in(table, name).unique()) - {"", *known}):
            warn(
                f"{table.source}: '{name}' is {listing(sorted(new))}, as it never was in health. "
                "Those rows are not judged."
            )
    for name in treatment.columns:
        if (found := table.find(name)) and name in treatment.optional:
            added[found] = table.parse(found).values
        elif not found and (name in treatment.optional or sparse):
            added[name] = nothing
    return replace(table, frame=table.frame.assign(**added)) if added else table


def _held(
    plain: Layout, treatment: Treatment, table: Table, clock: Clock, state: TreatmentState
) -> tuple[Extract, Held]:
    step, names = treatment.every or 1.0, np.array(treatment.series)
    seconds, _ = clock.read(table, plain.time_in(table))
    order = np.argsort(seconds, kind="stable")
    values = np.column_stack([table.numbers(name) for name in plain.signals])[order]
    if (seconds < state.held.due[0] * step - 2 * step).any():
        warn(f"{table.source}: time steps back behind rows already held; those get no verdict.")
    awaited = ~np.isin(names, treatment.optional)
    held = hold(step, state.held, seconds[order], values, awaited)
    if np.isnan(state.held.due[0]) and len(table):
        unseen = names[np.isnan(state.held.read_at) & awaited]
        problem = f"{table.source}: the grid begins only when {listing(unseen)} has had a value."
        if table.whole:
            raise InputError(f"{problem} Add one, or leave it out.")
        warn(problem)
    elif (
        table.whole
        and len(held.time)
        and held.time[0] - seconds.min() > max(np.ptp(seconds) / 10, 10 * step)
    ):
        latest = names[np.argmax(was_read(values).argmax(axis=0) * awaited)]
        warn(f"{table.source}: the rows before '{latest}' has its first value are left out.")
    stamps = clock.column(held.time)
    _warn_of_stale(treatment, held, stamps, table.source)
    _blank_old_outputs(treatment, held, table.source)
    log, origins = Log(held.time, held.values[:, None]), order[held.origins]
    return Extract(log, np.arange(len(log)), stamps, False, 0, origins), held


def _blank_old_outputs(treatment: Treatment, held: Held, source: str) -> None:
    """A model would take an old value for a sensor that lags or is stuck."""
    for at, name in enumerate(treatment.columns):
        old = held.time - held.read_at[:, at] > (treatment.trusted_for.get(name) or np.inf)
        held.values[old, at] = np.nan
        if old.sum() > max(len(old) / 3, 3):
            warn(f"{source}: '{name}' comes more rarely than in health, and is missing in between.")


def _warn_of_stale(treatment: Treatment, held: Held, stamps: pd.Series, source: str) -> None:
    for at, name in enumerate(treatment.columns):
        limit = treatment.stale_after.get(name) or np.inf
        stale = (held.time - held.read_at[:, at] > limit) & ~np.isnan(held.values[:, at])
        if stale.any():
            warn(
                f"{source}: '{name}' goes stale at {stamps[int(stale.argmax())]}: its value is "
                f"held for over {step_text(round(limit, 3))} without a new reading."
            )
