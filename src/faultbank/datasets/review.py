"""What the events that a user has looked into say about the rows of their log."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePath

import numpy as np

from faultbank.core.errors import InputError, listing, warn
from faultbank.core.numerics import Array
from faultbank.datasets.labelling import UNSURE, Marks
from faultbank.diagnosis.model import Model
from faultbank.diagnosis.piece import Piece
from faultbank.estimators.verdicts import NO_FAULT
from faultbank.faults.catalogue import HEALTHY, UNKNOWN, meaning_of
from faultbank.logs.cells import Cells
from faultbank.logs.maintenance import MaintenanceLog, names_in
from faultbank.logs.options import ASSET
from faultbank.logs.sampling import between
from faultbank.logs.tidy.assets import asset_name
from faultbank.logs.tidy.table import Table

_ROUNDING = 0.25  # of a step; a spreadsheet may have rounded the times


def marked_events(events: Cells, model: Model) -> Cells:
    """Those that teach something, with their faults spelt as the model spells them."""
    for name in ("start", "end", "fault", *["position"] * bool(model.layout.positions)):
        events.require(name)
    spelt = {name.casefold(): name for name in model.faults} | {UNKNOWN: ""}
    typed = names_in(events, events.require("fault"))
    names = [spelt.setdefault(name.casefold(), meaning_of(name)) for name in typed]
    pairs = {f"{first}+{second}" for first in model.faults for second in model.faults}
    teaching = np.array([name != "" and name not in pairs for name in names], dtype=bool)
    if not teaching.any():
        raise InputError(
            f"No event of {events.source} is marked. In its column 'fault', write {HEALTHY} or a "
            "new fault's name for those that you have looked into."
        )
    frame = events.frame.assign(**{events.require("fault"): names})
    return replace(events, frame=frame).rows(teaching)


def events_by_log(events: Cells, logs: Sequence[Cells]) -> list[Cells]:
    """Their column `asset` or `log` says whose they are. A log may have moved to another folder."""
    if logs[0].asset is not None:
        owners = names_in(events, events.require(ASSET)).map(asset_name).to_numpy()
        if lacking := set(owners) - {log.asset for log in logs}:
            raise InputError(
                f"{events.source} has events of {listing(sorted(lacking))}, which no --log has."
            )
        return [events.rows(owners == log.asset) for log in logs]
    column = events.find("log")
    if len(logs) == 1 and (column is None or events.frame[column].nunique() < 2):
        return [events]
    if column is None:
        raise InputError(f"{events.source} has no column 'log', so give only its one --log.")
    sources, of_events = [log.source for log in logs], []
    for name in names_in(events, column):
        alike = [own for own in sources if PurePath(own).name == PurePath(name).name]
        if name not in sources and len(alike) != 1:
            raise InputError(f"{events.source} has events of {name}. Give that as a --log too.")
        of_events.append(name if name in sources else alike[0])
    return [events.rows(np.array(of_events) == source) for source in sources]


def reviewed_marks(events: Cells, log: Table, piece: Piece, model: Model) -> Marks:
    """For the rows of `piece.extract`. A row with an alarm that nobody marked stays unsure."""
    time, width = piece.extract.log.time, model.layout.width
    marks = Marks.healthy(piece.extract)
    marks.names[:] = UNSURE
    if not len(events) or piece.diagnosis is None:
        return marks
    said, judged = piece.said, np.isin(time, piece.log.time)
    verdict = np.full(marks.names.shape, NO_FAULT)
    verdict[judged] = said.fault.reshape(-1, width)
    alarm = verdict != NO_FAULT

    entries, slack = MaintenanceLog.of(events), _ROUNDING * model.monitor.sampling.step
    spans = entries.spans(piece.clock, log)
    starts = np.searchsorted(time, spans[:, 0] - slack)
    stops = np.searchsorted(time, spans[:, 1] + slack, side="right")
    if (outside := stops <= starts).any():
        raise InputError(
            f"{events.place(int(outside.argmax()))}: {log.source} has no row in this event. Give "
            "the log that was diagnosed, and see that the spreadsheet has not changed the times."
        )
    injected = {f.name: k for k, f in enumerate(model.monitor.faults) if not f.is_recorded}
    for row, place in enumerate(_places(events, model)):
        cells, name = (slice(starts[row], stops[row]), place), entries.faults[row]
        if name in injected and (verdict[cells] == injected[name]).mean() > 0.5:
            warn(f"{events.source}: the model names {name} already, so that teaches nothing.")
            continue
        # What it failed to name is unlike the injected fault, and is learned beside that.
        marks.names[cells] = f"{name}:recorded" if name in injected else name
        marks.sizes[cells] = entries.sizes[row]
    if (marks.names == UNSURE).all():
        return marks
    if not alarm[marks.names != UNSURE].any():
        warn(f"The model raises no alarm in the events of {events.source}. Is {log.source} theirs?")

    for column, sizes, raised in zip(marks.names.T, marks.sizes.T, alarm.T, strict=True):
        _bridge_pauses(column, sizes, raised)
    _fill_in_health(marks.names, alarm)
    for name in set(marks.names.ravel()) - {HEALTHY, UNSURE}:
        # An event's size is that of what the model took it for, unless it knows the fault.
        cells_of, index = marks.names == name, [*model.faults, name].index(name)
        if index == len(model.faults) or not model.monitor.faults[index].sized:
            marks.sizes[cells_of] = np.nan
        elif (unsized := cells_of & np.isnan(marks.sizes))[judged].any():
            marks.sizes[unsized] = np.nanmedian(said.each_size[unsized[judged].ravel(), index])
    return marks


def _places(events: Cells, model: Model) -> Array:
    if not model.layout.positions:
        return np.zeros(len(events), dtype=int)
    return model.layout.places(events, "position")


def _bridge_pauses(names: Array, sizes: Array, alarm: Array) -> None:
    """A fault has not cleared in a quiet time that is shorter than its events on either side."""
    spans = between(np.r_[True, names[1:] != names[:-1]])
    for before, pause, after in zip(spans, spans[1:], spans[2:], strict=False):
        name, quiet = names[before.start], names[pause.start] == UNSURE and not alarm[pause].any()
        short = 2 * (pause.stop - pause.start) < after.stop - before.start
        if quiet and short and name == names[after.start] != HEALTHY:
            names[pause], sizes[pause] = name, sizes[before.stop - 1]


def _fill_in_health(names: Array, alarm: Array) -> None:
    """The quiet rows that lie nearest to a healthy event are healthy too, and give it its past.

    On a grid, so are the quiet cells beside any marked one.
    """
    marked, open_alarm = (names != UNSURE).any(axis=1), (alarm & (names == UNSURE)).any(axis=1)
    names[marked[:, None] & (names == UNSURE)] = HEALTHY
    names[open_alarm] = UNSURE
    known = np.flatnonzero(marked | open_alarm)
    nearest = known[np.searchsorted((known[1:] + known[:-1]) / 2, np.arange(len(names)))]
    names[(names[nearest] == HEALTHY).all(axis=1)] = HEALTHY
