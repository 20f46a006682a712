"""Tables joined on time: files that hold a part of the signals each, and a time for each signal."""

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from faultbank.core.errors import InputError, listing, warn
from faultbank.core.numerics import Array
from faultbank.logs.cells import key_of, mixed_units
from faultbank.logs.names import VALUE, file_label, is_only, unit_in
from faultbank.logs.options import Conventions, LogSchema
from faultbank.logs.tidy.clock import LOCAL, Clock
from faultbank.logs.tidy.readings import Readings
from faultbank.logs.tidy.table import Table
from faultbank.logs.tidy.wide import signal_columns


@dataclass(frozen=True)
class Source:
    """A tidy table, with the name that each of its signals gets in the joined one."""

    table: Table
    names: dict[str, str]
    seconds: Array
    clock: Clock

    @classmethod
    def of(cls, table: Table, log_schema: LogSchema, exact: bool = True) -> "Source":
        clock = Clock.after(log_schema.conventions, exact)
        seconds = clock.read(table, table.time)[0] if table.time else np.zeros(0)
        return cls(table, {name: name for name in signal_columns(table)[0]}, seconds, clock)

    @property
    def signals(self) -> frozenset[str]:
        return frozenset(map(key_of, self.names.values()))

    @property
    def label(self) -> str:
        return file_label(self.table.source)

    def overlaps(self, other: "Source") -> bool:
        if not (len(self.seconds) and len(other.seconds)):
            return False
        ends = [(own.seconds.min(), own.seconds.max()) for own in (self, other)]
        shared = min(high for _, high in ends) - max(low for low, _ in ends)
        return bool(shared >= 0 and 2 * shared >= min(high - low for low, high in ends))


def recordings(tables: Sequence[Table], log_schema: LogSchema, packed: bool) -> list[Table]:
    """Files with the same signals stay apart, and those with different ones become one table.

    Files that are `packed` came in a folder or a zip.
    """
    join = tables[0].options.join
    if join is False or (len(tables) == 1 and not join):
        return list(tables)
    # Where each file has all that is asked for, the others add nothing. Inputs alone are not all.
    if (
        not join
        and log_schema.complete
        and all(all(map(t.find, log_schema.columns)) for t in tables)
    ):
        return list(tables)
    sources = [Source.of(table, log_schema, exact=False) for table in tables]
    dated = all(source.clock.home for source in sources)
    together = [(a, b) for a, b in itertools.combinations(sources[:200], 2) if a.overlaps(b)]
    if join or ((dated or packed) and any(a.label != b.label for a, b in together)):
        sources = [_named_by_file(source) for source in sources]
    sets = {source.signals for source in sources}
    apart = [a.signals.isdisjoint(b.signals) for a, b in together]
    differ = [not (a.signals <= b.signals or b.signals <= a.signals) for a, b in together]
    disjoint = len(sets) > 1 and sum(map(len, sets)) == len(frozenset().union(*sets))
    if not (join or disjoint or any(apart) or (dated and any(differ))):
        return list(tables)
    exact = [replace(Source.of(own.table, log_schema), names=own.names) for own in sources]
    return [joined(_without_clashes(exact), listing((table.source for table in tables), 3))]


def joined(sources: Sequence[Source], name: str) -> Table:
    _check_times(sources)
    numbers: dict[str, int] = {}
    parts, units, labels = [], dict[str, str](), []
    for source in sources:
        table, columns = source.table, {}
        for column, signal in source.names.items():
            columns[numbers.setdefault(signal, len(numbers))] = table.numbers(column)
            unit = table.units.get(column) or (unit_in(column) if signal != column else "")
            if unit and units.setdefault(signal, unit) != unit:
                raise mixed_units(table.source, signal, (units[signal], unit))
        parts += Readings.of_columns(source.seconds, columns)
        if others := signal_columns(table)[1]:
            warn(f"{table.source}: columns without numbers are left out: {listing(others, 100)}.")
        labels += [table.source] * bool(table.find("fault"))
    if labels:
        raise InputError(
            f"{listing(labels)} has a column 'fault', which cannot be joined on time. Give the "
            "faults with --labels, or join the files with `faultbank prepare` and label the result."
        )
    first = sources[0].table
    notes = first.notes | {"shape": f"{len(sources)} tables, joined on time"}
    conventions = Conventions(opc=any(own.table.conventions.opc for own in sources))
    like = replace(first, source=name, notes=notes, units=units)
    return Readings.joined(parts).table(list(numbers), sources[0].clock, like, conventions)


def _named_by_file(source: Source) -> Source:
    names = {own: source.label if is_only(own, VALUE) else own for own in source.names}
    return replace(source, names=names) if len(set(names.values())) == len(names) else source


def _without_clashes(sources: Sequence[Source]) -> list[Source]:
    """A signal that two files hold over the same period is told apart by their names."""
    counts = Counter(name for source in sources for name in source.names.values())
    clashing = set()
    for name in (name for name, count in counts.items() if count > 1):
        holders = [source for source in sources if name in source.names.values()]
        pairs = itertools.combinations(holders, 2)
        if any(a.label != b.label and a.overlaps(b) for a, b in pairs):
            clashing.add(name)
    return [
        replace(s, names={c: f"{s.label} {n}" if n in clashing else n for c, n in s.names.items()})
        for s in sources
    ]


def _check_times(sources: Sequence[Source]) -> None:
    if timeless := [source.table.source for source in sources if source.table.time is None]:
        raise InputError(f"{listing(timeless)} has no time to be joined on. See --time.")
    kinds = {own.clock.home if own.clock.home in ("", LOCAL) else "zoned": own for own in sources}
    if len(kinds) > 1:
        files = listing(source.table.source for source in kinds.values())
        if "" in kinds:
            raise InputError(f"Of {files}, only some have dates. See --time-format.")
        raise InputError(
            f"Of {files}, only one gives its times with a zone. Pass --timezone for the other, "
            "such as Europe/Berlin."
        )
