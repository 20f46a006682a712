"""Keeping out of a model what would spoil it, and telling the user what that was."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from faultbank.core.errors import InputError, listing, tally_of, warn
from faultbank.core.numerics import Array
from faultbank.logs.log import Extract, Layout, Log
from faultbank.logs.tidy.table import Table
from faultbank.residuals.channels import BRIDGED_ROWS
from faultbank.validation import health
from faultbank.validation.dropouts import find_dropouts

FEWEST_ROWS, _ROWS_PER_SIGNAL = 120, 4


def rows_needed(layout: Layout) -> int:
    """Of health, to fit a model."""
    return max(FEWEST_ROWS, _ROWS_PER_SIGNAL * len(layout.signals))


def cleaned(extracts: Sequence[Extract], layout: Layout, tables: Sequence[Table]) -> list[Log]:
    """Healthy logs with their dropouts blank, and their lone spikes smoothed over."""
    logs = [extract.log.values.copy() for extract in extracts]
    places: list[list[str]] = [[] for _ in logs]
    for log, rows, position, signal in find_dropouts(logs, len(layout.inputs)):
        logs[log][rows, position, signal] = np.nan
        time, moment = extracts[log].time, extracts[log].cells // layout.width
        first, last = (
            time.iloc[int(np.argmax(moment == row))] for row in (rows.start, rows.stop - 1)
        )
        where = f" at position {layout.positions[position]:g}" if layout.positions else ""
        places[log].append(f"{layout.signals[signal]}{where} from {first} to {last}")
    for table, own in zip(tables, places, strict=True):
        if own:
            warn(f"{table.source}: sensor dropouts are left out: {listing(own)}.")
    return [
        Log(extract.log.time, _despiked(values, layout, table))
        for extract, values, table in zip(extracts, logs, tables, strict=True)
    ]


def useful_signals(rows: Array, layout: Layout, sources: str) -> Layout:
    """The layout without the signals that a model can learn nothing from."""
    redundant, constants = health.redundant_columns(rows), {}
    for index, reason in redundant.items():
        name, fate = layout.signals[index], "leaves it out"
        if reason == health.CONSTANT:
            constants[name] = float(np.nanmedian(rows[:, index]))
            fate = "only checks that it stays so"
        warn(f"Column '{name}' {reason}, so the model {fate}.")
    kept = [index for index in range(len(layout.signals)) if index not in redundant]
    if not kept or kept[-1] < len(layout.inputs):
        raise InputError(f"{sources}: no output varies on its own. Choose others with --outputs.")
    bridged = health.fill_gaps(rows[:, kept].reshape(-1, layout.width, len(kept)), BRIDGED_ROWS)
    complete = ~np.isnan(bridged).any(axis=2)
    if complete.sum() < max(FEWEST_ROWS * 0.75, len(rows) / 5):
        raise InputError(
            f"{sources}: only {complete.sum()} of {len(rows)} rows have every signal. "
            "Leave the patchy signals out of --inputs and --outputs."
        )
    for index in kept:
        series = rows[layout.width // 2 :: layout.width, index]
        _warn_of_weakness(series, layout.signals[index], index < len(layout.inputs))
    names = [layout.signals[index] for index in kept]
    return replace(
        layout,
        inputs=tuple(name for name in layout.inputs if name in names),
        outputs=tuple(name for name in layout.outputs if name in names),
        constant_inputs={n: value for n, value in constants.items() if n in layout.inputs},
        constant_outputs={n: value for n, value in constants.items() if n in layout.outputs},
    )


def _warn_of_weakness(series: Array, name: str, is_input: bool) -> None:
    if is_input and (weakness := health.weak_excitation(series)):
        warn(f"Weak excitation: input '{name}' {weakness}. Other movements may raise alarms.")
    if not is_input and (end := health.saturation(series)):
        warn(
            f"'{name}' sits at {end[0]:g}, an end of its range, in {end[1]:.0%} of the healthy "
            "rows. If the sensor saturates there, a fault cannot show until it leaves that value."
        )


def _despiked(values: Array, layout: Layout, table: Table) -> Array:
    spikes = health.find_spikes(values)
    if not spikes.any():
        return values
    warn(f"{table.source}: lone spikes are smoothed over: {tally_of(layout.signals, spikes)}.")
    return np.where(spikes, health.fill_gaps(np.where(spikes, np.nan, values), len(values)), values)
