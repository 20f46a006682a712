"""What each cell of a log is said to be: by its column `fault`, its name, or a maintenance log."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from faultbank.core.errors import InputError, listing, warn
from faultbank.core.numerics import Array
from faultbank.faults.catalogue import HEALTHY, Fault, Labels, meaning_of
from faultbank.logs.cells import Cells
from faultbank.logs.log import Extract, Layout
from faultbank.logs.maintenance import MaintenanceLog, names_in
from faultbank.logs.tidy.table import Table

UNSURE = ""  # a row that is learned neither as healthy nor as faulty
FEWEST_FAULTY_ROWS = 25

# An entry's times are rough: a fault is often noticed late, and a plant recovers slowly. So these
# shares of its length are unsure: before it, at either end within it, and after it.
_BEFORE, _WITHIN, _AFTER = 0.5, 0.1, 0.25
_MOST_OF_A_GAP = 1 / 3  # of the healthy time beside an entry


class Marks(NamedTuple):
    """Each is (time, positions)."""

    names: Array
    sizes: Array  # NaN where none is given

    @classmethod
    def healthy(cls, extract: Extract) -> "Marks":
        shape = extract.log.values.shape[:2]
        return cls(np.full(shape, HEALTHY, dtype=object), np.full(shape, np.nan))

    def rows(self, part: slice | Array) -> "Marks":
        return Marks(self.names[part], self.sizes[part])


def fault_names(table: Cells) -> Array:
    text = names_in(table, table.require("fault"))
    if (text == "").any():
        raise InputError(
            f"{table.place(int(np.argmax(text == '')))}: column 'fault' is empty. "
            f"Write '{HEALTHY}' or the fault's name."
        )
    sound = text.isin([own for own in text.unique() if meaning_of(own) == HEALTHY])
    if others := set(text[sound].str.casefold()) - {HEALTHY}:
        warn(f"{table.source}: the label {listing(sorted(others))} is taken to mean {HEALTHY}.")
    return text.mask(sound, HEALTHY).to_numpy(dtype=object)


def named(table: Cells, name: str) -> Cells:
    """A log that is all one fault."""
    if not name.strip():
        raise InputError(f"{table.source}: the name of its fault is empty. Write FILE=NAME.")
    if table.find("fault") and (others := set(fault_names(table)) - {name.strip()}):
        raise InputError(
            f"{table.source} is given as all '{name}', but its column 'fault' holds "
            f"{listing(sorted(others))}. Leave the name out, or remove the column."
        )
    frame = table.frame.assign(**{table.find("fault") or "fault": name})
    return replace(table, frame=frame)


def column_marks(table: Table, extract: Extract, layout: Layout) -> Marks:
    if not table.find("fault"):
        raise InputError(
            f"{table.source} has no column 'fault'. Add one, name its fault as FILE=NAME, or say "
            "when it was at fault with --labels."
        )
    if layout.is_wide(table):
        raise InputError(f"{table.source}: a labelled grid needs a row per time and position.")
    first = extract.first_rows.reshape(-1, layout.width)
    sizes = table.numbers("size") if table.find("size") else np.full(len(table), np.nan)
    return Marks(fault_names(table)[first], sizes[first])


def entry_marks(
    entries: MaintenanceLog, spans: Sequence[Array], extracts: Sequence[Extract]
) -> list[Marks]:
    """For each log, from the entries' `spans` on its clock."""
    faulty = np.array([meaning_of(str(name)) != HEALTHY for name in entries.faults])
    marks, met = [], np.zeros(len(faulty), dtype=bool)
    for extract, own in zip(extracts, spans, strict=True):
        time = extract.log.time
        inside = faulty & (own[:, 0] <= time[-1]) & (own[:, 1] >= time[0])
        marks.append(_marked(extract, own[inside], entries.faults[inside], entries.sizes[inside]))
        met |= inside
    source = entries.table.source
    if not met.any():
        raise InputError(
            f"No entry of {source} falls within the logs. Give its times as the logs give theirs."
        )
    if missed := [entries.table.line(int(row)) for row in np.flatnonzero(faulty & ~met)]:
        warn(f"{source}: entries outside the logs are left out: {listing(missed)}.")
    for name in dict.fromkeys(entries.faults[met]):
        if sum(np.count_nonzero(own.names == name) for own in marks) < FEWEST_FAULTY_ROWS:
            warn(f"{source}: '{name}' has too few rows to be taught. They are only left out.")
            for names, _ in marks:
                names[names == name] = UNSURE
    return marks


def _marked(extract: Extract, spans: Array, names: Array, sizes: Array) -> Marks:
    time, marks = extract.log.time, Marks.healthy(extract)
    starts, ends = np.clip(spans, time[0], time[-1]).T
    edges = np.r_[time[0], starts, ends, time[-1]]
    for start, end in zip(starts, ends, strict=True):
        before = _MOST_OF_A_GAP * (start - edges[edges < start].max(initial=time[0]))
        after = _MOST_OF_A_GAP * (edges[edges > end].min(initial=time[-1]) - end)
        first = start - min(_BEFORE * (end - start), before)
        marks.names[(time >= first) & (time <= end + min(_AFTER * (end - start), after))] = UNSURE
    for start, end, name, size in zip(starts, ends, names, sizes, strict=True):
        rows = np.abs(time - (start + end) / 2) <= (0.5 - _WITHIN) * (end - start)
        for other in np.flatnonzero(names != name):  # two faults at once teach neither
            rows &= (time < starts[other]) | (time > ends[other])
        marks.names[rows], marks.sizes[rows] = name, size
    return marks


def recorded_faults(marks: Sequence[Marks]) -> list[Fault]:
    names, sizes = (np.hstack([[], *(own[k].ravel() for own in marks)]) for k in (0, 1))
    faults = []
    for name in dict.fromkeys(names[(names != HEALTHY) & (names != UNSURE)]):
        own = np.abs(sizes[names == name])
        if len(own) < FEWEST_FAULTY_ROWS:
            raise InputError(
                f"Fault '{name}' has {len(own)} rows, and {FEWEST_FAULTY_ROWS} are needed "
                "to train and test on it. Add rows, or correct the name if it is misspelt."
            )
        sized = bool(np.isfinite(own).all() and own.any())
        if np.isnan(own).any() and np.nansum(own):
            warn(f"Fault '{name}' has a size in only some of its rows, so it is not sized.")
        low, high = (np.quantile(own[own > 0], 0.05), own.max()) if sized else (1.0, 1.0)
        faults.append(Fault(str(name), "recorded", float(low), float(high), sized=sized))
    return faults


def labels_of(marks: Marks, faults: Sequence[Fault]) -> Labels:
    rows, positions = marks.names.shape
    labels = Labels.of([], rows, positions, 1.0)
    for index, fault in enumerate(faults):
        cells = marks.names == fault.name
        labels.fault[cells, 0] = index
        labels.size[cells, 0] = marks.sizes[cells] if fault.sized else 1.0
    return labels
