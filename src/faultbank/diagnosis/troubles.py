"""The warnings about a log that is being diagnosed. Most are given once for each stream."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from faultbank.core.errors import listing, tally_of, warn
from faultbank.core.kernels import row_maximum
from faultbank.core.numerics import Array
from faultbank.diagnosis.monitoring import Monitoring
from faultbank.logs.log import Extract, Layout, Log
from faultbank.logs.tidy.table import Table
from faultbank.validation.notes import RowNote, SignalNote

_DEAD_AFTER = 30  # rows without a value
_UNIT_SAMPLE = 1000  # rows that show whether a signal is in other units
_WORDS = {
    SignalNote.ROUNDED: "values have fewer decimals than in health, which is allowed for",
    SignalNote.RAW: "values are raw, and were interpolated in health; their noise is allowed for",
    SignalNote.WILD: "readings are wild now and then, as with a loose contact",
    SignalNote.COPIED: "signals read exactly alike, as when one tag is mapped to both",
    SignalNote.FROZEN: "readings are frozen",
    SignalNote.RAILED: "readings stand still at an end of their range, or beyond it",
}


@dataclass(frozen=True)
class Troubles:
    layout: Layout
    monitor: Monitoring
    said: set[str] = field(default_factory=set)

    def of_table(self, table: Table, extract: Extract, steps: Array) -> None:
        """`steps` lead to each of its rows that is new."""
        source, gap = table.source, self.monitor.sampling.gap
        if extract.unsorted:
            self._say(f"{source}: rows are out of time order, and are diagnosed in time order.")
        if extract.repeated or len(steps) < len(extract.log):
            self._say(f"{source}: some rows repeat a time, and get the verdict of the first.")
        if (steps < 0).any():
            self._say(f"{source}: time steps back behind rows already diagnosed; filters restart.")
        if (steps > gap).any():
            self._say(f"{source} has gaps of over {gap:g} in time; filters restart.")
        for name, usual in self.layout.conventions.units.items() if table.units else ():
            if (unit := table.units.get(table.find(name) or name) or usual) != usual:
                self._say(f"{source}: '{name}' is in {unit}, and the model's is in {usual}.")

    def of_values(self, source: str, log: Log, silent: Array | None, is_first: bool) -> None:
        """`silent` holds the rows since each signal last had a value, and is advanced."""
        names = np.array(self.layout.signals)
        if log.moved is not None:
            constants = np.array([*self.layout.constants])
            for name in constants[np.dstack(log.moved).any(axis=(0, 1))]:
                self._say(
                    f"{source}: '{name}' moves, and it was constant in the healthy logs. "
                    "If that is normal, fit again with logs in which it moves."
                )
        absent = np.isnan(log.readings)
        if silent is not None and (absent.any() or silent.any()):
            for name in names[_dead(absent.max(axis=1), silent)]:
                self._say(f"{source}: sensor '{name}' is dead for {_DEAD_AFTER} rows or more.")
        if absent.any():
            warn(f"{source}: missing values: {tally_of(names, absent)}.")
        if is_first or len(log) > _UNIT_SAMPLE:
            rows = log.readings[:: 1 + len(log) // _UNIT_SAMPLE].reshape(-1, len(names))
            for name in names[self.monitor.in_other_units(rows)]:
                self._say(
                    f"{source}: '{name}' lies far from all that the model was fitted on. "
                    "Is it in other units?"
                )

    def of_notes(self, source: str, notes: Array) -> None:
        noted = notes[row_maximum(notes) > 0]
        counts = np.bincount(noted[:, 0], minlength=len(RowNote))
        self.of_blind_rows(source, counts[RowNote.MISSING], len(notes), "They are not judged.")
        if counts[RowNote.REPEATED]:
            self._say(
                f"{source}: whole rows repeat, as when a link has stopped. They are not judged."
            )
        if counts[RowNote.SLOWER] >= min(_DEAD_AFTER, len(notes) / 2):
            self._say(f"{source} is logged more slowly than the healthy logs. That is allowed for.")
        own = noted[noted[:, 0] != RowNote.REPEATED, 1:]
        for note, words in _WORDS.items() if own.any() else ():
            names = np.array(self.layout.suspects)[(own == note).any(axis=0)].tolist()
            if new := [name for name in names if f"{note}:{name}" not in self.said]:
                self.said.update(f"{note}:{name}" for name in new)
                warn(f"{source}: {words}: {listing(new)}.")

    def of_new_assets(self, source: str, names: Sequence[str]) -> None:
        if new := [name for name in names if f"asset:{name}" not in self.said]:
            self.said.update(f"asset:{name}" for name in new)
            warn(
                f"{source}: the model does not know the asset {listing(new)}, so its limits are as "
                "wide as assets differ. `faultbank update` narrows them."
            )

    def of_missing_peers(self) -> None:
        self._say(
            "Most rows have too few of the fleet's assets beside them, so the limits allow for "
            "what those would have explained. Diagnose the assets together to see smaller faults."
        )

    def of_blind_rows(self, source: str, blind: int, rows: int, result: str) -> None:
        if blind > _DEAD_AFTER:
            warn(
                f"{source}: {blind:,} of {rows:,} verdicts rest on no residual, because values "
                f"are missing. {result}"
            )

    def _say(self, message: str) -> None:
        if message not in self.said:
            self.said.add(message)
            warn(message)


def _dead(absent: Array, silent: Array) -> Array:
    row = np.arange(1, len(absent) + 1)[:, None]
    last_value = np.maximum.accumulate(np.where(absent, -silent, row), axis=0)
    silent[:] = len(absent) - last_value[-1]
    return np.asarray((row - last_value >= _DEAD_AFTER).any(axis=0))
