"""A study's logs, read, checked and cleaned."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from faultbank.core.errors import InputError, collected_warnings, listing, tally_of, warn
from faultbank.core.numerics import Array
from faultbank.datasets import labelling
from faultbank.datasets.cleaning import FEWEST_ROWS, cleaned, rows_needed, useful_signals
from faultbank.datasets.labelling import UNSURE, Marks
from faultbank.datasets.layouts import first_layout, narrowed_treatment
from faultbank.diagnosis.fleet import Fleet
from faultbank.faults.catalogue import HEALTHY, Fault, Labels
from faultbank.logs import treated
from faultbank.logs.cells import Cells
from faultbank.logs.log import Extract, Layout, Log
from faultbank.logs.maintenance import MaintenanceLog
from faultbank.logs.options import LogSchema
from faultbank.logs.sampling import Sampling, between
from faultbank.logs.several_assets import SeveralAssets
from faultbank.logs.tidy.assets import by_asset
from faultbank.logs.tidy.clock import Clock
from faultbank.logs.tidy.shapes import tidied
from faultbank.logs.tidy.table import Table
from faultbank.studies.equations import EquationSettings
from faultbank.studies.study import LogSettings


@dataclass(frozen=True)
class Recordings:
    layout: Layout
    sampling: Sampling
    logs: list[Log]  # the healthy ones first
    labels: list[Labels]  # their faults index `faults`
    faults: list[Fault]
    chosen: Layout  # as the study asked for it
    auxiliary: tuple[str, ...]  # the last inputs, which only the equations read
    healthy: int = 0  # how many of the logs are healthy
    assets: Sequence[str] = ()  # whose each log is
    fleet: Fleet | None = None

    @property
    def dropped(self) -> list[str]:
        return [name for name in self.chosen.signals if name not in self.layout.signals]


def read_recordings(
    settings: LogSettings,
    healthy_logs: Sequence[Cells],
    labelled_logs: Sequence[Cells],
    entries: MaintenanceLog | None = None,
    equations: EquationSettings | None = None,
) -> Recordings:
    """`entries` label the healthy logs, and the labelled ones that have no column `fault`."""
    healthy, labelled = (
        [tidied(t, settings.log_schema) for t in own] for own in (healthy_logs, labelled_logs)
    )
    if not healthy:
        raise InputError("logs.healthy lists no file. Give at least one log of the healthy plant.")
    check_healthy(healthy, labelled)
    chosen, read = first_layout(settings, healthy, equations)
    if chosen.asset is not None:
        healthy = _usable(healthy, _with_inputs(chosen, read))
    layout = _with_inputs(chosen, read)
    tables, count = [*healthy, *labelled], len(healthy)
    clocks = [layout.clock() for _ in tables]
    extracts = [_extract(layout, *pair) for pair in zip(tables, clocks, strict=True)]
    marks = _marks(tables, extracts, clocks, layout, count, entries)
    for extract, own in zip(extracts, marks, strict=True):
        if extract.running is not None:
            own.names[~extract.running] = UNSURE
    sound = [own.names[:, 0] == HEALTHY for own in marks[:count]]
    sources = listing((table.source for table in healthy), 3)
    _check_length(sum(rows.sum() for rows in sound), layout, sources)
    sampling = Sampling.of([max((own.log.time for own in extracts[:count]), key=len)])
    for table, extract in zip(tables, extracts, strict=True):
        check_rate(sampling, extract.log.time, table.source)

    logs = sound_rows(extracts[:count], sound, layout, healthy)
    values = np.concatenate([log.values for log in logs])
    rows_chosen = values.reshape(-1, values.shape[2])[:, _columns(layout, chosen)]
    useful = useful_signals(rows_chosen, chosen, sources)
    narrowed = narrowed_treatment(_with_inputs(useful, read))
    kept = _columns(layout, narrowed)
    faults = labelling.recorded_faults(marks)
    labels = [Labels.of([], len(log), layout.width, 1.0) for log in logs]
    assets = [table.asset or "" for table in healthy]
    for index, (extract, own) in enumerate(zip(extracts, marks, strict=True)):
        for rows in labelled_parts(own, index < count):
            logs.append(extract.log[rows])
            assets.append(tables[index].asset or "")
            labels.append(labelling.labels_of(own.rows(rows), faults))
    return Recordings(
        narrowed,
        sampling,
        [Log(log.time, np.ascontiguousarray(log.values[:, :, kept])) for log in logs],
        labels,
        faults,
        chosen,
        narrowed.inputs[len(useful.inputs) :],
        count,
        assets,
    )


def each_asset(tables: Sequence[Cells], log_schema: LogSchema) -> list[Table]:
    """Tidy tables, each of one plant. The longest comes first, since that shows what they hold."""
    tidy = [tidied(table, log_schema) for table in tables]
    if log_schema.asset is None:
        for table in tidy:
            SeveralAssets(log_schema).check(table)
        return tidy
    return sorted(
        (own for table in tidy for own in by_asset(table, log_schema.asset)), key=len, reverse=True
    )


def _usable(tables: Sequence[Table], layout: Layout) -> list[Table]:
    """One asset's bad log costs the others nothing. The first sets the sampling rate."""
    usable, errors, sampling = [], [], None
    for table in tables:
        try:
            with collected_warnings():  # the real pass repeats them
                time = treated.extract(layout, table, layout.clock()).log.time
            sampling = sampling or Sampling.of([time])
            check_rate(sampling, time, table.source)
            usable.append(table)
        except InputError as error:
            errors.append(error)
    if 2 * len(usable) < len(tables):
        raise errors[0]
    for failure in errors:
        warn(f"An asset is left out. {failure}")
    return usable


