"""A study's logs, read, checked and cleaned."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from faultbank.datasets.cleaning import FEWEST_ROWS, cleaned, useful_signals
from faultbank.errors import InputError, listing, tally_of, warn
from faultbank.faults.catalogue import HEALTHY, SLOTS, Fault, Labels
from faultbank.logs.clock import Clock
from faultbank.logs.log import Extract, Layout, Log
from faultbank.logs.roles import choose_layout
from faultbank.logs.sampling import Sampling
from faultbank.logs.table import Table
from faultbank.numerics import Array
from faultbank.studies.study import LogSettings

_FEWEST_FAULTY_ROWS = 25
_HEALTHY_WORDS = HEALTHY, "normal", "ok", "none", "no fault", "nf", "0", "0.0", "false"


@dataclass(frozen=True)
class Recordings:
    layout: Layout
    sampling: Sampling
    logs: list[Log]  # the healthy ones first
    labels: list[Labels]  # their faults index `faults`
    faults: list[Fault]
    dropped: tuple[str, ...]


def read_recordings(
    settings: LogSettings, healthy: Sequence[Table], labelled: Sequence[Table]
) -> Recordings:
    if not healthy:
        raise InputError("logs.healthy lists no file. Give at least one log of the healthy plant.")
    sources = listing(table.source for table in healthy)
    if not all(map(len, healthy)):
        empty = listing(table.source for table in healthy if not len(table))
        raise InputError(f"{empty} has no rows. Fitting needs at least {FEWEST_ROWS}.")
    roles = settings.inputs, settings.outputs, settings.time, settings.position
    layout = choose_layout(healthy[0], *roles, settings.wide, settings.positions)
    tables = [*healthy, *labelled]
    extracts = [_extract(layout, table) for table in tables]
    rows, needed = (
        sum(len(e.log) for e in extracts[: len(healthy)]),
        max(FEWEST_ROWS, 4 * len(layout.signals)),
    )
    if rows < needed:
        raise InputError(
            f"{sources} is too short to fit: it has {rows} rows in time, and {needed} are needed. "
            "Give a longer log, or several."
        )
    longest = max(extracts[: len(healthy)], key=lambda extract: len(extract.log))
    sampling = Sampling.of([longest.log.time])
    for table, extract in zip(tables, extracts, strict=True):
        steps = np.diff(extract.log.time)
        sampling.check_rate(sampling.tally(steps), steps, table.source)
    for table in healthy:
        if (column := table.find("fault")) and (
            found := set(_fault_names(table, column)) - {HEALTHY}
        ):
            raise InputError(
                f"{table.source} is given as healthy, but its column 'fault' holds "
                f"{listing(sorted(found))}. Pass it with --labelled, or remove the column."
            )

    logs = [extract.log for extract in extracts]
    logs[: len(healthy)] = cleaned(extracts[: len(healthy)], layout, healthy)
    values = np.concatenate([log.values for log in logs[: len(healthy)]])
    narrowed = useful_signals(values.reshape(-1, values.shape[2]), layout, sources)
    kept = [layout.signals.index(name) for name in narrowed.signals]
    faults, labels = _labels(labelled, extracts[len(healthy) :], layout)
    unlabelled = [Labels.of([], len(log), layout.width, 1.0) for log in logs[: len(healthy)]]
    return Recordings(
        narrowed,
        sampling,
        [Log(log.time, np.ascontiguousarray(log.values[:, :, kept])) for log in logs],
        unlabelled + labels,
        faults,
        tuple(name for name in layout.signals if name not in narrowed.signals),
    )


def _extract(layout: Layout, table: Table) -> Extract:
    extract = layout.extract(table, Clock())
    if extract.unsorted:
        warn(f"{table.source}: rows are out of time order, and are put in order.")
    if extract.repeated:
        warn(f"{table.source}: {extract.repeated} rows repeat a time, and are left out.")
    if (absent := np.isnan(extract.log.values)).any():
        warn(f"{table.source}: missing values: {tally_of(layout.signals, absent)}.")
    return extract


def _fault_names(table: Table, column: str) -> Array:
    text = table.frame[column].astype("string").fillna("").str.strip()
    if (text == "").any():
        raise InputError(
            f"{table.place(int(np.argmax(text == '')))}: column 'fault' is empty. "
            f"Write '{HEALTHY}' or the fault's name."
        )
    if table.frame[column].dtype.kind == "f":  # faults that are called by number
        text = text.str.removesuffix(".0")
    sound = text.str.casefold().isin(_HEALTHY_WORDS)
    if others := set(text[sound].str.casefold()) - {HEALTHY}:
        warn(f"{table.source}: the label {listing(sorted(others))} is taken to mean {HEALTHY}.")
    return text.mask(sound, HEALTHY).to_numpy(dtype=object)


def _labels(
    tables: Sequence[Table], extracts: Sequence[Extract], layout: Layout
) -> tuple[list[Fault], list[Labels]]:
    names, sizes = [], []
    for table, extract in zip(tables, extracts, strict=True):
        if layout.is_wide(table):
            raise InputError(f"{table.source}: a labelled grid needs a row per time and position.")
        _, first = np.unique(extract.cells, return_index=True)
        names.append(_fault_names(table, table.require("fault"))[first])
        given = table.numbers("size") if table.find("size") else np.full(len(table), np.nan)
        sizes.append(given[first])
    faults = []
    every_name, every_size = np.concatenate([[], *names]), np.concatenate([[], *sizes])
    for name in dict.fromkeys(every_name[every_name != HEALTHY]):
        own = np.abs(every_size[every_name == name])
        if len(own) < _FEWEST_FAULTY_ROWS:
            raise InputError(
                f"Fault '{name}' has {len(own)} rows, and {_FEWEST_FAULTY_ROWS} are needed "
                "to train and test on it. Add rows, or correct the name if it is misspelt."
            )
        sized = bool(np.isfinite(own).all() and own.any())
        low, high = (np.quantile(own[own > 0], 0.05), own.max()) if sized else (1.0, 1.0)
        faults.append(Fault(str(name), "recorded", float(low), float(high), sized=sized))
    labels = []
    for named, size, extract in zip(names, sizes, extracts, strict=True):
        shape = len(extract.log), layout.width, SLOTS
        found = Labels(np.full(shape, -1), np.zeros(shape), np.zeros(shape))
        for index, fault in enumerate(faults):
            cells = (named == fault.name).reshape(shape[:2])
            found.fault[cells, 0] = index
            found.size[cells, 0] = size[cells.ravel()] if fault.sized else 1.0
        labels.append(found)
    return faults, labels
