"""Deciding from the first healthy log which columns are time, position, inputs and outputs."""

import os
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from faultbank.core.errors import InputError, listing, warn
from faultbank.logs.log import Layout
from faultbank.logs.tidy.table import Table
from faultbank.logs.tidy.wide import signal_columns

MOST_SIGNALS = 300
MOST_POSITIONS = 500


def choose_layout(
    table: Table,
    inputs: Sequence[str] = (),
    outputs: Sequence[str] = (),
    position: str | None = None,
    wide: bool = False,
    positions: Sequence[float] = (),
    counters: Sequence[str] = (),
) -> Layout:
    """Of a tidy table."""
    time = table.time
    position = position if position is None or wide else table.require(position)
    inputs = [table.require(name) for name in inputs]
    outputs = [table.require(name) for name in outputs] or [
        name
        for name in watchable(table)
        if name not in (position, *inputs) and (name in counters or _is_signal(table, name))
    ]
    roles = Counter(name for name in (time, position, *inputs, *outputs) if name is not None)
    if twice := [name for name, count in roles.items() if count > 1]:
        raise InputError(
            f"{table.source}: column {listing(twice)} is named more than once among --time, "
            "--position, --inputs and --outputs. Give each column one role."
        )
    if not outputs:
        raise InputError(
            f"{table.source} has no number column left to watch. It has: {listing(table.names)}. "
            "`faultbank inspect` shows how the file was read."
        )
    if wide:
        layout = _wide_layout(table, inputs, outputs, time, position or "position", positions)
    else:
        grid = [] if position is None else np.unique(table.numbers(position)).tolist()
        grid = [value for value in grid if not np.isnan(value)]
        layout = Layout(tuple(inputs), tuple(outputs), time, position, tuple(grid))
    if len(layout.signals) > MOST_SIGNALS:
        raise InputError(
            f"{table.source} gives {len(layout.signals)} signals, and a model takes at most "
            f"{MOST_SIGNALS}. Choose some with --outputs, or pass --transposed or --wide."
        )
    if layout.position and not 3 <= len(layout.positions) <= MOST_POSITIONS:
        raise InputError(
            f"{table.source} has {len(layout.positions)} positions, and a grid needs 3 to "
            f"{MOST_POSITIONS}. Check --position."
        )
    return layout


def watchable(table: Table) -> list[str]:
    """The signals of a tidy table. The other columns are named in a warning."""
    signals, others = signal_columns(table)
    if others:
        warn(f"{table.source}: columns that are no signals are left out: {listing(others, 100)}.")
    return signals


def _is_signal(table: Table, name: str) -> bool:
    values = table.parse(name).values
    steps = np.diff(values)
    counts = len(steps) >= 100 and (steps > 0).mean() > 0.995
    if counts:
        warn(
            f"Column '{name}' only rises, and is not watched. Name it in --time, --counters or "
            "--outputs."
        )
    return not counts


def _wide_layout(
    table: Table,
    inputs: Sequence[str],
    columns: Sequence[str],
    time: str | None,
    position: str,
    given: Sequence[float],
) -> Layout:
    """Positions are those given, or the numbers in the columns' names, or 1, 2, …."""
    if given and not len(set(given)) == len(given) == len(columns):
        raise InputError(
            f"{table.source} has {len(columns)} position columns ({listing(columns)}). "
            "--positions needs a different number for each."
        )
    stem = re.sub(r"[\d.]+$", "", os.path.commonprefix(list(columns)))  # noqa: RUF071
    found = [re.match(r"-?\d+(\.\d+)?", name[len(stem) :]) for name in columns]
    named = [float(match[0]) for match in found if match]
    numbers = given or (named if len(set(named)) == len(columns) else range(1, len(columns) + 1))
    grid, ordered = zip(*sorted(zip(map(float, numbers), columns, strict=True)), strict=True)
    signal = stem.strip(" _-@=[(") or "value"
    return Layout(tuple(inputs), (signal,), time, position, grid, ordered)