def _with_inputs(layout: Layout, names: Sequence[str]) -> Layout:
    more = [name for name in names if name not in layout.signals]
    return replace(layout, inputs=(*layout.inputs, *more))


def _columns(layout: Layout, part: Layout) -> list[int]:
    return [layout.signals.index(name) for name in part.signals]


def check_healthy(healthy: Sequence[Cells], labelled: Sequence[Cells]) -> None:
    if empty := [table.source for table in (*healthy, *labelled) if not len(table)]:
        raise InputError(f"{listing(empty)} has no rows. Fitting needs at least {FEWEST_ROWS}.")
    for table in healthy:
        if table.find("fault") and (found := set(labelling.fault_names(table)) - {HEALTHY}):
            raise InputError(
                f"{table.source} is given as healthy, but its column 'fault' holds "
                f"{listing(sorted(found))}. Pass it with --labelled, or remove the column."
            )


def _check_length(rows: int, layout: Layout, sources: str) -> None:
    if rows < (needed := rows_needed(layout)):
        raise InputError(
            f"{sources} is too short to fit: it has {rows} rows in time that are healthy, and "
            f"{needed} are needed. Give a longer log, or several."
        )


def check_rate(sampling: Sampling, time: Array, source: str) -> None:
    steps = np.diff(time)
    sampling.check_rate(sampling.tally(steps), steps, source)


def _extract(layout: Layout, table: Table, clock: Clock) -> Extract:
    extract = treated.extract(layout, table, clock)
    if extract.unsorted:
        warn(f"{table.source}: rows are out of time order, and are put in order.")
    if extract.repeated:
        warn(f"{table.source}: {extract.repeated} rows repeat a time, and are left out.")
    if extract.running is not None and not extract.running.any():
        warn(f"{table.source}: --only-when holds in none of its rows.")
    if (absent := np.isnan(extract.log.values)).any():
        warn(f"{table.source}: missing values: {tally_of(layout.signals, absent)}.")
    return extract


def _marks(
    tables: Sequence[Table],
    extracts: Sequence[Extract],
    clocks: Sequence[Clock],
    layout: Layout,
    healthy: int,
    entries: MaintenanceLog | None,
) -> list[Marks]:
    marks = {index: Marks.healthy(extracts[index]) for index in range(healthy)}
    if entries is not None:
        bare = [k for k, table in enumerate(tables) if k < healthy or not table.find("fault")]
        spans = [entries.spans(clocks[k], tables[k]) for k in bare]
        found = labelling.entry_marks(entries, spans, [extracts[k] for k in bare])
        marks = dict(zip(bare, found, strict=True))
    return [
        marks.get(k) or labelling.column_marks(table, extracts[k], layout)
        for k, table in enumerate(tables)
    ]


def labelled_parts(marks: Marks, faulty_only: bool) -> Iterator[slice]:
    wanted = (marks.names[:, 0] != UNSURE) & ~(faulty_only & (marks.names[:, 0] == HEALTHY))
    return (rows for rows in between(np.diff(wanted, prepend=wanted[0])) if wanted[rows.start])


def sound_rows(
    extracts: Sequence[Extract], sound: Sequence[Array], layout: Layout, tables: Sequence[Table]
) -> list[Log]:
    """The marked rows of each log, cleaned without regard to the others."""
    blanked = [
        replace(own, log=Log(own.log.time, np.where(kept[:, None, None], own.log.values, np.nan)))
        for own, kept in zip(extracts, sound, strict=True)
    ]
    return [log[kept] for log, kept in zip(cleaned(blanked, layout, tables), sound, strict=True)]
